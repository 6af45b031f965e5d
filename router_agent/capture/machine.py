"""One capture for all a machine's interfaces, in both directions."""

import socket
from collections.abc import Sequence
from functools import partial

from pqm.network.topology import Port
from router_agent.capture import bpf
from router_agent.capture.base import FrameReader
from router_agent.capture.ring import open_rings
from router_agent.stack.table import Table
from router_agent.stack.watch import StackWatch

ANY = "any"  # its name, as in tcpdump


class Machine:
    """Its readings say to which of `ports` each frame belongs."""

    name = ANY

    def __init__(
        self,
        ports: Sequence[Port],
        only_listed: bool,
        ring_bytes: int,
        workers: int,
        keep: bytes = bpf.WHOLE_FRAMES,
    ) -> None:
        self.stack = StackWatch(ports, only_listed)
        self.workers, self._ring_bytes, self._keep = workers, ring_bytes, keep

    def open(self) -> list[FrameReader]:
        scope = partial(_Everything, self.stack, self._keep)
        return open_rings(scope, self._ring_bytes, self.workers, ())

    def close(self) -> None:
        self.stack.close()


class _Everything:
    interface = ""

    def __init__(self, stack: StackWatch, keep: bytes) -> None:
        self._stack, self._keep = stack, keep
        self._skipped: tuple[int, ...] | None = None

    def prepare(self, capture: socket.socket) -> None:
        self.table(capture)

    def table(self, capture: socket.socket) -> Table:
        """The filter only spares work: the table leaves out the same frames."""
        view = self._stack.view()
        if view.skipped != self._skipped:
            self._skipped = view.skipped
            bpf.set_filter(capture, bpf.other_interfaces(view.skipped, self._keep))
        return view.table

    def close(self) -> None:
        """The stack outlives the rings."""
