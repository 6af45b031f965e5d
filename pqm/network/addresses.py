"""Sets of addresses, against which every packet is tested."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError

# On the wire: the address's 4 or 16 bytes, and one for the prefix's length.
Prefix: TypeAlias = Annotated[bytes, msgspec.Meta(min_length=5, max_length=17)]

_FILTER = 1 << 16
_KEY = np.dtype([("version", "u1"), ("address", "V16")])


def packed(prefix: str) -> bytes:
    network = ip_network(prefix, strict=False)
    return network.network_address.packed + bytes([network.prefixlen])


@lru_cache(maxsize=1 << 14)
def unpacked(prefix: bytes) -> IPv4Network | IPv6Network:
    try:
        return ip_network((prefix[:-1], prefix[-1]), strict=False)
    except ValueError:
        raise InputError("not an IPv4 or IPv6 prefix") from None


def text(prefix: bytes) -> str:
    network = unpacked(prefix)
    return str(network.network_address if network.num_addresses == 1 else network)


def digest(prefixes: Iterable[bytes]) -> bytes:
    return hashlib.sha256(msgspec.msgpack.encode(sorted(set(prefixes)))).digest()[:8]


class AddressSet:
    """A test costs the same however large the set: a table of 16 bits rules most packets out."""

    def __init__(self, prefixes: Iterable[bytes] = ()) -> None:
        self.prefixes = tuple(sorted(set(prefixes)))
        self.digest = digest(self.prefixes)
        self._filter = np.zeros(_FILTER, np.bool)
        ranges: list[tuple[bytes, bytes]] = []
        for network in sorted(map(unpacked, self.prefixes), key=lambda n: (n.version, n)):
            first, last = (
                bytes([network.version]) + address.packed.ljust(16, b"\0")
                for address in (network[0], network[-1])
            )
            if not ranges or first > ranges[-1][1]:
                ranges.append((first, last))
                tails = np.arange(min(network.num_addresses, _FILTER), dtype=np.uint16)
                words = np.frombuffer(first, "<u2", offset=1)
                self._filter[words[1] ^ words[7] ^ tails.byteswap()] = True
        self._firsts, self._lasts = np.array(ranges, "S17").reshape(-1, 2).T

    def holds(self, records: NDArray[np.void], field: str) -> NDArray[np.bool]:
        """For each record, whether its "src" or "dst" is in the set."""
        words = records[field][:, None].view("<u2")
        found: NDArray[np.bool] = self._filter.take(words[:, 1] ^ words[:, 7])
        if len(places := found.nonzero()[0]):
            found[places] = self.ranges_of(records["version"][places], records[field][places]) >= 0
        return found

    def ranges_of(self, versions: NDArray[np.uint8], found: NDArray[np.void]) -> NDArray[np.intp]:
        """For each address, its place among the set's ranges, or −1."""
        if not self.prefixes:
            return np.full(len(found), -1)
        keys = np.empty(len(found), _KEY)
        keys["version"], keys["address"] = versions, found
        wanted = keys.view("S17")
        at = np.searchsorted(self._firsts, wanted, "right") - 1
        return np.where(wanted <= self._lasts[at], at, -1)


class AddressMap:
    """Which of several sets holds an address. No two of them may overlap."""

    def __init__(self, sets: Sequence[Sequence[bytes]]) -> None:
        self._all = AddressSet(prefix for each in sets for prefix in each)
        self._owners = np.full(len(self._all.prefixes) + 1, -1)
        for owner, prefixes in enumerate(sets):
            self._owners[self._all.ranges_of(*columns(prefixes))] = owner

    def owners(self, records: NDArray[np.void], field: str) -> NDArray[np.intp]:
        """For each record, the place of the set that holds its "src" or "dst", or −1."""
        return self._owners[self._all.ranges_of(records["version"], records[field])]


def columns(prefixes: Sequence[bytes]) -> tuple[NDArray[np.uint8], NDArray[np.void]]:
    """Their versions and addresses, as records have them."""
    versions = np.array([4 if len(prefix) == 5 else 6 for prefix in prefixes], np.uint8)
    return versions, np.frombuffer(b"".join(p[:-1].ljust(16, b"\0") for p in prefixes), "V16")
