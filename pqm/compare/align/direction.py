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

from pqm.compare.align.matching import CLOCK_GRAIN, SAME_CLOCK, SIDES, Pairing
from pqm.compare.arrays import Keys, Numbers, total
from pqm.packets.frames import OUTGOING

_FOR_THIS_HOST = 0  # Linux's packet type PACKET_HOST
# Between two captures of one interface the lags are noise, and the votes on direction mostly
# cancel. They are believed if more than this share is left over: a majority of four to one.
_CLEAR_MAJORITY = 0.6


def find_directions(pairing: Pairing, timed: bool) -> Numbers:
    """Of the lanes that both sides saw: by TTL, else by packet type, else by timing."""
    found = _first_of(_by_ttl(pairing), _by_packet_type(pairing))
    found = _first_of(found, -pairing.of_opposite(found))
    unsettled = pairing.shared & ~pairing.local
    if timed and np.any(unsettled & (found == 0)):
        found = _first_of(found, _by_round_trip(pairing) * pairing.shared)
    if np.any(unsettled & (found == 0)):
        src, dst = host_sides(pairing, found * pairing.shared)
        found = _first_of(found, np.sign(src - dst))
    if timed and np.any(unsettled & (found == 0)):
        found = _first_of(found, _by_delay(pairing, found))
    return found * pairing.shared


def host_sides(pairing: Pairing, directions: Numbers) -> Numbers:
    """Where each source and destination lies: +1 before side 0, -1 beyond side 1, or 0."""
    return sides_of(pairing.hosts, directions * ~pairing.local)


def sides_of(ends: Keys, directions: Numbers) -> Numbers:
    """The same for any keys of sources and destinations. One that lies on both sides has none."""
    keys, which = np.unique(ends.ravel(), return_inverse=True)
    hints = np.concatenate([directions, -directions])
    before, beyond = (total(which, hints == sign, len(keys)) > 0 for sign in (1, -1))
    sides: Numbers = (before.astype(np.int64) - beyond)[which].reshape(2, -1)
    return sides


def router_hops(pairing: Pairing, directions: Numbers) -> Numbers:
    """By how much each lane's TTL falls on the link."""
    falls = np.abs(_ttl_falls(pairing))
    hops = np.zeros(pairing.count, np.int64)
    if len(falls):
        hops[:] = np.median(falls)
        for sign in (1, -1):
            if len(known := falls[directions[pairing.match_lanes] == sign]):
                hops[directions == sign] = np.median(known)
        hops[pairing.match_lanes] = falls
    return hops


def _first_of(known: Numbers, guess: Numbers) -> Numbers:
    return np.where(known != 0, known, guess)


def _ttl_falls(pairing: Pairing) -> Numbers:
    first, second = (side.matches["ttl"].astype(np.int64) for side in pairing.sampled)
    return first - second


def _by_ttl(pairing: Pairing) -> Numbers:
    falls = _ttl_falls(pairing)
    sampled = np.sign(total(pairing.match_lanes, np.sign(falls), pairing.count))
    if len(falls) and not falls.any():
        return sampled  # no router: the highest TTLs differ only if the capture times do
    top = [pairing.highest(s, pairing.surveys[s].views["ttl"] * pairing.counted[s]) for s in SIDES]
    matched = np.bincount(pairing.match_lanes, minlength=pairing.count) > 0
    return np.where(matched, sampled, np.sign(top[0] - top[1]) * pairing.shared)


def _by_packet_type(pairing: Pairing) -> Numbers:
    """A lane starts at a host that only sends it, and ends at one that only receives it."""
    starts = []
    for side in SIDES:
        types = pairing.surveys[side].views["packet_type"]
        sends, receives = (pairing.total(side, types == t) > 0 for t in (OUTGOING, _FOR_THIS_HOST))
        starts.append(sends.astype(np.int64) - receives)
    by_type: Numbers = np.sign(starts[0] - starts[1]) * pairing.shared
    return by_type


def _lags(pairing: Pairing) -> tuple[Numbers, Numbers, Numbers]:
    """Each unambiguous match's lane, its time on side 0, and how much later side 1 saw it."""
    first, second = (side.matches["first"][pairing.crisp] for side in pairing.sampled)
    return pairing.match_lanes[pairing.crisp], first, second - first


def _by_round_trip(pairing: Pairing) -> Numbers:
    """Whatever the clocks say, a forward packet lags more than the reply next to it."""
    lanes, times, lags = _lags(pairing)
    order = np.lexsort((times, np.maximum(lanes, pairing.opposite[lanes])))
    lanes, lags = lanes[order], lags[order]
    turns = np.flatnonzero(pairing.opposite[lanes[:-1]] == lanes[1:])
    steps = lags[turns] - lags[turns + 1]
    votes = np.sign(steps) * (np.abs(steps) > CLOCK_GRAIN)
    voters = np.concatenate([lanes[turns], lanes[turns + 1]])
    net = total(voters, np.concatenate([votes, -votes]), pairing.count)
    if np.abs(net).sum() <= _CLEAR_MAJORITY * len(voters):
        return np.zeros(pairing.count, np.int64)
    return np.sign(net)


def _by_delay(pairing: Pairing, known: Numbers) -> Numbers:
    """For lanes without replies, whose lag alone cannot tell a delay from a clock offset."""
    lanes, _, lags = _lags(pairing)
    ways = [lags[known[lanes] == sign] for sign in (1, -1)]
    if all(map(len, ways)):
        middle = (np.median(ways[0]) + np.median(ways[1])) / 2
        return np.sign(total(lanes, np.sign(lags - middle), pairing.count))
    plain = (np.abs(lags) > CLOCK_GRAIN) & (np.abs(lags) < SAME_CLOCK)
    later = np.sign(total(lanes, np.sign(lags) * plain, pairing.count))
    unanswered = ~pairing.of_opposite(pairing.shared)
    # Files come in path order unless both the clocks and the counts say otherwise.
    both_ways = np.any(later * unanswered > 0) and np.any(later * unanswered < 0)
    backwards = (later < 0) & (pairing.packets[1] > pairing.packets[0])
    return np.where(unanswered & (both_ways | backwards), later, 0)
