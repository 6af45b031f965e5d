"""Captures that hold one packet several times: `tcpdump -i any`, or two interfaces of a router.

The extra copies would read as lost or injected at the link's other end. Where the file records
interfaces or packet types, the copies fall into separate interface pairs, and `counted_iface_pairs`
keeps one of those that hold the same packets. Where it does not, `repeats` estimates from the
samples how many times each packet appears, and the classifier drops the extra ones.

A packet counts where it arrives, so a router's own fault shows on the link that leaves it.
Interfaces that share the traffic, as a bond's ports do, all count. Repeats are put down to the
capture only if it shows a cause for them, so that a link which duplicates packets is still found.
mirrors.py finds the cause that only the link's other end can show.
"""

import numpy as np

from pqm.compare.arrays import Mask, Numbers, combine, join, total
from pqm.compare.read.scan import FileScan, on_loopback
from pqm.packets.frames import OUTGOING, LinkType

# Copies of a packet lie within 100 ms: time enough for a router's queue, and less than the 200 ms
# that Linux's TCP waits before it sends again. native/classify.h has the same value.
DUPLICATE_TIME = 100_000_000
# Windows' pktmon records a packet at each layer of its stack, which can be a dozen. More sightings
# are taken for a stream of identical packets.
MOST_COPIES = 12
# Where the number of copies varies, all that have one IP id and lie within 2 ms are one packet.
# native/classify.h has the same value.
ANY_COPIES = 255

# With fewer samples, one odd packet would reach the shares below.
_ENOUGH_SAMPLES = 5
# Outgoing packets count in place of arriving ones if they are over this many times as many: the
# host then is their source. Forwarding gives about as many of each.
_SOURCE_RATIO = 4
# Of the samples, the share seen at two TTLs that shows a router's capture. It is low because the
# router may drop many packets, which then appear once.
_ROUTED_SHARE = 0.25
# Likewise the share seen on several interfaces that shows them to be in series. A bond has none.
_IN_SERIES_SHARE = 0.25
# The share with one number of copies that makes it the rule. Over half, so only one number can win.
_REPEATED_SHARE = 0.75
# The share that leaves under another address in a NAT router's capture. It is low because most of
# the traffic may be untranslated, but above zero because two packets may be alike by chance.
_TRANSLATED_SHARE = 0.01
# Sets incomplete datagrams apart in a host pair's key, in which 1 sets local traffic apart.
_INCOMPLETE_KEY = np.uint64(2)


def counted_iface_pairs(scan: FileScan, nat: bool) -> Mask:
    """By interface pair: true unless it repeats the packets of another."""
    iface_pairs = scan.iface_pairs
    outgoing = iface_pairs["packet_type"] == OUTGOING
    counted: Mask = ~outgoing if nat and translates(scan) else np.ones(len(iface_pairs), bool)
    if not np.any(iface_pairs["packet_type"] != iface_pairs["packet_type"][:1]) and not np.any(
        iface_pairs["interface"] != iface_pairs["interface"][:1]
    ):
        return counted
    host_pair_keys, host_pairs = np.unique(
        scan.host_pair_keys + iface_pairs["incomplete"] * _INCOMPLETE_KEY, return_inverse=True
    )
    left, arrived = (
        total(host_pairs, iface_pairs["packets"] * x, len(host_pair_keys))
        for x in (outgoing, ~outgoing)
    )
    counted &= outgoing == (_SOURCE_RATIO * arrived < left)[host_pairs]
    # Of interfaces that packets cross one after another, the first has the most and the top TTL.
    order = np.lexsort((~iface_pairs["ttl"], ~iface_pairs["packets"], ~counted, host_pairs))
    best = np.zeros(len(iface_pairs), bool)
    best[order[np.flatnonzero(np.diff(host_pairs[order], prepend=-1))]] = True
    counted &= best | ~_in_series(scan, host_pairs, counted)[host_pairs]
    return counted


def repeats(scan: FileScan) -> tuple[Numbers, Mask]:
    """By interface pair: the usual number of copies, and whether the capture can be the cause.

    It can where the TTL tells of a router, or where a cooked v1 header hides that the packet was
    seen on both a bridge, bond or VLAN and the interface under it.
    """
    count = len(scan.iface_pairs)
    rows = (scan.sample_iface_pairs >= 0) & (scan.samples["count"] <= MOST_COPIES)
    samples, iface_pairs = scan.samples[rows], scan.sample_iface_pairs[rows]
    quick = samples["last"] - samples["first"] <= DUPLICATE_TIME
    rule_counts = _mostly(iface_pairs, samples["ttl_varies"] & quick, count, _ROUTED_SHARE)
    times = np.where(rule_counts, 2, 1)
    for copies in range(2, MOST_COPIES + 1):
        times[
            _mostly(iface_pairs, quick & (samples["count"] == copies), count, _REPEATED_SHARE)
        ] = copies
    return times, rule_counts | (LinkType.SLL in scan.capture.description.links)


def may_translate(scan: FileScan) -> bool:
    """Whether one host pair only arrives, and another with an address of it only leaves."""
    outgoing = scan.iface_pairs["packet_type"] == OUTGOING
    keys = scan.host_pair_keys
    came = ~outgoing & ~scan.local & ~np.isin(keys, keys[outgoing])
    went = outgoing & ~scan.local & ~np.isin(keys, keys[~outgoing])
    ends = (scan.iface_pairs[end] for end in ("src_id", "dst_id"))
    return any(np.isin(hosts[came], hosts[went]).any() for hosts in ends)


def _in_series(scan: FileScan, host_pairs: Numbers, counted: Mask) -> Mask:
    """By host pair: whether its interfaces see the same packets, unlike a bond's ports."""
    count = int(host_pairs.max()) + 1
    several = total(host_pairs, counted, count) > 1
    rows = np.append(counted & several[host_pairs], False)[scan.sample_iface_pairs]
    iface_pairs = scan.sample_iface_pairs[rows]
    keys = combine(scan.samples["token"][rows], scan.host_pair_keys[iface_pairs])
    _, which, sightings = np.unique(keys, return_inverse=True, return_counts=True)
    return _mostly(host_pairs[iface_pairs], sightings[which] > 1, count, _IN_SERIES_SHARE)


def translates(scan: FileScan) -> bool:
    """Whether packets arrive in this file, and leave it again under another address.

    The scan must leave addresses out of its tokens.
    """
    outgoing = scan.iface_pairs["packet_type"] == OUTGOING
    rows = np.append(~on_loopback(scan.iface_pairs), False)[scan.sample_iface_pairs]
    tokens, iface_pairs = scan.samples["token"][rows], scan.sample_iface_pairs[rows]
    came, went = np.flatnonzero(~outgoing[iface_pairs]), np.flatnonzero(outgoing[iface_pairs])
    found = 0
    for end in ("src_id", "dst_id"):
        keys = combine(tokens, scan.iface_pairs[end][iface_pairs])
        left, right = join(keys[came], keys[went])
        found += int(
            np.sum(
                scan.host_pair_keys[iface_pairs[came[left]]]
                != scan.host_pair_keys[iface_pairs[went[right]]]
            )
        )
    return found > _TRANSLATED_SHARE * len(tokens)


def _mostly(groups: Numbers, flags: Mask, count: int, share: float) -> Mask:
    """Whether that share of each group's flags is set. Small groups follow the whole."""
    sizes = np.bincount(groups, minlength=count)
    overall = len(flags) >= _ENOUGH_SAMPLES and flags.mean() >= share
    own = total(groups, flags, count)
    small = overall & ((sizes == 0) | (own > 0))
    return np.where(sizes >= _ENOUGH_SAMPLES, own >= share * sizes, small)
