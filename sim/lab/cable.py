"""A link that can misbehave: a namespace between two routers that passes frames across.

The kernel shows a packet to a capture after every hook on the way out, and before every hook on
the way in. So only something between the routers can act after any capture point.
"""

import fcntl
import heapq
import os
import random
import select
import struct
import time
from collections.abc import Mapping, Sequence

from sim.lab import rules
from sim.lab.namespace import Namespace
from sim.outages import Outages
from sim.scenarios.faults import Action, Fault
from sim.scenarios.scenario import Link
from sim.supervisor import Supervisor
from sim.tamper import tamper

ENDS = ("left", "right")

_TUNSETIFF, _IFF_TAP, _IFF_NO_PI = 0x400454CA, 0x0002, 0x1000
_ETHERNET = 14
_MAX_HELD = 100_000


class Cable:
    def __init__(
        self, supervisor: Supervisor, namespace: Namespace, link: Link, interval: float
    ) -> None:
        self._supervisor, self._namespace, self._interval = supervisor, namespace, interval
        self._outages = Outages(interval)
        self._ways = {link: ENDS, (link[1], link[0]): (ENDS[1], ENDS[0])}
        self._taps: dict[Link, dict[Fault, str]] = {way: {} for way in self._ways}

    def set_faults(self, faults: Mapping[Link, Sequence[Fault]]) -> None:
        """Replace the rules in one transaction, so that no packet is lost between two sets."""
        chains = []
        for way, (entry, leave) in self._ways.items():
            taps, here = self._taps[way], faults.get(way, ())
            for fault in here:
                if rules.is_detoured(fault) and fault not in taps:
                    taps[fault] = f"{entry}{len(taps)}"
                    self._open_detour(taps[fault], fault)
            chains.append(rules.chain(entry, leave, here, taps))
            chains += [rules.chain(tap, leave, _after(f, here), taps) for f, tap in taps.items()]
        self._namespace.nft(
            f"table netdev pqm\nflush table netdev pqm\ntable netdev pqm {{\n{''.join(chains)}}}\n"
        )

    def _open_detour(self, name: str, fault: Fault) -> None:
        with self._namespace.entered():
            tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            self._supervisor.stack.callback(os.close, tap)
            fcntl.ioctl(
                tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP | _IFF_NO_PI)
            )
        self._namespace.ip([f"link set dev {name} txqueuelen {_MAX_HELD} up"])
        self._supervisor.thread(f"detour of {fault}", lambda: self._detour(tap, fault))

    def _detour(self, tap: int, fault: Fault) -> None:
        chance = random.Random(str(fault))
        held: list[tuple[float, bytes]] = []
        poll = select.poll()
        poll.register(tap, select.POLLIN)
        while not self._supervisor.stopping.is_set():
            wait = min(held[0][0] - time.monotonic(), 0.1) if held else 0.1
            if poll.poll(max(wait, 0) * 1000):
                frame = os.read(tap, 1 << 16)
                tampered = self._tamper(fault, frame[_ETHERNET:], chance)
                if tampered and len(held) < _MAX_HELD:
                    delay, packet = tampered
                    heapq.heappush(held, (time.monotonic() + delay, frame[:_ETHERNET] + packet))
            while held and held[0][0] <= time.monotonic():
                os.write(tap, heapq.heappop(held)[1])

    def _tamper(
        self, fault: Fault, packet: bytes, chance: random.Random
    ) -> tuple[float, bytes] | None:
        if fault.kind.action is Action.DROP_IF_DOWN:
            return None if self._outages.loses(fault, packet, time.monotonic()) else (0, packet)
        return tamper(fault, packet, self._interval, chance)


def _after(fault: Fault, faults: Sequence[Fault]) -> Sequence[Fault]:
    """The faults that a packet has still to pass when this one's detour has spared it."""
    if fault in faults and fault.kind.action in (Action.DROP_IF_DOWN, Action.DROP_IF_LARGE):
        return faults[faults.index(fault) + 1 :]
    return ()
