"""Which way each host pair crosses the link: +1 from side 0 to side 1, -1 back, 0 if nothing tells.

A packet that only one end saw was lost if that end is upstream, and injected if it is downstream,
but a capture file does not say which it is. The evidence is tried from the most reliable down:

1. The TTL, which is higher upstream of a router.
2. The packet type (sent by this host, or addressed to it), where the file records one.
3. The opposite host pair, since replies run the other way.
4. The lags of a packet and its reply, in whose difference the clocks' offset cancels.
5. The side on which other host pairs place the same source or destination.
6. The lag alone, for traffic without replies.

Later evidence only fills gaps and never overrules earlier evidence. Timing is used only if every
file has timestamps. A host pair that only one side saw always gets 0; selection.py settles those.
"""

import numpy as np

from pqm.compare.align.matching import CLOCK_GRAIN, SAME_CLOCK, SIDES, Matching
from pqm.compare.arrays import Keys, Numbers, total
from pqm.packets.frames import OUTGOING

_FOR_THIS_HOST = 0  # Linux's packet type PACKET_HOST
# Between two captures of one interface the lags are noise, and the votes on direction mostly
# cancel. They are believed if more than this share is left over: a majority of four to one.
_CLEAR_MAJORITY = 0.6


def find_directions(matching: Matching, timed: bool) -> Numbers:
    """Of the host pairs that both sides saw: by TTL, else by packet type, else by timing."""
    found = _first_of(_by_ttl(matching), _by_packet_type(matching))
    found = _first_of(found, -matching.of_opposite(found))
    unsettled = matching.shared & ~matching.local
    if timed and np.any(unsettled & (found == 0)):
        found = _first_of(found, _by_round_trip(matching) * matching.shared)
    if np.any(unsettled & (found == 0)):
        src, dst = host_sides(matching, found * matching.shared)
        found = _first_of(found, np.sign(src - dst))
    if timed and np.any(unsettled & (found == 0)):
        found = _first_of(found, _by_delay(matching, found))
    return found * matching.shared


def host_sides(matching: Matching, directions: Numbers) -> Numbers:
    """Where each source and destination lies: +1 before side 0, -1 beyond side 1, or 0."""
    return sides_of(matching.hosts, directions * ~matching.local)


def sides_of(ends: Keys, directions: Numbers) -> Numbers:
    """The same for any keys of sources and destinations. One that lies on both sides has none."""
    keys, which = np.unique(ends.ravel(), return_inverse=True)
    hints = np.concatenate([directions, -directions])
    before, beyond = (total(which, hints == sign, len(keys)) > 0 for sign in (1, -1))
    sides: Numbers = (before.astype(np.int64) - beyond)[which].reshape(2, -1)
    return sides


def router_hops(matching: Matching, directions: Numbers) -> Numbers:
    """By how much each host pair's TTL falls on the link."""
    falls = np.abs(_ttl_falls(matching))
    hops = np.zeros(matching.count, np.int64)
    if len(falls):
        hops[:] = np.median(falls)
        for sign in (1, -1):
            if len(known := falls[directions[matching.match_host_pairs] == sign]):
                hops[directions == sign] = np.median(known)
        hops[matching.match_host_pairs] = falls
    return hops


def _first_of(known: Numbers, guess: Numbers) -> Numbers:
    return np.where(known != 0, known, guess)


def _ttl_falls(matching: Matching) -> Numbers:
    first, second = (side.matches["ttl"].astype(np.int64) for side in matching.sampled)
    return first - second


def _by_ttl(matching: Matching) -> Numbers:
    falls = _ttl_falls(matching)
    sampled = np.sign(total(matching.match_host_pairs, np.sign(falls), matching.count))
    if len(falls) and not falls.any():
        return sampled  # no router: the highest TTLs differ only if the capture times do
    top = [
        matching.highest(s, matching.scans[s].iface_pairs["ttl"] * matching.counted[s])
        for s in SIDES
    ]
    matched = np.bincount(matching.match_host_pairs, minlength=matching.count) > 0
    return np.where(matched, sampled, np.sign(top[0] - top[1]) * matching.shared)


def _by_packet_type(matching: Matching) -> Numbers:
    """A host pair starts at a host that only sends it, and ends at one that only receives it."""
    starts = []
    for side in SIDES:
        types = matching.scans[side].iface_pairs["packet_type"]
        sends, receives = (matching.total(side, types == t) > 0 for t in (OUTGOING, _FOR_THIS_HOST))
        starts.append(sends.astype(np.int64) - receives)
    by_type: Numbers = np.sign(starts[0] - starts[1]) * matching.shared
    return by_type


def _lags(matching: Matching) -> tuple[Numbers, Numbers, Numbers]:
    """Each unambiguous match's host pair, its time on side 0, and how much later side 1 saw it."""
    rows = [side.matches for side in matching.sampled]
    # Failing those, the last of a packet's repeats, where both sides have them all.
    known, end = matching.unambiguous, "first"
    if not known.any():
        fewer, more = np.sort([each["count"] for each in rows], axis=0)
        known, end = more % fewer == 0, "last"
    first, second = (each[end][known] for each in rows)
    return matching.match_host_pairs[known], first, second - first


def _by_round_trip(matching: Matching) -> Numbers:
    """Whatever the clocks say, a forward packet lags more than the reply next to it."""
    host_pairs, times, lags = _lags(matching)
    order = np.lexsort((times, np.maximum(host_pairs, matching.opposite[host_pairs])))
    host_pairs, lags = host_pairs[order], lags[order]
    turns = np.flatnonzero(matching.opposite[host_pairs[:-1]] == host_pairs[1:])
    steps = lags[turns] - lags[turns + 1]
    votes = np.sign(steps) * (np.abs(steps) > CLOCK_GRAIN)
    voters = np.concatenate([host_pairs[turns], host_pairs[turns + 1]])
    net = total(voters, np.concatenate([votes, -votes]), matching.count)
    if np.abs(net).sum() <= _CLEAR_MAJORITY * len(voters):
        return np.zeros(matching.count, np.int64)
    return np.sign(net)


def _by_delay(matching: Matching, known: Numbers) -> Numbers:
    """For host pairs without replies, whose lag alone cannot tell a delay from a clock offset."""
    host_pairs, _, lags = _lags(matching)
    ways = [lags[known[host_pairs] == sign] for sign in (1, -1)]
    if all(map(len, ways)):
        middle = (np.median(ways[0]) + np.median(ways[1])) / 2
        return np.sign(total(host_pairs, np.sign(lags - middle), matching.count))
    plain = (np.abs(lags) > CLOCK_GRAIN) & (np.abs(lags) < SAME_CLOCK)
    later = np.sign(total(host_pairs, np.sign(lags) * plain, matching.count))
    unanswered = ~matching.of_opposite(matching.shared)
    # Files come in path order unless both the clocks and the counts say otherwise.
    both_ways = np.any(later * unanswered > 0) and np.any(later * unanswered < 0)
    backwards = (later < 0) & (matching.packets[1] > matching.packets[0])
    return np.where(unanswered & (both_ways | backwards), later, 0)
