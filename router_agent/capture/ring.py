"""Capture from network interfaces, through AF_PACKET's TPACKET_V3 rings."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import select
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pqm.errors import PqmError
from pqm.packets.frames import FRAME, Frames
from router_agent.capture import _ring, bpf
from router_agent.capture.base import (
    LEADER_TICK,
    TICK,
    CaptureUnavailable,
    FrameReader,
    InterfaceDown,
    ReadResult,
)
from router_agent.clock import SECOND, ClockSteps, wall_offset
from router_agent.stack.table import Table
from router_agent.stack.watch import StackWatch
from router_agent.system import kernel

BLOCK = 256 * 1024  # holds any offloaded frame, short of the largest BIG TCP ones
_GATHERED = 1 / 4  # of the ring: when so much waits, it is read at once
_FRAMES_AT_ONCE = 1 << 16
_SURGE = 3e9  # bytes a second that may set in during a nap without overrunning the ring
_STAMP_LAG = 1_000_000  # nanoseconds from a frame's stamp to its place in the ring

# From linux/if_packet.h, if_ether.h, socket.h and sockios.h.
_SOL_PACKET, _ETH_P_ALL = 263, 3
_ADD_MEMBERSHIP, _RX_RING, _STATISTICS, _VERSION, _VNET_HDR = 1, 5, 6, 10, 15
_FANOUT, _FANOUT_DATA, _IGNORE_OUTGOING = 18, 22, 23
_TPACKET_V3, _MR_PROMISC, _FANOUT_CBPF, _FANOUT_UNIQUE_ID = 2, 1, 6, 0x2000
_SIOCGIFFLAGS, _IFF_UP = 0x8913, 1


def require_capture() -> None:
    """Raises the error that tells a user without the privilege what to do."""
    if sys.platform != "linux":
        raise PqmError("capturing from an interface needs Linux")
    try:
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0).close()
    except PermissionError:
        raise PqmError(
            "capturing needs CAP_NET_RAW: start the agent with sudo (it gives up root after "
            "set-up), or from deploy/pqm-agent.service"
        ) from None


def require_up(interface: str) -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        try:
            answer = fcntl.ioctl(probe, _SIOCGIFFLAGS, struct.pack("40s", interface.encode()))
        except OSError:
            raise CaptureUnavailable("there is no such interface") from None
    if not struct.unpack_from("H", answer, 16)[0] & _IFF_UP:
        raise InterfaceDown("the interface is down")


@dataclass
class Interface:
    name: str
    leaving: bool
    tap: bool
    ring_bytes: int
    workers: int
    marker_ports: frozenset[int]
    keep: bytes = bpf.WHOLE_FRAMES

    def open(self) -> list[FrameReader]:
        require_up(self.name)
        return open_rings(lambda: _OneWay(self), self.ring_bytes, self.workers, self.marker_ports)

    def close(self) -> None:
        """The rings are closed by their reader."""


class Scope(Protocol):
    """Which frames one ring takes."""

    interface: str  # none for a whole machine

    def prepare(self, capture: socket.socket) -> None: ...

    def table(self, capture: socket.socket) -> Table:
        """Called before each reading."""

    def close(self) -> None: ...


class _OneWay:
    def __init__(self, source: Interface) -> None:
        self.interface, self._source = source.name, source
        self._stack = None if source.leaving or source.tap else StackWatch()

    def prepare(self, capture: socket.socket) -> None:
        source, option = self._source, capture.setsockopt
        bpf.set_filter(capture, bpf.direction_filter(source.leaving, source.tap, source.keep))
        if not source.leaving:
            with contextlib.suppress(OSError):  # since Linux 4.20; it only spares the filter work
                option(_SOL_PACKET, _IGNORE_OUTGOING, 1)
        if source.tap:
            index = socket.if_nametoindex(source.name)
            option(_SOL_PACKET, _ADD_MEMBERSHIP, struct.pack("iHH8x", index, _MR_PROMISC, 0))

    def table(self, capture: socket.socket) -> Table:
        return self._stack.view().table if self._stack else Table()

    def close(self) -> None:
        if self._stack:
            self._stack.close()


def open_rings(
    scope: Callable[[], Scope], ring_bytes: int, workers: int, marker_ports: Iterable[int]
) -> list[FrameReader]:
    """Raises CaptureUnavailable."""
    rings: list[Ring] = []
    try:
        rings.append(Ring(scope(), ring_bytes, LEADER_TICK if workers > 1 else TICK))
        while len(rings) < workers:
            rings.append(Ring(scope(), ring_bytes, TICK))
        if workers > 1:
            _fan_out([ring.socket for ring in rings], marker_ports)
    except OSError as error:
        for ring in rings:
            ring.close()
        raise CaptureUnavailable(f"cannot open a ring: {error.strerror or error}") from None
    return list(rings)


def _bind(capture: socket.socket, interface: str) -> None:
    """Python's `bind` cannot name all interfaces at once."""
    if interface:
        capture.bind((interface, _ETH_P_ALL))
        return
    address = struct.pack("HH16x", socket.AF_PACKET, socket.htons(_ETH_P_ALL))
    if ctypes.CDLL(None, use_errno=True).bind(capture.fileno(), address, len(address)):
        raise OSError(code := ctypes.get_errno(), os.strerror(code))


def _fan_out(sockets: list[socket.socket], marker_ports: Iterable[int]) -> None:
    """Members are numbered in the order that they join."""
    first, *others = sockets
    first.setsockopt(_SOL_PACKET, _FANOUT, (_FANOUT_CBPF | _FANOUT_UNIQUE_ID) << 16)
    group = first.getsockopt(_SOL_PACKET, _FANOUT) & 0xFFFF
    for sock in others:
        sock.setsockopt(_SOL_PACKET, _FANOUT, _FANOUT_CBPF << 16 | group)
    bpf.attach(first, _SOL_PACKET, _FANOUT_DATA, bpf.steering(marker_ports))


class Ring:
    def __init__(self, scope: Scope, ring_bytes: int, tick: float, block: int = BLOCK) -> None:
        self._scope, self._block, self._blocks = scope, block, max(2, ring_bytes // block)
        with contextlib.ExitStack() as opening:
            opening.callback(scope.close)
            # Protocol 0 receives nothing, so no frame of another interface gets in before `bind`.
            self.socket = opening.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
            self._configure(tick)
            self._memory = mmap.mmap(self.socket.fileno(), self._blocks * block)
            self._horizon = time.monotonic_ns()
            _bind(self.socket, scope.interface)
            self._poll = select.epoll()
            opening.pop_all()
        self._poll.register(self.socket, select.EPOLLIN | select.EPOLLET)  # once for each block
        self._index = np.empty(_FRAMES_AT_ONCE, FRAME)
        sorting = np.empty(_FRAMES_AT_ONCE, np.uint16), np.zeros(_ring.SENT_BYTES, np.uint8)
        self._sorting = () if scope.interface else sorting
        self._next = self._held = self._checked_at = 0
        self._steps = ClockSteps(wall_offset())
        self._name = self.socket.getsockname()[0]
        self._enough = max(int(self._blocks * _GATHERED), 1)
        self._tick, self._nap = tick, (1 - _GATHERED) * ring_bytes / _SURGE
        self._behind = False  # the last reading left blocks in the ring
        self._trouble: CaptureUnavailable | None = None

    def read(self, timeout: float) -> ReadResult:
        _ring.release(self._memory, self._block, self._next, self._held)
        self._next, self._held = (self._next + self._held) % self._blocks, 0
        if self._trouble and not self._behind:
            raise self._trouble
        self._gather(0 if self._behind else timeout)
        table = self._scope.table(self.socket)
        offset, now = wall_offset(), time.monotonic_ns()
        self._held, count, spoilt, self._horizon, drained = _ring.walk(
            self._memory,
            self._block,
            self._next,
            min(2 * self._enough, self._blocks),
            self._index,
            offset,
            self._horizon,
            now,
            self._steps.pending(offset, now, self._horizon),
            table,
            *self._sorting,
        )
        if drained:
            self._horizon = max(self._horizon, now - _STAMP_LAG)
        self._behind = self._held < self._blocks and self._ready(self._held, 1) > 0
        self._check_interface(now)
        # Asked after the walk, so that no loss before the horizon is learnt of later.
        dropped, remedy = self._lost(spoilt)
        frames = Frames(self._memory, self._index[:count])
        listed = self._sorting[0][:count] if self._sorting else None
        until = time.monotonic_ns() if dropped else 0
        return ReadResult(frames, self._horizon, dropped, until, remedy=remedy, listed=listed)

    def close(self) -> None:
        # The mapping keeps the kernel's socket alive. A batch that still points into it lets go
        # when its parser next runs.
        with contextlib.suppress(BufferError):
            self._memory.close()
        self.socket.close()
        self._poll.close()
        self._scope.close()

    def _gather(self, timeout: float) -> None:
        """Waits out the time, unless the ring fills. A reading costs more than many frames do."""
        began, polled = time.monotonic(), False
        while not self._trouble and (ready := self._ready(0, self._enough)) < self._enough:
            waited = time.monotonic() - began
            if waited + bool(ready) * self._tick / 2 >= timeout:  # no other block is due in time
                break
            if not (polled := ready <= 1 + waited / self._tick):  # too many to wake for each
                # Unlike time.sleep, this works under libfaketime.
                select.select((), (), (), min(self._nap, timeout - waited))
            else:
                self._wait(timeout - waited)
        if not polled:
            self._wait(0)

    def _ready(self, skipped: int, most: int) -> int:
        return _ring.ready(self._memory, self._block, (self._next + skipped) % self._blocks, most)

    def _wait(self, timeout: float) -> None:
        """Trouble is raised only once the frames from before it have been read."""
        for _, event in self._poll.poll(timeout, 1):
            if event & select.EPOLLERR:
                code = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
                trouble = InterfaceDown if code == errno.ENETDOWN else CaptureUnavailable
                self._trouble = trouble(os.strerror(code).lower())

    def _configure(self, tick: float) -> None:
        self._scope.prepare(self.socket)
        option = self.socket.setsockopt
        option(_SOL_PACKET, _VERSION, _TPACKET_V3)
        option(_SOL_PACKET, _VNET_HDR, 1)  # refused once there is a ring
        block, blocks, retire_ms = self._block, self._blocks, round(tick * 1000)
        option(_SOL_PACKET, _RX_RING, struct.pack("5I8x", block, blocks, block, blocks, retire_ms))

    def _check_interface(self, now: int) -> None:
        """The kernel tells of an interface that goes down, but not of one that is renamed."""
        if now - self._checked_at > SECOND:
            self._checked_at = now
            if self.socket.getsockname()[0] != self._name:
                raise CaptureUnavailable("the interface has gone")

    def _lost(self, spoilt: int) -> tuple[int, str]:
        """Linux before 6.2 takes a slot for a UDP GSO frame, leaves it unfilled and counts a drop.

        Its segment size is lost with it, so no other way of capturing could cut it into the
        packets that the next point sees. It must count as lost, but a larger ring would not help.
        """
        if spoilt and kernel.release() < kernel.CAPTURES_UDP_GSO:
            return max(self._drops(), spoilt), kernel.UDP_GSO_REMEDY.format(
                self._name or "INTERFACE"
            )
        return self._drops() + spoilt, ""

    def _drops(self) -> int:
        """Since the last call: reading the counters resets them."""
        _, drops, _ = struct.unpack("3I", self.socket.getsockopt(_SOL_PACKET, _STATISTICS, 12))
        return int(drops)
