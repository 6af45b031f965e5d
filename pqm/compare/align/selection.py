"""Which host pairs are judged on a link, and in which direction.

A host pair that both ends saw crosses the link. One that only one end saw was either lost whole or
went elsewhere, and the packets look the same in both cases. It is judged, and so counts as lost,
where the other traffic shows that it had to cross: its replies cross, or it is a few unanswered
packets for a host that lies across the link. It is also judged where --src and --dst say that it
should cross. With weaker evidence it is suspect, which can make a link inconclusive but not faulty.

Every host pair gets exactly one treatment and a direction of +1 or -1. The user's choice overrules
the traffic. Local traffic (broadcast, multicast, link-local) is judged only if --dst names a
multicast group or the files hold nothing else.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pqm.compare.align.direction import find_directions, host_sides, sides_of
from pqm.compare.align.matching import Pairing
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, combine
from pqm.compare.options import Options
from pqm.packets.rules import Network

# Chance can lose so few packets whole. More take a blackhole, a capture filter or another route.
_FEW_PACKETS = 3
# Where there are more small host pairs than this and most of them cross, as in a port scan, the
# rest probably should have too. Among fewer, a majority may be a handful of unrelated hosts.
_MANY_SMALL_HOST_PAIRS = 100
_CROSSING_SHARE = 0.5  # what "most" means there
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
    """By lane."""

    fates: Numbers
    directions: Numbers  # +1 or -1
    evidence: Numbers  # the same, with 0 where the order of the files had to decide
    only_local: bool  # neither end saw anything else, so local traffic is judged after all


def cross(pairing: Pairing, options: Options, timed: bool) -> Selection:
    evidence = find_directions(pairing, timed)
    directions = np.where(pairing.shared, evidence + (evidence == 0), _away(pairing))
    fates = np.where(pairing.shared, Treatment.JUDGED, Treatment.ELSEWHERE)
    asked, answering = _selection(pairing, options)
    if not np.all(pairing.shared | pairing.local):
        sides = host_sides(pairing, directions * pairing.shared)
        _settle_by_traffic(pairing, fates, directions, evidence, sides)
        if options.selects:
            _settle_by_choice(pairing, fates, directions, sides, asked, bool(options.dst))
    only_local = bool(pairing.local.all())
    if not (only_local or any(prefix.is_multicast for prefix in options.dst)):
        fates[pairing.local] = Treatment.LOCAL
    fates[~(asked | answering)] = Treatment.UNSELECTED
    return Selection(fates, directions, evidence, only_local)


def _away(pairing: Pairing) -> Numbers:
    """The direction in which a lane that one end saw would have been lost."""
    return np.where(pairing.packets[0] > 0, 1, -1)


def _answered(pairing: Pairing) -> Mask:
    """Whether replies were seen at the same end, and only there."""
    away = _away(pairing)
    answered: Mask = pairing.of_opposite(away * ~pairing.shared) * away > 0
    return answered


def _settle_by_traffic(
    pairing: Pairing, fates: Numbers, away: Numbers, evidence: Numbers, sides: Numbers
) -> None:
    alone = ~pairing.shared & ~pairing.local
    few = pairing.packets.sum(axis=0) <= _FEW_PACKETS
    one_way = alone & (pairing.opposite < 0)
    # Routing goes by destination: the link is the way to any host that it leads to.
    bound_across = (sides[1] == -away) & (sides[0] != -away)
    fates[one_way & bound_across] = Treatment.SUSPECT
    if np.any(one_way & few):
        subnets = sides_of(_subnets(pairing), away * pairing.shared * ~pairing.local)
        next_door = (sides[1] == 0) & (subnets[1] == -away) & (subnets[0] == away)
        fates[one_way & few & (bound_across | next_door)] = Treatment.JUDGED
        small = np.sum(few & ~pairing.local)
        if (
            small > _MANY_SMALL_HOST_PAIRS
            and np.sum(few & pairing.shared) > _CROSSING_SHARE * small
        ):
            fates[one_way & few & (fates == Treatment.ELSEWHERE)] = Treatment.SUSPECT
    fates[alone & (pairing.opposite >= 0) & ~_answered(pairing)] = Treatment.SUSPECT
    # The other half of a conversation that crosses. Open TCP connections hint that it gets there.
    half = alone & pairing.of_opposite(pairing.shared)
    established = pairing.anywhere(*(survey.views["established"] for survey in pairing.surveys))
    fates[half & (few | ~pairing.of_opposite(established))] = Treatment.JUDGED
    fates[half & (pairing.of_opposite(evidence) == away)] = Treatment.ELSEWHERE


def _settle_by_choice(
    pairing: Pairing, fates: Numbers, away: Numbers, sides: Numbers, asked: Mask, has_dst: bool
) -> None:
    """A source alone does not say that the hosts which answer it lie across the link."""
    answered = _answered(pairing)
    chosen = ~pairing.shared & (~answered | (asked & has_dst))
    fates[chosen] = Treatment.JUDGED
    injected = chosen & ~answered & np.where(sides[1] != 0, sides[1] == away, sides[0] == -away)
    # Routers on the link send ICMP errors that only the receiving end can see.
    fates[injected & ~asked] = Treatment.ELSEWHERE
    away[injected] *= -1


def _selection(pairing: Pairing, options: Options) -> tuple[Mask, Mask]:
    """The lanes from --src to --dst, and those from --dst to --src."""
    if not options.selects:
        return np.ones(pairing.count, bool), np.ones(pairing.count, bool)

    def lanes(src: tuple[Network, ...], dst: tuple[Network, ...]) -> Mask:
        views = (survey.views for survey in pairing.surveys)
        return pairing.anywhere(*(_within(v, "src", src) & _within(v, "dst", dst) for v in views))

    return lanes(options.src, options.dst), lanes(options.dst, options.src)


def _words(views: Rows, end: str) -> Keys:
    """Addresses as two big-endian words each."""
    return np.ascontiguousarray(views[end]).view(">u8").reshape(-1, 2).astype(np.uint64)


def _within(views: Rows, end: str, prefixes: tuple[Network, ...]) -> Mask:
    within = np.full(len(views), not prefixes)
    words = _words(views, end)
    for prefix in prefixes:
        network, mask = (
            np.frombuffer(address.packed.ljust(16, b"\0"), ">u8")
            for address in (prefix.network_address, prefix.netmask)
        )
        within |= (views["version"] == prefix.version) & np.all(words & mask == network, axis=1)
    return within


def _subnets(pairing: Pairing) -> Keys:
    """The /24 or /64 of each lane's source and destination."""
    subnets = np.zeros((2, pairing.count), np.uint64)
    for survey, lanes in zip(pairing.surveys, pairing.lanes, strict=True):
        version = survey.views["version"].astype(np.uint64)
        for number, end in enumerate(("src", "dst")):
            start = _words(survey.views, end)[:, 0]
            subnets[number, lanes] = combine(
                version, np.where(version == 4, start >> _IPV4_SUBNET_SHIFT, start)
            )
    return subnets
