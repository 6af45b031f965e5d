"""From what each node hears on its interfaces to the links between them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from itertools import combinations

from pqm.joining.messages import Interface, Survey
from pqm.network.topology import End, Link

_Interfaces = Mapping[End, Interface]
_Pair = frozenset[End]


@dataclass(frozen=True, slots=True)
class Cables:
    links: tuple[Link, ...] = ()
    management: tuple[Link, ...] = ()  # all their ends reach the broker by them, and route no more
    one_sided: tuple[tuple[End, End], ...] = ()  # the first hears the second, which does not agree


def interfaces_of(surveys: Mapping[str, Survey]) -> dict[End, Interface]:
    return {End(n, each.name): each for n, survey in surveys.items() for each in survey.interfaces}


def find_cables(surveys: Mapping[str, Survey]) -> Cables:
    interfaces = interfaces_of(surveys)
    heard = {
        (end, far)
        for end, each in interfaces.items()
        for far in each.heard
        if far.node != end.node and far in interfaces
    }
    pairs = {frozenset(each) for each in heard if each[::-1] in heard}
    pairs = _without_bridged(pairs, interfaces) | set(_tunnels(interfaces))
    found = [_link(group, interfaces) for group in _groups(pairs)]
    management = [link for link in found if _is_management(link, interfaces)]
    links = [link for link in found if link not in management]
    unanswered = (
        (near, far)
        for near, far in heard
        if not any((far, layer) in heard for layer in layers(near, interfaces))
    )
    return Cables(
        tuple(link for link in links if not _is_another_layer(link, links, interfaces)),
        tuple(management),
        tuple(sorted(unanswered)),
    )


def layers(end: End, interfaces: _Interfaces) -> set[End]:
    """The interface and those that it lies on."""
    below = interfaces[end].lies_on if end in interfaces else ()
    return {end, *(End(end.node, name) for name in below)}


def crosses_routers(link: Link, interfaces: _Interfaces) -> bool:
    """Whether no hello is to be expected: its ends are up, alone, and each in its own subnets."""
    ends = [interfaces.get(end, Interface("")) for end in link.ends]
    subnets = [{address.network for address in _addresses(each)} for each in ends]
    return all(subnets) and not set.intersection(*subnets) and not any(e.heard for e in ends)


def _without_bridged(pairs: set[_Pair], interfaces: _Interfaces) -> set[_Pair]:
    """Two ends that hear each other through a node's bridge each have a cable to that node."""
    behind: dict[tuple[str, str], list[tuple[End, End]]] = defaultdict(list)
    for pair in pairs:
        for port in pair:
            if bridge := interfaces[port].bridge:
                behind[port.node, bridge] += [(port, far) for far in pair - {port}]
    return pairs - {
        frozenset((one, other))
        for cables in behind.values()
        for (port, one), (other_port, other) in combinations(cables, 2)
        if port != other_port
    }


def _tunnels(interfaces: _Interfaces) -> Iterator[_Pair]:
    """Where no hello passes, two tunnels agree by a shared subnet, or by routes to each other."""
    silent = {end: each for end, each in interfaces.items() if each.tunnel and not each.heard}
    claims: dict[object, list[End]] = defaultdict(list)
    for end, each in silent.items():
        for address in _addresses(each):
            if address.network.num_addresses > 1:
                claims[address.network].append(end)
            for gateway in each.gateways:
                claims[frozenset((str(address.ip), gateway))].append(end)
    for ends in claims.values():
        for one, other in combinations(ends, 2):
            if one.node != other.node and not _hosts(silent[one]) & _hosts(silent[other]):
                yield frozenset((one, other))


def _groups(pairs: Iterable[_Pair]) -> list[list[End]]:
    group_of: dict[End, set[End]] = {}
    for pair in pairs:
        small, large = sorted((group_of.setdefault(end, {end}) for end in pair), key=len)
        if small is not large:
            large |= small
            group_of |= dict.fromkeys(small, large)
    return sorted(sorted(group) for group in {id(g): g for g in group_of.values()}.values())


def _link(group: list[End], interfaces: _Interfaces) -> Link:
    """A node with two interfaces on one switch gets one end there, with an address if it can."""
    ranked = sorted(group, key=lambda end: (not interfaces[end].addresses, end), reverse=True)
    return Link(tuple(sorted({end.node: end for end in ranked}.values())))


def _is_management(link: Link, interfaces: _Interfaces) -> bool:
    ends = [interfaces[end] for end in link.ends]
    hosts = {host for each in ends for host in _hosts(each)}
    return all(each.to_broker and hosts.isdisjoint(each.gateways) for each in ends)


def _is_another_layer(link: Link, links: list[Link], interfaces: _Interfaces) -> bool:
    """Of a cable and a VLAN on it between the same nodes, the cable covers both."""
    if not all(interfaces[end].lies_on for end in link.ends):
        return False
    below = {each for end in link.ends for each in layers(end, interfaces)} - set(link.ends)
    return any(len(other.ends) == len(link.ends) and below >= set(other.ends) for other in links)


def _addresses(interface: Interface) -> Iterator[IPv4Interface | IPv6Interface]:
    for written in interface.addresses:
        with suppress(ValueError):
            yield ip_interface(written)


def _hosts(interface: Interface) -> set[str]:
    return {address.partition("/")[0] for address in interface.addresses}
