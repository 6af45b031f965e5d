"""Lone packets that a capture accounts for, and not the network.

A capture may pause, drop packets under load, or lose sight of a flow that changes its route. Each
leaves packets lone just as loss does, but the traffic goes on as if nothing were lost, and that is
the evidence. Above all, a packet that *arrives* from across the link was there to be captured: if
the far capture lacks it and it looks like its sender's other packets, that capture is at fault.

A packet is excused only on such evidence, from its own connection, from its own moment, or from the
rate at which the same capture provably missed others. A duplicate or a modified packet never is.
"""

import math

import numpy as np

from pqm.compare.align.matching import SIDES
from pqm.compare.arrays import Mask, Numbers, key_of, total
from pqm.compare.examine.answers import Answers
from pqm.compare.examine.crossing import Crossing, Excuse
from pqm.compare.examine.pairing import Pairing
from pqm.compare.examine.window import RST, Window

_FEWEST = 3  # packets that make a pattern
_EACH_WAY = 3  # lone packets in a row that show a connection to have moved to another route
# A pause lasts for several of the capture's usual gaps, and hides traffic at about the usual rate.
# A burst that was injected into an ordinary gap does neither.
_PAUSE_GAPS, _PAUSE_RATE = 4, 10
_ID_STEP = 64  # IP ids of a flow that rise by no more than this are a counter's
# A capture drops packets in bursts, so one kind may lose twice its share, and chance adds more.
_BURSTINESS, _SIGMAS = 2, 3
_CORROBORATED = 0.2  # see `_missed`


def find_excuses(window: Window, pairing: Pairing, answers: Answers, crossing: Crossing) -> Numbers:
    """An `Excuse` for each row: by the decision on its flow, or else by a capture's lapse."""
    absent = crossing.absent(window, pairing)
    if (usual := pairing.lone & ~(window.outgoing | pairing.modified | pairing.repeat)).any():
        senders = key_of(window.source, window.rows["ttl"], window.side)
        usual[usual] = np.isin(senders[usual], np.unique(senders[pairing.matched]))
    decided = crossing.decide(window, pairing, answers, absent, usual)
    excuses = np.zeros(window.size, np.int64)
    left = pairing.lone & ~pairing.modified & (window.outgoing | ~pairing.repeat)

    def grant(excuse: Excuse, rows: Mask) -> None:
        excuses[rows & left] = excuse
        left[rows] = False

    grant(Excuse.NEVER, decided == Excuse.NEVER)
    grant(Excuse.PAUSED, _paused(window, pairing, left, usual & ~absent, usual & left))
    grant(Excuse.ELSEWHERE, decided == Excuse.ELSEWHERE)
    grant(Excuse.ELSEWHERE, _rerouted(window, pairing, left, usual))
    grant(Excuse.NOT_JOINED, decided == Excuse.NOT_JOINED)
    for side in SIDES:
        own = left & (window.side == side)
        grant(Excuse.MISSED, _missed(window, pairing, answers, own, usual, absent))
    return excuses


def _paused(window: Window, pairing: Pairing, left: Mask, telling: Mask, usual: Mask) -> Mask:
    """In an outage too the far capture may be silent, but then nothing comes from there."""
    paused = np.zeros(window.size, bool)
    for side in SIDES:
        own = window.side == side
        if not (usual & own).any() or len(times := np.sort(window.time[~own])) < _FEWEST:
            continue
        rows = np.flatnonzero(left & own)
        gaps = np.searchsorted(times, pairing.there[rows])
        lengths = np.diff(times, prepend=times[0], append=times[-1]) / max(np.ptp(times), 1)
        lone, known, came = (
            total(gaps, each, len(times) + 1)
            for each in (left[rows], telling[rows], usual[rows] & ~window.flagged(RST)[rows])
        )
        expected = lengths * np.sum(own & window.judged)
        found = (known > 0) & (came > 0) & (lone >= _FEWEST)
        found &= (expected >= _PAUSE_GAPS) & (lone <= _PAUSE_RATE * expected)
        paused[rows] = found[gaps]
        # Jitter blurs a pause's ends, so the lone packets next to those in it go with them.
        for reverse in (False, True):
            way = np.flatnonzero(own & window.judged & (window.reverse == reverse))
            runs = np.cumsum(pairing.matched[way])
            paused[way] = np.isin(runs, runs[paused[way]])
    return paused


def _rerouted(window: Window, pairing: Pairing, left: Mask, usual: Mask) -> Mask:
    """A stretch of a connection that the other capture lacks in both directions."""
    found = np.zeros(window.size, bool)
    if not (usual & left).any():
        return found
    rows = np.flatnonzero(window.judged)
    connections = (2 * window.connection + window.side)[rows]
    order = np.argsort(connections, kind="stable")
    rows = rows[order]
    stretches = np.cumsum(pairing.matched[rows] | (np.diff(connections[order], prepend=-1) != 0))
    went, came = (
        np.bincount(stretches, (left & each)[rows])
        for each in (window.outgoing, usual & ~window.flagged(RST))
    )
    found[rows] = (np.minimum(went, came) >= _EACH_WAY)[stretches]
    return found


def _missed(
    window: Window, pairing: Pairing, answers: Answers, left: Mask, usual: Mask, absent: Mask
) -> Mask:
    """Of one side's lone packets, those that the other side's capture dropped."""
    if not left.any():
        return left
    went, came = left & window.outgoing, left & usual
    requests, replies = window.echoes
    delivered = went & answers.delivered
    bare_ack = window.tcp & ~answers.data & ~window.flagged(RST)
    proven = delivered & (answers.bare | requests)
    proven |= came & (answers.passed_over | bare_ack | replies | _fills_ids(window, pairing, came))
    # A capture that drops packets drops those of both directions. Where the receiver sends data
    # too, and its capture holds every packet of that, its acknowledgements alone do not clear it.
    if proven.sum() >= _CORROBORATED * delivered.sum():
        proven |= delivered
    if proven.any():
        proven |= came
    own = window.judged & window.inside & (window.side == window.side[np.argmax(left)])
    rest = went & ~proven & ~absent & ~(answers.data & answers.resent) & ~answers.attempt
    if came.sum() >= _FEWEST and not proven.any():
        # Nothing acknowledges these. But loss one way and injection the other, at one rate, is
        # what a capture's drops look like.
        rates = [
            each.sum() / max(np.sum(own & way), 1)
            for each, way in ((came, ~window.outgoing), (rest, window.outgoing))
        ]
        if rest.sum() >= _FEWEST and rates[0] <= _BURSTINESS**2 * rates[1]:
            proven = came
    if proven.sum() >= _FEWEST:
        provable = own & (~window.outgoing | answers.answered)
        expected = proven.sum() / provable.sum() * np.sum(own & ~provable)
        if rest.sum() <= _BURSTINESS * expected + _SIGMAS * math.sqrt(expected) + 1:
            proven = proven | rest
    return np.asarray(proven)


def _fills_ids(window: Window, pairing: Pairing, came: Mask) -> Mask:
    """Packets whose IP ids lie between those of their neighbours, which both captures hold."""
    fills = np.zeros(window.size, bool)
    if not (came & ~window.tcp).any():
        return fills
    rows = np.flatnonzero((came | pairing.matched) & ~window.tcp)
    rows = rows[np.argsort(window.sighting[rows], kind="stable")]
    places, matched = np.arange(len(rows)), pairing.matched[rows]
    before = rows[np.maximum.accumulate(np.where(matched, places, 0))]
    after = rows[np.minimum.accumulate(np.where(matched, places, len(rows) - 1)[::-1])[::-1]]
    ids = window.rows["ip_id"].astype(np.uint16)
    step, span = ids[rows] - ids[before], ids[after] - ids[before]
    same = (window.sighting[before] == window.sighting[after]) & pairing.matched[before]
    fills[rows] = same & (step > 0) & (step < span) & (span <= _ID_STEP)
    return fills
