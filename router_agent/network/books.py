"""What no interface shows: what a router dropped, made, translated or could not deliver."""

import logging
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import replace

from pqm.network.recording.kernel import KernelRecorder
from pqm.network.recording.recording import IntervalPlan, OwnAddresses, PortRecording
from pqm.network.spec import NetworkSpec
from pqm.packets.frames import OUTGOING, SWITCHED, Frames
from pqm.packets.identity import Parser, Rules
from pqm.protocol.verdict import PointState
from router_agent.capture.base import ReadResult
from router_agent.capture.ring import Ring
from router_agent.drops.feed import DroppedPacket, frames_of
from router_agent.drops.kernel.made import MadeFilter
from router_agent.drops.router import RouterDrops
from router_agent.network.drops import DropKinds
from router_agent.network.router import RouterWatch
from router_agent.network.silent import SilentHosts
from router_agent.stack.table import Table
from router_agent.stack.watch import StackWatch

log = logging.getLogger(__name__)

_MADE_RING, _MADE_BLOCK, _MADE_TICK = 1 << 20, 64 << 10, 0.1  # bytes, and seconds for each block


class Books:
    """Each capture worker calls `refresh` after a reading, and the first one calls `record` too."""

    def __init__(
        self, router: RouterWatch, stack: StackWatch, drops: RouterDrops, trusted: bool
    ) -> None:
        self.kinds = DropKinds()
        self._router, self._stack, self._drops = router, stack, drops
        self._silent = SilentHosts() if trusted else None
        self._lock, self._closed = threading.Lock(), False
        self._addresses = router.own
        self.own = self._with_translations(router.own)
        self._dropped: list[DroppedPacket] = []
        self._missed, self._refreshed = False, time.monotonic_ns()
        self._recorded = self._refreshed
        self._made: Ring | None = None
        self.recorder: KernelRecorder | None = None

    def hash_packets(self, spec: NetworkSpec, plan_for: Callable[[int], IntervalPlan]) -> None:
        """From now on, if the kernel hands any over."""
        if not (made := self._drops.made):
            return
        self.recorder = KernelRecorder(spec, plan_for)
        self.parser = Parser(Rules(ignore=spec.ignore, payload=spec.payload, check_header=False))
        made.leave_out(prefix[:-1] for prefix in self.own.local.prefixes)
        try:
            self._made = Ring(_Made(made, self._stack), _MADE_RING, _MADE_TICK, _MADE_BLOCK)
        except OSError as trouble:
            log.warning("a firewall's resets will look injected: %s", trouble)

    def refresh(self) -> OwnAddresses:
        """What the frames read so far are sorted by. It is the same object until that changes."""
        with self._lock:
            if not self._closed:
                self._read_kernel()
                self._read_addresses()
            return self.own

    def read_made(self) -> ReadResult | None:
        """Call it before `refresh`, and give the result to `record`."""
        with self._lock:
            return self._made.read(0) if self._made else None

    def record(
        self, made: ReadResult | None, offset: int, since: int, horizon: int
    ) -> list[PortRecording]:
        """The recordings of dropped and made packets that are whole."""
        with self._lock:
            if self._closed or not (recorder := self.recorder):
                return []
            recorder.set_clock(offset, since)
            recorder.own = self.own
            self._record_dropped(recorder)
            if made:
                data, index = made.frames.data, made.frames.index
                self._add(recorder, Frames(data, index[index["packet_type"] == OUTGOING]))
                if made.dropped:
                    recorder.spoil(PointState.OVERRUN, since, made.blind_until, made.dropped)
            return recorder.collect(min(horizon, made.horizon) if made else horizon)

    def close(self) -> None:
        with self._lock:
            if self._made:
                self._made.close()
            self._made, self._closed = None, True

    def _read_kernel(self) -> None:
        """A dropped packet may bring a translation, which an event may have overtaken."""
        dropped, missed = self._drops.feed.read() if self._drops.feed else ([], 0)
        self._refreshed = time.monotonic_ns()
        self._dropped += dropped
        self._missed |= bool(missed)
        if connections := self._drops.connections:
            connections.update(each.translation for each in dropped if each.translation)

    def _read_addresses(self) -> None:
        addresses, silent = self._router.own, self.own.silent
        if self._silent:
            silent = self._silent.read(self._stack.view().listing)
        if addresses is not self._addresses and self._drops.made:
            self._drops.made.leave_out(prefix[:-1] for prefix in addresses.local.prefixes)
        if addresses is not self._addresses or silent is not self.own.silent:
            self._addresses = addresses
            self.own = replace(self._with_translations(addresses), silent=silent)

    def _with_translations(self, own: OwnAddresses) -> OwnAddresses:
        connections = self._drops.connections
        return replace(own, translations=connections.translations) if connections else own

    def _record_dropped(self, recorder: KernelRecorder) -> None:
        """A fragment cannot be hashed without the rest of its datagram, so it is only counted."""
        dropped, self._dropped = sorted(self._dropped, key=lambda each: each.time), []
        numbers = self.kinds.numbers(self._stack.view().listing, dropped) if dropped else []
        inside = [(each, n) for each, n in zip(dropped, numbers, strict=True) if n is not None]
        if self._missed or any(each.fragment for each, _ in inside):
            recorder.spoil(PointState.OVERRUN, self._recorded, self._refreshed)
        elif inside:
            frames = frames_of([each for each, _ in inside])
            frames.index["interface"] = [number for _, number in inside]
            frames.index["packet_type"][frames.index["packet_type"] != SWITCHED] = 0
            self._add(recorder, frames)
        self._missed, self._recorded = False, self._refreshed

    def _add(self, recorder: KernelRecorder, frames: Frames) -> None:
        for batch in self.parser.parse(frames):
            recorder.add(batch, frames)


class _Made:
    interface = ""

    def __init__(self, made: MadeFilter, stack: StackWatch) -> None:
        self._filter, self._stack = made, stack

    def prepare(self, capture: socket.socket) -> None:
        self._filter.attach(capture)

    def table(self, capture: socket.socket) -> Table:
        return self._stack.view().table

    def close(self) -> None:
        """The stack and the filter outlive the ring."""
