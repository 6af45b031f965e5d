"""Each interface's traffic, by the kernel's own counters."""

import time
from pathlib import Path
from typing import NamedTuple

from router_agent.stack.layers import Stack

_COUNTERS = Path("/proc/self/net/dev")
_COLUMNS = (1, 0, 9, 8)  # packets and bytes received, and then sent


class Traffic(NamedTuple):
    interface: str
    what: str  # such as "bridge", or "veth in docker0"
    rates: tuple[float, ...]  # a second: packets and bytes in, and then out


class TrafficMeter:
    def __init__(self) -> None:
        self._time, self._counts = time.monotonic(), _read()

    def read(self, stack: Stack) -> list[Traffic]:
        """Since the last call. The busiest come first."""
        then, before = self._time, self._counts
        self._time, self._counts = time.monotonic(), _read()
        found = []
        for name, counts in self._counts.items():
            device = stack.by_name.get(name)
            if device and device.up and device.kind != "loopback":
                master = stack.devices.get(device.master)
                what = f"{device.kind} in {master.name}".strip() if master else device.kind
                rises = (
                    max(a - b, 0) for a, b in zip(counts, before.get(name, counts), strict=True)
                )
                rates = tuple(rise / max(self._time - then, 1e-3) for rise in rises)
                found.append(Traffic(name, what if device.carrier else "no carrier", rates))
        return sorted(found, key=lambda each: (-each.rates[0] - each.rates[2], each.interface))


def _read() -> dict[str, list[int]]:
    lines = _COUNTERS.read_text(errors="surrogateescape").splitlines()[2:]
    rows = (line.partition(":") for line in lines)
    return {name.strip(): [int(rest.split()[at]) for at in _COLUMNS] for name, _, rest in rows}
