"""A point's markers: sent by the source, and checked by every other point."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from pqm.config.agent import AgentPath
from pqm.errors import Refused
from pqm.flows.key import address_text
from pqm.protocol.keys import Keyring
from pqm.protocol.marker import Marker, MarkerGate, sign_marker
from router_agent import intervals
from router_agent.capture import CapturePlace
from router_agent.capture.path_recorder import MARKER_DELAYED, Cut
from router_agent.clock import SECOND, wall_offset
from router_agent.control_socket import Peer
from router_agent.system import netlink

# Seconds for which a source waits to see its own marker leave, at least. A marker that is late
# here is as late at every other point, so the wait must outlast a long queue or a busy machine.
_MARKER_WAIT = 2.0
_MARKERS_REMEMBERED = 32  # more than are sent in that time at the shortest interval


class Markers:
    def __init__(self, point: AgentPath, schedule: Callable[[Cut], None]) -> None:
        self._point, self._spec, self._schedule = point, point.spec, schedule
        self._gate = MarkerGate(point.spec)
        self._announced: deque[bytes] = deque(maxlen=_MARKERS_REMEMBERED)
        self._unseen = math.inf  # markers sent since the capture last showed one
        self._unawaited: dict[bytes, int] = {}  # markers not yet seen, and when their cuts were
        self._slack = round(point.spec.margin / 2 * SECOND)  # from such a cut to its marker

    def announce(
        self, keyring: Keyring, marker: Marker, send: Callable[[bytes], None], will_pass: bool
    ) -> None:
        """At the source, along the path. `will_pass` is False where it cannot be captured."""
        signed = sign_marker(self._spec, keyring, marker)
        self._announced.append(signed)
        wait = max(self._spec.interval / 2, _MARKER_WAIT)
        in_band = will_pass and self._unseen * self._spec.interval < wait
        self._unseen += 1
        now = time.monotonic_ns()
        # Frames still in the interface's queue are ahead of the marker, so prefer its place.
        if in_band:
            self._schedule(Cut(now, marker, signed, round(wait * SECOND)))
        else:
            recent = {
                old: at for old, at in self._unawaited.copy().items() if old in self._announced
            }
            self._unawaited = recent | {signed: now}
        for _ in range(intervals.COPIES):
            send(signed)
        if not in_band:  # a stall before the marker left spoils the cut, as an unseen marker does
            stalled = time.monotonic_ns() - now > self._slack
            self._schedule(Cut(now, marker, signed if stalled else None))
        for share in intervals.REPEATS:
            asyncio.get_running_loop().call_later(share * self._spec.margin, send, signed)

    def announce_time(self, keyring: Keyring, marker: Marker) -> bytes:
        """At the source of a path that is cut by the clock. Gives what the relay must carry."""
        cut_at = time.time_ns() + round(intervals.lead_time(self._spec, 0) * SECOND)
        marker = replace(marker, cut_at=cut_at)
        self._schedule(Cut(cut_at - wall_offset(), marker))
        return sign_marker(self._spec, keyring, marker)

    def admit(
        self, keyring: Keyring, signed: bytes, to: bytes, marker_to: Peer | None, now: float
    ) -> Marker | None:
        """The marker to cut at, if these captured bytes are one. Raises Refused."""
        if self._point.cut == "clock":
            return None
        if self._point.hop:
            if not self._goes_on(to, marker_to):
                raise Refused("readdressed")
            return self._gate.accept(keyring, signed, now)
        if signed in self._announced:
            self._unseen = 0
            if now * SECOND - self._unawaited.pop(signed, math.inf) > self._slack:
                raise Refused(MARKER_DELAYED)
        return None

    def admit_time(self, keyring: Keyring, signed: bytes, now: float) -> Marker | None:
        """The same for one that came through the relay. Its cut is scheduled."""
        if self._point.cut != "clock":
            raise Refused("not-clock-cut")
        if marker := self._gate.accept(keyring, signed, now):
            lead, margin = (marker.cut_at - time.time_ns()) / SECOND, self._spec.margin
            if lead < intervals.lead_time(self._spec, self._point.hop) - margin:
                raise Refused("late-marker")
            if lead > intervals.lead_time(self._spec, 0) + margin:
                raise Refused("clock-skew")
            self._schedule(Cut(marker.cut_at - wall_offset(), marker))
        return marker

    def _goes_on(self, to: bytes, marker_to: Peer | None) -> bool:
        """Whether the next point will see the marker too.

        The signature does not cover its addresses. With another one, a marker could cut the
        interval here and not there, and so frame the link between two honest points.
        """
        if not self._point.downstream or CapturePlace.of(self._point).socket:
            return True
        if marker_to and not self._spec.nat:
            return to == netlink.plain_address(marker_to[0]).packed
        return not _is_own(to)


@lru_cache(maxsize=64)
def _is_own(address: bytes) -> bool:
    return netlink.is_own(address_text(address))
