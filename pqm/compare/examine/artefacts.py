"""Lone packets that a capture accounts for, and not the network.

A capture may have a filter, sit on one of several routes, pause, or drop packets under load. Each
leaves packets lone just as loss does, but the traffic goes on as if nothing were lost, and that is
the evidence. Above all, a packet that *arrives* from across the link was there to be captured: if
the far capture lacks it and it looks like its sender's other packets, that capture is at fault.

A packet is excused only on such evidence, from its own connection, from its own moment, or from the
rate at which the same capture provably missed others. A duplicate or a modified packet never is.
"""

import math
from enum import IntEnum

import numpy as np

from pqm.compare.align.matching import SECOND, SIDES
from pqm.compare.arrays import Mask, Numbers, highest, key_of, lowest, total
from pqm.compare.examine.answers import Answers
from pqm.compare.examine.pairing import Pairing
from pqm.compare.examine.window import RST, Window
from pqm.packets.records import Note

_FEWEST = 3  # packets that make a pattern
_WORKING_SHARE = 0.25  # a connection that resends more than this is in trouble
_EACH_WAY = 3  # lone packets in a row that show a connection to have moved to another route
# A pause lasts for several of the capture's usual gaps, and hides traffic at about the usual rate.
# A burst that was injected into an ordinary gap does neither.
_PAUSE_GAPS, _PAUSE_RATE = 4, 10
_ID_STEP = 64  # IP ids of a flow that rise by no more than this are a counter's
# A capture drops packets in bursts, so one kind may lose twice its share, and chance adds more.
_BURSTINESS, _SIGMAS = 2, 3
_CORROBORATED = 0.2  # see `_missed`
_LEAVE_TIME = 5 * SECOND  # in which a router stops a group after its last member left
_IGMP, _MLD = 2, (132, 143)  # a protocol, and the ICMPv6 types that can leave a group


class Excuse(IntEnum):
    NONE = 0
    PAUSED = 1  # the other capture holds nothing at all from that time
    ELSEWHERE = 2  # its connection went on without the other capture: a filter, or another route
    MISSED = 3  # the other capture dropped it
    NOT_JOINED = 4  # multicast that nobody downstream was asking for


class Artefacts:
    """For one link. Give it each window in turn."""

    def __init__(self, groups_asked: bool) -> None:
        self._groups_asked = groups_asked
        self.partial = [False, False]  # by side: the other capture lacks whole, working connections

    def excuse(self, window: Window, pairing: Pairing, answers: Answers) -> Numbers:
        """An `Excuse` for each row."""
        excuses = np.zeros(window.size, np.int64)
        left = pairing.lone & ~pairing.modified & (window.outgoing | ~pairing.repeat)
        if not left.any():
            return excuses

        def grant(excuse: Excuse, rows: Mask) -> None:
            excuses[rows & left] = excuse
            left[rows] = False

        seen = (pairing.partner >= 0) | pairing.repeat
        absent = (window.count(seen) == 0)[window.sighting] & window.judged
        if (usual := ~window.outgoing & left).any():  # with a TTL that its sender's others have
            senders = key_of(window.source, window.rows["ttl"], window.side)
            usual[usual] = np.isin(senders[usual], np.unique(senders[pairing.matched]))
        grant(Excuse.PAUSED, _paused(window, pairing, left, usual & ~absent, usual))
        whole = _bypassed(window, answers, absent, usual) & left
        for side in SIDES:
            self.partial[side] |= np.sum(whole & (window.side == side)) >= _FEWEST
        grant(Excuse.ELSEWHERE, whole | (absent & np.array(self.partial)[window.side * 1]))
        grant(Excuse.ELSEWHERE, _rerouted(window, pairing, left, usual))
        if not self._groups_asked:
            grant(Excuse.NOT_JOINED, _not_joined(window, pairing, left))
        for side in SIDES:
            own = left & (window.side == side)
            grant(Excuse.MISSED, _missed(window, pairing, answers, own, usual, absent))
        return excuses


def _paused(window: Window, pairing: Pairing, left: Mask, telling: Mask, usual: Mask) -> Mask:
    """In an outage too the far capture may be silent, but then nothing comes from there."""
    paused = np.zeros(window.size, bool)
    for side in SIDES:
        own = window.side == side
        times = np.sort(window.time[~own])
        if len(times) < _FEWEST or not (usual & own).any():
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


def _bypassed(window: Window, answers: Answers, absent: Mask, usual: Mask) -> Mask:
    """Flows of which the other capture holds nothing, and which work all the same."""
    if not absent.any():
        return absent
    own, replies = window.sighting, window.replies
    counted = window.label > 0
    packets = window.count(counted)
    reset = window.flagged(RST)
    # A firewall that refuses a connection sends the reset itself, with a TTL of its own.
    genuine = window.count(counted & (usual | ~reset))
    unseen = packets[np.arange(window.sightings) ^ 1] == 0
    both = unseen[replies] & (genuine[own] > 0) & (genuine[replies] > 0)
    steady = window.count(answers.resent) <= _WORKING_SHARE * packets
    latest = highest(own, np.arange(window.size), window.sightings)
    first = lowest(own, np.arange(window.size), window.sightings)
    works = np.where(
        window.tcp,
        steady[own] & steady[replies] & (latest[replies] > first[own]),
        window.count(answers.answered)[own] > 0,
    )
    one_way = (packets[replies] > 0) & ~unseen[replies]
    one_way &= np.where(window.outgoing, works, genuine[own] > 0)
    return np.asarray(absent & (both | one_way))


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


def _not_joined(window: Window, pairing: Pairing, left: Mask) -> Mask:
    """A group reaches a receiver from when it joins until it leaves."""
    rows = window.rows
    group = left & window.outgoing & (rows["notes"] & np.uint8(Note.LOCAL) != 0)
    if not group.any():
        return np.asarray(group)
    arrived = np.flatnonzero(pairing.matched)
    first = lowest(window.sighting[arrived], arrived, window.sightings)[window.sighting]
    last = highest(window.sighting[arrived], arrived, window.sightings)[window.sighting]
    places = np.arange(window.size)
    mld = (rows["version"] == 6) & (rows["proto"] == 58) & np.isin(window.seq >> 24, _MLD)
    said = np.sort(rows["clock"][(rows["proto"] == _IGMP) | mld])
    stop = rows["clock"][last]
    gone = np.searchsorted(said, stop + SECOND) > np.searchsorted(said, stop - _LEAVE_TIME)
    return np.asarray(group & ((places < first) | ((places > last) & gone)))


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
