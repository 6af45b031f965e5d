"""What an agent can tell of its own router, so that a change there is not put down to a link."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from pqm.config.agent import LEAVING, AgentPath
from pqm.protocol.recording import Surroundings
from router_agent.capture import CapturePlace
from router_agent.control_socket import Peer
from router_agent.system import netlink

_FRESH = 0.02  # seconds for which one of the kernel's answers serves all paths

_Answer = TypeVar("_Answer")


class KernelAnswers:
    """The paths of one agent end their intervals together, and mostly ask the same."""

    def __init__(self) -> None:
        self._answers: dict[tuple[object, ...], Any] = {}
        self._until = 0.0

    def ask(self, question: Callable[..., _Answer], *about: object) -> _Answer:
        if (now := time.monotonic()) >= self._until:
            self._answers, self._until = {}, now + _FRESH
        if (key := (question, *about)) not in self._answers:
            self._answers[key] = question(*about)
        answer: _Answer = self._answers[key]
        return answer


class SurroundingsWatch:
    """For one point. Ask it once in each interval."""

    def __init__(self, point: AgentPath, port: int, kernel: KernelAnswers) -> None:
        self._point, self._port, self._ask = point, port, kernel.ask
        self._on_an_interface = CapturePlace.of(point).socket is None
        self._is_first_link = point.hop == 0 and point.direction == LEAVING and not point.tap
        self._had_address = False  # an address behind NAT is never the router's own
        self._link: netlink.LinkState | None = None
        self._leaves_by: str | None = None
        self._usual = point.interface if self._is_first_link else None

    def look(self, address: Peer | None, marker_to: Peer | None) -> Surroundings:
        if not self._on_an_interface:
            return Surroundings()
        own = address is not None and self._ask(netlink.is_own, address[0])
        self._had_address |= own
        lost = self._had_address and not own
        if self._point.hop or marker_to is None:
            return Surroundings(lost)
        self._leaves_by = self._ask(
            netlink.interface_towards, marker_to[0], self._port, marker_to[1]
        )
        detour = self._leaves_by if self._usual not in (None, self._leaves_by) else None
        down = self._was_down() and not detour
        return Surroundings(lost, down, detour if detour and self._point.cut == "marker" else "")

    @property
    def link_is_up(self) -> bool:
        return self._link is None or self._link.up

    def got_through(self, seen: Surroundings) -> None:
        """The next point answered a marker that was sent in these surroundings.

        So its route is the usual one, though it may name a bridge or bond above the interface.
        """
        self._usual = seen.detour or self._usual or self._leaves_by

    def _was_down(self) -> bool:
        """At any time since the last look."""
        if not self._is_first_link:
            return False
        before, self._link = self._link, self._ask(netlink.link_state, self._point.interface)
        return not self._link.up or before not in (None, self._link)
