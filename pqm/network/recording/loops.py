"""Finding the packets that circle in a routing loop.

Such a packet arrives again and again, its TTL lower by the loop's length each time. Traceroute's
packets also expire, and may be alike, but each comes once and their TTLs rise.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pqm.network.report import MOST_LOOPS, Loop

_LOW_TTL = 32  # three rounds of a loop of ten routers
_REMEMBERED = 4096  # packets with such a TTL
_MOST_DESTINATIONS = 4096
_SUBNET_BYTES = {4: 3, 16: 8}  # a /24 and a /64

Circling = Counter[tuple[bytes, bool]]  # packets by destination, and whether they expired here


class LoopFinder:
    """For the packets that arrive by one port, in one interval."""

    def __init__(self) -> None:
        self._tokens, self._ttls = np.empty(0, np.uint64), np.empty(0, np.int64)

    def add(
        self,
        records: NDArray[np.void],
        tokens: NDArray[np.uint64],
        routed: NDArray[np.bool],
        found: Circling,
    ) -> None:
        """Counts each packet once, in its last round."""
        if not len(low := np.flatnonzero(routed & (records["ttl"] <= _LOW_TTL))):
            return
        known = len(self._tokens)
        every, ttls = np.r_[self._tokens, tokens[low]], np.r_[self._ttls, records["ttl"][low]]
        self._tokens, self._ttls = every[-_REMEMBERED:], ttls[-_REMEMBERED:]
        order = np.argsort(every, kind="stable")
        every, ttls = every[order], ttls[order]
        step = ttls[1:-1] - ttls[2:]
        steady = (every[:-2] == every[2:]) & (ttls[:-2] - ttls[1:-1] == step) & (step > 1)
        last = order[2:][steady & (ttls[2:] <= step)]
        ends = records[low[last[last >= known] - known]]
        for dst, version, ttl in ends[["dst", "version", "ttl"]].tolist():
            if len(found) < _MOST_DESTINATIONS:
                found[dst[: 4 if version == 4 else 16], ttl <= 1] += 1


def loops_of(found: Mapping[tuple[bytes, bool], int]) -> tuple[Loop, ...]:
    """One for each subnet, under the longest prefix that holds its destinations."""
    by_subnet: dict[bytes, list[tuple[bytes, bool]]] = {}
    for key in found:
        by_subnet.setdefault(subnet_of(key[0]), []).append(key)
    loops = []
    for keys in by_subnet.values():
        address = keys[0][0]
        free = max((int.from_bytes(dst) ^ int.from_bytes(address)).bit_length() for dst, _ in keys)
        first = (int.from_bytes(address) >> free << free).to_bytes(len(address))
        expired = sum(found[key] for key in keys if key[1])
        loops.append(
            Loop(first + bytes([8 * len(address) - free]), sum(found[key] for key in keys), expired)
        )
    return tuple(sorted(loops, key=lambda loop: -loop.packets)[:MOST_LOOPS])


def subnet_of(address: bytes) -> bytes:
    return address[: _SUBNET_BYTES[len(address)]]
