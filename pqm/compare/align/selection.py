"""Which host pairs are judged on a link, and in which direction.

A host pair that both ends saw crosses the link. One that only one end saw is judged if its replies
cross, if it is a few unanswered packets for a host or subnet across the link, or if --src and --dst
select it. With weaker evidence it is suspect, which can make a link inconclusive but not faulty.
An examination goes on from here to decide for each flow (examine/crossing.py).

Every host pair gets exactly one treatment and a direction of +1 or -1. The user's choice overrules
the traffic. Local traffic (broadcast, multicast, link-local) is judged only if --dst names a
multicast group, if it is a routable group that both ends saw, or if the files hold nothing else.
"""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import ip_network

import numpy as np

from pqm.compare.align.direction import find_directions, host_sides, sides_of
from pqm.compare.align.matching import Matching
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, combine
from pqm.compare.options import Options
from pqm.packets.rules import Network

# Chance can lose so few packets whole. More take a blackhole, a capture filter or another route.
_FEW_PACKETS = 3
# Where there are more small host pairs than this and most of them cross, as in a port scan, the
# rest probably should have too. Among fewer, a majority may be a handful of unrelated hosts.
_MANY_SMALL_HOST_PAIRS = 100
_MAJORITY = 0.5  # what "most" means there
# Multicast that no router forwards, and that switches may flood or filter as they please.
_ON_LINK_GROUPS = ("224.0.0.0/24", "239.255.255.250", "ff01::/16", "ff02::/16", "ff12::/16")
# Leaves the /24 of an IPv4 address that starts a 64-bit word. For IPv6 the word is the /64.
_IPV4_SUBNET_SHIFT = 64 - 24


class Treatment(IntEnum):
    JUDGED = 0
    LOCAL = 1  # broadcast, multicast or link-local
    UNSELECTED = 2  # by --src and --dst
    ELSEWHERE = 3  # one end saw it, and nothing says that the other should have
    SUSPECT = 4  # one end saw it, and probably the other should have


@dataclass(frozen=True, slots=True)
class Selection:
    """By host pair."""

    treatments: Numbers
    directions: Numbers  # +1 or -1
    evidence: Numbers  # the same, with 0 where the order of the files had to decide
    only_local: bool  # neither end saw anything else, so local traffic is judged after all
    unanswered: Mask  # one end saw it, and neither saw a reply
    bound_across: Mask  # of those, it is for a host or subnet that the link leads to
    groups: Mask  # it is multicast that routers forward


def select_host_pairs(matching: Matching, options: Options, timed: bool) -> Selection:
    evidence = find_directions(matching, timed)
    directions = np.where(matching.shared, evidence + (evidence == 0), _away(matching))
    treatments = np.where(matching.shared, Treatment.JUDGED, Treatment.ELSEWHERE)
    asked, answering = _asked_for(matching, options)
    groups_asked = any(prefix.is_multicast for prefix in options.dst)
    unanswered = ~matching.shared & ~matching.local & ~matching.looped & (matching.opposite < 0)
    # A capture that holds nothing but its link's own chatter was made for what the other holds.
    bound_across = unanswered & any(scan.local.all() for scan in matching.scans)
    if not np.all(matching.shared | (matching.local & (not groups_asked))):
        sides = host_sides(matching, directions * matching.shared)
        bound_across |= _settle_by_traffic(matching, treatments, directions, evidence, sides)
        if options.selects:
            _settle_by_choice(matching, treatments, directions, sides, asked, bool(options.dst))
    only_local, groups = bool(matching.local.all()), _routable_groups(matching)
    if not (only_local or groups_asked):
        treatments[matching.local & ~(matching.shared & groups)] = Treatment.LOCAL
    treatments[matching.looped & ~matching.shared] = Treatment.LOCAL
    treatments[~(asked | answering)] = Treatment.UNSELECTED
    groups &= asked | answering
    return Selection(treatments, directions, evidence, only_local, unanswered, bound_across, groups)


def _routable_groups(matching: Matching) -> Mask:
    groups = tuple(map(ip_network, ("224.0.0.0/4", "ff00::/8")))
    on_link = tuple(map(ip_network, _ON_LINK_GROUPS))
    pairs = (scan.iface_pairs for scan in matching.scans)
    return matching.anywhere(
        *(_within(each, "dst", groups) & ~_within(each, "dst", on_link) for each in pairs)
    )


def _away(matching: Matching) -> Numbers:
    """The direction in which a host pair that one end saw would have been lost."""
    return np.where(matching.packets[0] > 0, 1, -1)


def _answered(matching: Matching) -> Mask:
    """Whether replies were seen at the same end, and only there."""
    away = _away(matching)
    answered: Mask = matching.of_opposite(away * ~matching.shared) * away > 0
    return answered


def _settle_by_traffic(
    matching: Matching, treatments: Numbers, away: Numbers, evidence: Numbers, sides: Numbers
) -> Mask:
    """Gives the unanswered host pairs that are for a host or subnet across the link."""
    alone = ~matching.shared & ~matching.local
    few = matching.packets.sum(axis=0) <= _FEW_PACKETS
    one_way = alone & (matching.opposite < 0)
    # Routing goes by destination: the link is the way to any host that it leads to.
    bound_across = (sides[1] == -away) & (sides[0] != -away)
    treatments[one_way & bound_across] = Treatment.SUSPECT
    if np.any(one_way):
        # A direction that was only guessed may be the wrong one, so it places no host or subnet.
        bound_across &= host_sides(matching, evidence)[1] != 0
        keys, crossing = _subnets(matching), (evidence != 0) & ~matching.local
        subnets = sides_of(keys, away * crossing)
        # A capture with one host of a subnet may be that host's own, which sees no neighbour.
        _, hosts = np.unique(matching.hosts[:, crossing], return_index=True)
        known, members = np.unique(keys[:, crossing].ravel()[hosts], return_counts=True)
        same_subnet = (sides[1] == 0) & (subnets[1] == -away) & (subnets[0] == away)
        same_subnet &= np.isin(keys[1], known[members > 1])
        bound_across |= same_subnet
        treatments[one_way & few & bound_across] = Treatment.JUDGED
        small = np.sum(few & ~matching.local)
        if small > _MANY_SMALL_HOST_PAIRS and np.sum(few & matching.shared) > _MAJORITY * small:
            treatments[one_way & few & (treatments == Treatment.ELSEWHERE)] = Treatment.SUSPECT
    treatments[alone & (matching.opposite >= 0) & ~_answered(matching)] = Treatment.SUSPECT
    # The other half of a conversation that crosses. Open TCP connections hint that it gets there.
    half = alone & matching.of_opposite(matching.shared)
    established = matching.anywhere(*(scan.iface_pairs["established"] for scan in matching.scans))
    treatments[half & (few | ~matching.of_opposite(established))] = Treatment.JUDGED
    treatments[half & (matching.of_opposite(evidence) == away)] = Treatment.ELSEWHERE
    found: Mask = one_way & bound_across
    return found


def _settle_by_choice(
    matching: Matching,
    treatments: Numbers,
    away: Numbers,
    sides: Numbers,
    asked: Mask,
    has_dst: bool,
) -> None:
    """A source alone does not say that the hosts which answer it lie across the link."""
    answered = _answered(matching)
    chosen = ~matching.shared & (~answered | (asked & has_dst))
    treatments[chosen] = Treatment.JUDGED
    injected = chosen & ~answered & np.where(sides[1] != 0, sides[1] == away, sides[0] == -away)
    # Routers on the link send ICMP errors that only the receiving end can see.
    treatments[injected & ~asked] = Treatment.ELSEWHERE
    away[injected] *= -1


def _asked_for(matching: Matching, options: Options) -> tuple[Mask, Mask]:
    """The host pairs from --src to --dst, and those from --dst to --src."""
    if not options.selects:
        return np.ones(matching.count, bool), np.ones(matching.count, bool)

    def host_pairs(src: tuple[Network, ...], dst: tuple[Network, ...]) -> Mask:
        iface_pairs = (scan.iface_pairs for scan in matching.scans)
        return matching.anywhere(
            *(_within(v, "src", src) & _within(v, "dst", dst) for v in iface_pairs)
        )

    return host_pairs(options.src, options.dst), host_pairs(options.dst, options.src)


def _words(iface_pairs: Rows, end: str) -> Keys:
    """Addresses as two big-endian words each."""
    return np.ascontiguousarray(iface_pairs[end]).view(">u8").reshape(-1, 2).astype(np.uint64)


def _within(iface_pairs: Rows, end: str, prefixes: tuple[Network, ...]) -> Mask:
    within = np.full(len(iface_pairs), not prefixes)
    words = _words(iface_pairs, end)
    for prefix in prefixes:
        network, mask = (
            np.frombuffer(address.packed.ljust(16, b"\0"), ">u8")
            for address in (prefix.network_address, prefix.netmask)
        )
        within |= (iface_pairs["version"] == prefix.version) & np.all(
            words & mask == network, axis=1
        )
    return within


def subnet_keys(rows: Rows, end: str) -> Keys:
    """The /24 or /64 of each source or destination."""
    start, version = _words(rows, end)[:, 0], rows["version"].astype(np.uint64)
    return combine(version, np.where(version == 4, start >> _IPV4_SUBNET_SHIFT, start))


def _subnets(matching: Matching) -> Keys:
    subnets = np.zeros((2, matching.count), np.uint64)
    for scan, host_pairs in zip(matching.scans, matching.host_pairs, strict=True):
        subnets[:, host_pairs] = [subnet_keys(scan.iface_pairs, end) for end in ("src", "dst")]
    return subnets
