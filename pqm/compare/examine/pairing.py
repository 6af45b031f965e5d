"""Each judged packet's partner at the link's other end.

Packets that stand once at each end pair by their identity, and show how long the link takes at that
moment. Among identical packets the counts inside the overlap say how many are lone, and the IP id
and the timing say which. A firewall that shifts a connection's sequence numbers by a constant
changes nothing else, so the shift is learnt and taken off first. Last, a missing and an unexpected
packet that turn up in each other's place are one packet, modified.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pqm.compare.align.matching import SECOND
from pqm.compare.arrays import Keys, Mask, Numbers, join, key_of, nearest_across, numbered, total
from pqm.compare.examine.window import ACK, Window, address_keys

# A modified packet arrives when its original was due: to within twice the range of the usual
# changes in delay, and what a busy host adds to a timestamp.
_USUAL_QUANTILE, _JITTER = 0.99, 2_000_000
_SAME_PACKET = 50_000_000  # outside the overlap, identical packets this near in time are partners
_STREAM = 4  # identical packets; fewer are one packet and its retransmissions
_SHIFT_SHARE = 0.5  # of a flow's packets must agree on a shift; fewer were modified


@dataclass(frozen=True, slots=True)
class Pairing:
    """By row."""

    partner: Numbers  # or -1. Among identical packets, the nearest in time
    certain: Mask  # the two are the only ones of their identity
    there: Numbers  # when the other side saw it, or should have, by that side's clock
    lone: Mask
    repeat: Mask  # the other side holds this very packet, only fewer times
    modified: Mask  # lone, and `partner` is what it became or was
    shifted: Mask  # its sequence numbers were

    @property
    def matched(self) -> Mask:
        return (self.partner >= 0) & ~self.lone


def pair(window: Window, nat: bool) -> Pairing:
    identities = _identities(window)
    here, there = _unique_pairs(window, identities, window.judged)
    shifted = np.zeros(window.size, bool)
    single = window.judged & window.tcp
    single[here] = single[there] = False
    if (single & window.side).any() and (single & ~window.side).any():
        shifted = _take_off_shifts(window, here, nat)
    if shifted.any():
        identities = _identities(window)
        here, there = _unique_pairs(window, identities, window.judged)
    if nat:
        window.translate(here, there)
    partner = np.full(window.size, -1)
    partner[here], partner[there] = there, here
    expected, tolerance = _expected_times(window, here, there)
    lone, repeat, modified = np.zeros((3, window.size), bool)
    pairing = Pairing(partner, partner >= 0, expected, lone, repeat, modified, shifted)
    when = np.where(window.side, expected, window.time)
    _pair_identical(window, pairing, identities, when, tolerance)
    _pair_namesakes(window, pairing, when)
    if (lone & window.outgoing).any() and (lone & ~window.outgoing & ~repeat).any():
        _pair_modified(window, pairing, when, tolerance)
    return pairing


def _identities(window: Window) -> Keys:
    numbers = (window.seq * window.tcp, window.ack * window.tcp)
    return key_of(window.rows["token"], *numbers, window.reverse)


def _unique_pairs(window: Window, keys: Keys, among: Mask) -> tuple[Numbers, Numbers]:
    first, second = np.flatnonzero(among & ~window.side), np.flatnonzero(among & window.side)
    left, right = join(keys[first], keys[second])
    partners = np.full(len(first), -1)
    partners[left] = second[right]
    return first[partners >= 0], partners[partners >= 0]  # in the file's order, for the cache


def _take_off_shifts(window: Window, common: Numbers, nat: bool) -> Mask:
    """A flow's sequence numbers and its opposite's acknowledgements have the same shift.

    `common` are rows that have a partner already.
    """
    keys, among = key_of(window.rows["token"], window.reverse), window.judged & window.tcp
    found = [
        _unique_pairs(window, each, among) for each in (keys, key_of(keys, window.rows["ip_id"]))
    ]
    here, there = (np.concatenate(side) for side in zip(*found, strict=True))
    if nat:
        window.translate(here, there)
    # Connections without a packet of their own, as under a short snap length, go by timing.
    rest = np.flatnonzero(among & ~np.isin(window.connection, window.connection[here]))
    if len(rest):
        known = _unique_pairs(window, keys, window.judged)
        when = np.where(window.side, _expected_times(window, *known)[0], window.time)
        nearest = nearest_across(keys[rest], when[rest], window.side[rest])
        mutual = (nearest >= 0) & (nearest[nearest] == np.arange(len(rest))) & ~window.side[rest]
        here, there = np.append(here, rest[mutual]), np.append(there, rest[nearest[mutual]])
    acks = window.flagged(ACK)
    flows = np.concatenate([window.flow[here], window.opposite[here][acks[here]]])
    votes = np.concatenate(
        [window.seq[there] - window.seq[here], (window.ack[there] - window.ack[here])[acks[here]]]
    )
    ballots, counts = np.unique(flows << 32 | votes, return_counts=True)
    won = ballots[counts > _SHIFT_SHARE * np.bincount(flows, None, window.flows)[ballots >> 32]]
    shifts = np.zeros(window.flows, np.uint32)
    shifts[won >> 32] = won & 0xFFFFFFFF
    # A flow that has packets in common as it stands is not shifted, whatever the timing says.
    shifts[window.flow[common]] = 0
    window.seq -= shifts[window.flow] * (window.side & window.tcp)
    window.ack -= shifts[window.opposite] * (window.side & acks)
    return np.asarray(shifts[window.flow] != 0)


def _expected_times(window: Window, here: Numbers, there: Numbers) -> tuple[Numbers, int]:
    """By the lags of the nearest pairs in the same direction; and how far off that can be."""
    clock, time = window.rows["clock"].copy(), window.time
    offset = int(np.median((time - clock)[window.side])) if window.side.any() else 0
    expected, error = np.where(window.side, clock, time + offset), 0
    for reverse in (False, True):
        if not (way := window.reverse == reverse).any():
            continue
        own = way[here]
        known = own if own.any() else np.ones(len(here), bool)
        for side, (ours, theirs) in enumerate(((here, there), (there, here))):
            if len(times := time[ours[known]]):
                order = np.argsort(times, kind="stable")
                lags = (time[theirs[known]] - times)[order]
                rows = np.flatnonzero(way & (window.side == side))
                lag = np.interp(time[rows], times[order], lags).astype(np.int64)
                expected[rows] = time[rows] + lag
                steps = np.abs(np.diff(lags, prepend=lags[0]))
                error = max(error, int(np.quantile(steps, _USUAL_QUANTILE)))
        if not own.any() and np.any(window.judged & way):
            error = max(error, _SAME_PACKET)  # the other direction's lag is off by a round trip
    return expected, 2 * error + _JITTER


def _pair_identical(
    window: Window, pairing: Pairing, identities: Keys, when: Numbers, tolerance: int
) -> None:
    rows = np.flatnonzero(window.judged & ~pairing.certain)
    if not len(rows):
        return
    groups, count = numbered(identities[rows])
    side, inside, when = window.side[rows], window.inside[rows], when[rows]
    sign = np.where(side, -1, 1)
    balanced = total(groups, sign, count)[groups] == 0  # the overlap's ends only cut them unevenly
    surplus = total(groups, sign * inside, count)[groups] * sign * ~balanced
    nearest = nearest_across(groups, when, side)
    distance = np.abs(when[nearest] - when)
    twins, twin_count = numbered(key_of(groups, window.rows["ip_id"][rows]))
    has_twin = total(twins, sign, twin_count)[twins] * sign <= 0
    order = np.lexsort((-distance, has_twin, ~inside, side, groups))
    starts = np.diff((2 * groups + side)[order], prepend=-1) != 0
    places = np.arange(len(rows))
    rank = np.empty(len(rows), np.int64)
    rank[order] = places - np.maximum.accumulate(places * starts)
    lone = inside & (rank < surplus)
    partnered = (nearest >= 0) & (inside | balanced | (distance <= _SAME_PACKET))
    window.inside[rows] |= balanced
    # In a stream of identical packets, one that is far from any at the other end is its own packet.
    others = np.bincount(2 * groups + side, None, 2 * count)[2 * groups + ~side]
    pairing.lone[rows] = lone
    pairing.repeat[rows] = (nearest >= 0) & ((others < _STREAM) | (distance <= tolerance))
    pairing.partner[rows[partnered]] = rows[nearest[partnered]]


def _pair_namesakes(window: Window, pairing: Pairing, when: Numbers) -> None:
    """Packets whose IP id and sequence number no other has are one, even outside the overlap."""
    left = window.judged & (pairing.partner < 0) & ~pairing.repeat
    if not ((left & window.side).any() and (left & ~window.side).any()):
        return
    names = key_of(window.flow, window.rows["ip_id"], window.seq, window.ack, window.flags)
    here, there = _unique_pairs(window, names, window.judged)
    found = left[here] & left[there] & (np.abs(when[here] - when[there]) <= SECOND)
    for ours, theirs in ((here[found], there[found]), (there[found], here[found])):
        pairing.partner[ours] = theirs
        pairing.modified[ours] = pairing.lone[ours] = window.inside[ours] = True


def _pair_modified(window: Window, pairing: Pairing, when: Numbers, tolerance: int) -> None:
    """By what stayed the same, the most telling first."""
    rows = np.flatnonzero(pairing.lone & (window.outgoing | ~pairing.repeat))
    came = np.sort(when[rows[~window.outgoing[rows]]])
    due = [np.searchsorted(came, when[rows] + step) for step in (-tolerance, tolerance + 1)]
    rows = rows[due[0] < due[1]]  # which spares an outage's packets the search
    held = window.rows.take(rows)
    flow, seq, ip_id, length = window.flow[rows], window.seq[rows], held["ip_id"], held["length"]
    kept: list[tuple[NDArray[Any], ...]] = [
        (flow, ip_id, seq, window.flags[rows]),
        (flow, ip_id, length),
        (flow, seq, length),
        (address_keys(held, "dst"), window.source[rows], ip_id, seq, length),
    ]
    for columns in kept:
        free = np.flatnonzero(~pairing.modified[rows])
        if not len(left := rows[free]):
            return
        keys = key_of(*columns, window.reverse[rows])[free]
        nearest = nearest_across(keys, when[left], window.side[left])
        mutual = (nearest >= 0) & (nearest[nearest] == np.arange(len(left)))
        mutual &= np.abs(when[left[nearest]] - when[left]) <= tolerance
        pairing.modified[left[mutual]] = True
        pairing.partner[left[mutual]] = left[nearest[mutual]]
