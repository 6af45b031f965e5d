"""Captures that hold one packet several times: `tcpdump -i any`, or two interfaces of a router.

A packet counts where it arrives, so a router's own fault shows on the link that leaves it.
"""

import numpy as np

from pqm.compare.arrays import Mask, Numbers, combine, join, total
from pqm.compare.read.scan import FileScan
from pqm.packets.frames import OUTGOING, LinkType

ECHO_TIME = 100_000_000  # as in native/route.h
MOST_COPIES = 4

_ENOUGH_SAMPLES = 5


def counted_views(survey: FileScan, nat: bool) -> Mask:
    """All but those that repeat another view's packets."""
    views = survey.views
    outgoing = views["packet_type"] == OUTGOING
    counted: Mask = (
        ~outgoing if nat and _translates(survey, outgoing) else np.ones(len(views), bool)
    )
    if not np.any(views["packet_type"] != views["packet_type"][:1]) and not np.any(
        views["interface"] != views["interface"][:1]
    ):
        return counted
    pairs, lanes = np.unique(survey.pairs + views["incomplete"] * np.uint64(2), return_inverse=True)
    left, arrived = (total(lanes, views["packets"] * x, len(pairs)) for x in (outgoing, ~outgoing))
    counted &= outgoing == (4 * arrived < left)[lanes]
    # Of interfaces that packets cross one after another, the first has the most and the top TTL.
    order = np.lexsort((~views["ttl"], ~views["packets"], ~counted, lanes))
    best = np.zeros(len(views), bool)
    best[order[np.flatnonzero(np.diff(lanes[order], prepend=-1))]] = True
    counted &= best | ~_in_series(survey, lanes, counted)[lanes]
    return counted


def repeats(survey: FileScan) -> tuple[Numbers, Mask]:
    """How often each view holds nearly all its packets, and whether the capture can be the cause.

    It can where the TTL tells of a router, or where a cooked v1 header hides that the packet was
    seen on both a bridge, bond or VLAN and the interface under it.
    """
    count = len(survey.views)
    rows = (survey.sample_views >= 0) & (survey.samples["count"] <= MOST_COPIES)
    samples, views = survey.samples[rows], survey.sample_views[rows]
    quick = samples["last"] - samples["first"] <= ECHO_TIME
    routed = _mostly(views, samples["ttl_varies"] & quick, count, 0.25)
    times = np.where(routed, 2, 1)
    for copies in range(2, MOST_COPIES + 1):
        times[_mostly(views, quick & (samples["count"] == copies), count, 0.75)] = copies
    return times, routed | (LinkType.SLL in survey.capture.description.links)


def _in_series(survey: FileScan, lanes: Numbers, counted: Mask) -> Mask:
    """Whether a lane's views hold the same packets, and do not share them as a bond's ports do."""
    count = int(lanes.max()) + 1
    several = total(lanes, counted, count) > 1
    rows = np.append(counted & several[lanes], False)[survey.sample_views]
    views = survey.sample_views[rows]
    keys = combine(survey.samples["token"][rows], survey.pairs[views])
    _, which, sightings = np.unique(keys, return_inverse=True, return_counts=True)
    return _mostly(lanes[views], sightings[which] > 1, count, 0.25)


def _translates(survey: FileScan, outgoing: Mask) -> bool:
    """Whether packets arrive in this file, and leave it again under another address."""
    rows = survey.sample_views >= 0
    tokens, views = survey.samples["token"][rows], survey.sample_views[rows]
    came, went = np.flatnonzero(~outgoing[views]), np.flatnonzero(outgoing[views])
    found = 0
    for end in ("src_id", "dst_id"):
        keys = combine(tokens, survey.views[end][views])
        left, right = join(keys[came], keys[went])
        found += int(np.sum(survey.pairs[views[came[left]]] != survey.pairs[views[went[right]]]))
    return found > 0.01 * len(tokens)


def _mostly(groups: Numbers, flags: Mask, count: int, share: float) -> Mask:
    """Whether that share of each group's flags is set. Small groups follow the whole."""
    sizes = np.bincount(groups, minlength=count)
    overall = len(flags) >= _ENOUGH_SAMPLES and flags.mean() >= share
    own = total(groups, flags, count)
    small = overall & ((sizes == 0) | (own > 0))
    return np.where(sizes >= _ENOUGH_SAMPLES, own >= share * sizes, small)
