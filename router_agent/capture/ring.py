"""Capture from a network interface, through AF_PACKET's TPACKET_V3 rings."""

import contextlib
import errno
import fcntl
import mmap
import os
import select
import socket
import struct
import sys
import time
from dataclasses import dataclass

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
from router_agent.capture.encapsulations import ANYTHING, Accepted, Encapsulations
from router_agent.clock import SECOND, ClockSteps, wall_offset
from router_agent.system import kernel

BLOCK = 256 * 1024  # holds any offloaded frame, short of the largest BIG TCP ones
_GATHERED = 1 / 4  # of the ring: when so much waits, it is read at once
_FRAMES_AT_ONCE = 1 << 16
_SURGE = 3e9  # bytes a second that may set in during a nap without overrunning the ring
_STAMP_LAG = 1_000_000  # nanoseconds from a frame's stamp to its place in the ring

# From linux/if_packet.h, if_ether.h, socket.h and sockios.h.
_SOL_PACKET, _SO_ATTACH_FILTER, _ETH_P_ALL = 263, 26, 3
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

    def open(self) -> list[FrameReader]:
        require_up(self.name)
        rings: list[Ring] = []
        try:
            rings.append(Ring(self, LEADER_TICK if self.workers > 1 else TICK))
            while len(rings) < self.workers:
                rings.append(Ring(self, TICK))
            if self.workers > 1:
                _fan_out([ring.socket for ring in rings], self.marker_ports)
        except OSError as error:
            for ring in rings:
                ring.close()
            raise CaptureUnavailable(f"cannot open a ring: {error.strerror or error}") from None
        return list(rings)

    def close(self) -> None:
        """The rings are closed by their reader."""


def _fan_out(sockets: list[socket.socket], marker_ports: frozenset[int]) -> None:
    """Members are numbered in the order that they join."""
    first, *others = sockets
    first.setsockopt(_SOL_PACKET, _FANOUT, (_FANOUT_CBPF | _FANOUT_UNIQUE_ID) << 16)
    group = first.getsockopt(_SOL_PACKET, _FANOUT) & 0xFFFF
    for sock in others:
        sock.setsockopt(_SOL_PACKET, _FANOUT, _FANOUT_CBPF << 16 | group)
    bpf.attach(first, _SOL_PACKET, _FANOUT_DATA, bpf.steering(marker_ports))


class Ring:
    def __init__(self, interface: Interface, tick: float) -> None:
        self._blocks = max(2, interface.ring_bytes // BLOCK)
        # Protocol 0 receives nothing, so no frame of another interface gets in before `bind`.
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        try:
            self._configure(interface, tick)
            self._memory = mmap.mmap(self.socket.fileno(), self._blocks * BLOCK)
            self._horizon = time.monotonic_ns()
            self.socket.bind((interface.name, _ETH_P_ALL))
            self._poll = select.epoll()
            receives = not interface.leaving and not interface.tap
            self._encapsulations = Encapsulations(interface.name) if receives else None
        except OSError:
            self.socket.close()
            raise
        self._poll.register(self.socket, select.EPOLLIN | select.EPOLLET)  # once for each block
        if self._encapsulations:
            self._poll.register(self._encapsulations.events, select.EPOLLIN)
        self._index = np.empty(_FRAMES_AT_ONCE, FRAME)
        self._next = self._held = self._checked_at = 0
        self._steps = ClockSteps(wall_offset())
        self._name = self.socket.getsockname()[0]
        self._enough = max(int(self._blocks * _GATHERED), 1)
        self._tick, self._nap = tick, (1 - _GATHERED) * interface.ring_bytes / _SURGE
        self._behind = False  # the last reading left blocks in the ring
        self._trouble: CaptureUnavailable | None = None

    def read(self, timeout: float) -> ReadResult:
        _ring.release(self._memory, BLOCK, self._next, self._held)
        self._next, self._held = (self._next + self._held) % self._blocks, 0
        if self._trouble and not self._behind:
            raise self._trouble
        self._gather(0 if self._behind else timeout)
        accepted = self._encapsulations.accepted if self._encapsulations else Accepted(ANYTHING)
        offset, now = wall_offset(), time.monotonic_ns()
        self._held, count, spoilt, self._horizon, drained = _ring.walk(
            self._memory,
            BLOCK,
            self._next,
            min(2 * self._enough, self._blocks),
            self._index,
            offset,
            self._horizon,
            now,
            accepted,
            self._steps.pending(offset, now, self._horizon),
        )
        if drained:
            self._horizon = max(self._horizon, now - _STAMP_LAG)
        self._behind = self._held < self._blocks and self._ready(self._held, 1) > 0
        self._check_interface(now)
        # Asked after the walk, so that no loss before the horizon is learnt of later.
        dropped, remedy = self._lost(spoilt)
        frames = Frames(self._memory, self._index[:count])
        return ReadResult(
            frames, self._horizon, dropped, time.monotonic_ns() if dropped else 0, remedy=remedy
        )

    def close(self) -> None:
        # The mapping keeps the kernel's socket alive. A batch that still points into it lets go
        # when its parser next runs.
        with contextlib.suppress(BufferError):
            self._memory.close()
        self.socket.close()
        self._poll.close()
        if self._encapsulations:
            self._encapsulations.close()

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
        return _ring.ready(self._memory, BLOCK, (self._next + skipped) % self._blocks, most)

    def _wait(self, timeout: float) -> None:
        """Trouble is raised only once the frames from before it have been read."""
        for descriptor, event in self._poll.poll(timeout, 2):
            if self._encapsulations and descriptor != self.socket.fileno():
                self._encapsulations.reload()
            elif event & select.EPOLLERR:
                code = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
                trouble = InterfaceDown if code == errno.ENETDOWN else CaptureUnavailable
                self._trouble = trouble(os.strerror(code).lower())

    def _configure(self, interface: Interface, tick: float) -> None:
        option = self.socket.setsockopt
        program = bpf.direction_filter(interface.leaving, interface.tap)
        bpf.attach(self.socket, socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
        if not interface.leaving:
            with contextlib.suppress(OSError):  # since Linux 4.20; it only spares the filter work
                option(_SOL_PACKET, _IGNORE_OUTGOING, 1)
        if interface.tap:
            index = socket.if_nametoindex(interface.name)
            option(_SOL_PACKET, _ADD_MEMBERSHIP, struct.pack("iHH8x", index, _MR_PROMISC, 0))
        option(_SOL_PACKET, _VERSION, _TPACKET_V3)
        option(_SOL_PACKET, _VNET_HDR, 1)  # refused once there is a ring
        blocks, retire_ms = self._blocks, round(tick * 1000)
        option(_SOL_PACKET, _RX_RING, struct.pack("5I8x", BLOCK, blocks, BLOCK, blocks, retire_ms))

    def _check_interface(self, now: int) -> None:
        """The kernel tells of an interface that goes down, but not of one that is renamed."""
        if now - self._checked_at > SECOND:
            self._checked_at = now
            if self.socket.getsockname()[0] != self._name:
                raise CaptureUnavailable("the interface has gone")
            if self._encapsulations:
                self._encapsulations.check_mpls()

    def _lost(self, spoilt: int) -> tuple[int, str]:
        """Linux before 6.2 takes a slot for a UDP GSO frame, leaves it unfilled and counts a drop.

        Its segment size is lost with it, so no other way of capturing could cut it into the
        packets that the next point sees. It must count as lost, but a larger ring would not help.
        """
        if spoilt and kernel.release() < kernel.CAPTURES_UDP_GSO:
            return max(self._drops(), spoilt), kernel.UDP_GSO_REMEDY.format(self._name)
        return self._drops() + spoilt, ""

    def _drops(self) -> int:
        """Since the last call: reading the counters resets them."""
        _, drops, _ = struct.unpack("3I", self.socket.getsockopt(_SOL_PACKET, _STATISTICS, 12))
        return int(drops)
