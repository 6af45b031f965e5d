"""This node's point on one path: its recordings, wrapped around the onion from behind it."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pqm.config.agent import ARRIVING, AgentPath
from pqm.config.parse.address import Address
from pqm.errors import Refused
from pqm.packets.identity import Rules
from pqm.protocol.keys import Keyring
from pqm.protocol.marker import Marker, MarkerGate, marker_prefix, sign_marker
from pqm.protocol.onion import seal_layer
from pqm.protocol.recorder import Recorder
from pqm.protocol.recording import Recording
from pqm.protocol.relay.datagrams import MessageType
from pqm.protocol.relay.endpoint import Delivery, Relay, in_flight_limit
from pqm.protocol.relay.pending import PendingOnions
from pqm.protocol.report import seal_report
from router_agent import intervals
from router_agent.capture.path_recorder import Cut, PathRecorder
from router_agent.clock import SECOND, wall_offset
from router_agent.control_socket import ControlSocket, Peer
from router_agent.metrics import AgentMetrics
from router_agent.reports.publisher import Publisher
from router_agent.reports.spool import ReportId

log = logging.getLogger(__name__)

# Seconds for which a source waits to see its own marker leave, at least. A marker that is late
# here is as late at every other point, so the wait must outlast a long queue or a busy machine.
_MARKER_WAIT = 2.0
_MARKERS_REMEMBERED = 32  # more than are sent in that time at the shortest interval


@dataclass(frozen=True, slots=True)
class Services:
    """What the paths of one agent share."""

    control: ControlSocket
    publisher: Publisher
    metrics: AgentMetrics


class PathAgent:
    """Runs on the event loop, but for the methods of `path_recorder.Owner`.

    `new_recorder`, `seal` and `pass_up` are the steps that a subclass may do differently.
    """

    def __init__(
        self,
        point: AgentPath,
        keyring: Keyring,
        peers: Mapping[Address, Peer],
        services: Services,
        workers: int,
    ) -> None:
        self.point, self.spec, self.hop = point, point.spec, point.hop
        self.keyring = self._configured = keyring
        self.peers = peers
        self._services = services
        self._loop = asyncio.get_running_loop()
        self._relay = Relay(self.spec, self.hop, keyring, self.discard)
        self._waits = PendingOnions[tuple[Recording, float]](self.spec, self.hop, self.discard)
        self._gate = MarkerGate(self.spec)
        self._timer: asyncio.TimerHandle | None = None
        self._retire_in = 0
        self._announced: deque[bytes] = deque(maxlen=_MARKERS_REMEMBERED)
        self._unseen_markers = math.inf  # sent since the capture last showed one
        self._stopped = False
        self.recorder = PathRecorder(self, self._rules(), workers)

    def new_recorder(self) -> Recorder:
        return Recorder(self.spec, self.hop, self.keyring)

    def seal(self, recording: Recording, inner: bytes | None) -> bytes:
        """This hop's onion. `inner` is None after a time-out, and empty at the last point."""
        keys = self.keyring[recording.generation]
        return seal_layer(self.spec, keys, self.hop, recording, inner)

    def pass_up(self, recording: Recording, onion: bytes) -> None:
        names = (recording.generation, recording.run, recording.interval)
        self._relay.send(MessageType.ONION, *names, onion, self._loop.time())
        self._transmit()

    def rekey(self, keyring: Keyring) -> None:
        """A key that has left the file serves on for the intervals already announced under it."""
        self._configured = keyring
        self.keyring = self._relay.keyring = {**self.keyring, **keyring}
        self._retire_in = in_flight_limit(self.spec)

    def newest_generation(self) -> int:
        return max(self._configured)

    def stop(self) -> None:
        self._stopped = True
        if self._timer:
            self._timer.cancel()
        for _ in range(len(self._waits)):
            self.discard("stopped")

    def discard(self, reason: str) -> None:
        self._services.metrics.discard(self.spec.name, reason)

    # Markers

    def announce(self, marker: Marker) -> None:
        """At the source: ends an interval."""
        if self.point.cut == "clock":
            cut_at = time.time_ns() + round(intervals.lead_time(self.spec, 0) * SECOND)
            marker = replace(marker, cut_at=cut_at)
            self._plan_clock_cut(marker, sign_marker(self.spec, self.keyring, marker))
            return
        signed = sign_marker(self.spec, self.keyring, marker)
        self._announced.append(signed)
        wait = max(self.spec.interval / 2, _MARKER_WAIT)
        in_band = self._unseen_markers * self.spec.interval < wait
        self._unseen_markers += 1
        now = time.monotonic_ns()
        # Frames still in the interface's queue are ahead of the marker, so prefer its place.
        self.recorder.schedule(
            Cut(now, marker, signed, round(wait * SECOND)) if in_band else Cut(now, marker)
        )
        for _ in range(intervals.COPIES):
            self._send_marker(signed)
        for share in intervals.REPEATS:
            self._loop.call_later(share * self.spec.margin, self._send_marker, signed)

    def admit(self, signed: bytes, now: float) -> Marker | None:
        if self.point.cut == "clock":
            return None
        if self.hop:
            return self._gate.accept(self.keyring, signed, now)
        if signed in self._announced:
            self._unseen_markers = 0
        return None

    def _send_marker(self, signed: bytes) -> None:
        if self.point.marker_to and not self._stopped:
            self._services.control.send(signed, self.peers[self.point.marker_to])

    def _take_clock_marker(self, signed: bytes) -> None:
        if self.point.cut != "clock":
            raise Refused("not-clock-cut")
        if marker := self._gate.accept(self.keyring, signed, self._loop.time()):
            notice = (marker.cut_at - time.time_ns()) / SECOND
            if notice < intervals.lead_time(self.spec, self.hop) - self.spec.margin:
                raise Refused("late-marker")
            if notice > intervals.lead_time(self.spec, 0) + self.spec.margin:
                raise Refused("clock-skew")
            self._plan_clock_cut(marker, signed)

    def _plan_clock_cut(self, marker: Marker, signed: bytes) -> None:
        self.recorder.schedule(Cut(marker.cut_at - wall_offset(), marker))
        if self.point.downstream:
            names = (marker.generations[0], marker.run, marker.interval)
            self._relay.send(MessageType.MARKER, *names, signed, self._loop.time())
            self._transmit()

    # Onions

    def recorded(self, recording: Recording, cut: float) -> None:
        self._loop.call_soon_threadsafe(self._take_recording, recording, cut)

    def receive(self, datagram: bytes, sender: Peer) -> None:
        try:
            if delivery := self._relay.receive(datagram, self._loop.time()):
                self._take_delivery(delivery, sender)
        except Refused as refusal:
            self.discard(refusal.reason)

    def service(self) -> None:
        self._transmit()

    def _take_delivery(self, delivery: Delivery, sender: Peer) -> None:
        transfer = delivery.transfer
        if transfer.message_type is MessageType.ONION:
            self._waits.offer(transfer.run, transfer.interval, delivery.message, self._loop.time())
            self._loop.call_soon(self._settle)
        elif transfer.message_type is MessageType.MARKER:
            self._take_clock_marker(delivery.message)
        else:
            self._services.control.send(delivery.message, sender)

    def _take_recording(self, recording: Recording, cut: float) -> None:
        if self._stopped:
            return
        self._services.metrics.intervals.labels(self.spec.name).inc()
        self._services.metrics.packets.labels(self.spec.name).inc(recording.packets)
        self._services.metrics.generation.labels(self.spec.name).set(recording.generation)
        self._retire_in -= 1
        if self._retire_in == 0:
            self.keyring = self._relay.keyring = self._configured
        if self.point.downstream:
            self._waits.expect(recording.run, recording.interval, (recording, cut), cut)
            self._settle()
        else:
            self._finish(recording, cut, b"")

    def _settle(self) -> None:
        if self._stopped:
            return
        now = self._loop.time()
        self._services.control.drain()  # an answer that came before now is not late
        try:
            for (recording, cut), inner in self._waits.poll(now):
                self._finish(recording, cut, inner)
        finally:
            self._transmit()

    def _finish(self, recording: Recording, cut: float, inner: bytes | None) -> None:
        if inner is None:
            self._services.metrics.timeouts.labels(self.spec.name).inc()
            behind = self.spec.points[self.hop + 1]
            self._services.metrics.complain(self.spec.name, "no report came from %s", behind)
        if recording.generation not in self.keyring:
            self.discard("unknown-key")
        elif self.hop:
            self.pass_up(recording, self.seal(recording, inner))
        else:
            keys, ended = self.keyring[recording.generation], cut + wall_offset() / SECOND
            report_id = ReportId(recording.interval, self.spec.id, recording.run)
            self._services.publisher.add(
                report_id, seal_report(self.spec, keys, recording, inner, ended)
            )

    def _transmit(self) -> None:
        if self._stopped:
            return
        for outgoing in self._relay.poll(self._loop.time()):
            neighbour = self.point.upstream if outgoing.hop < self.hop else self.point.downstream
            if neighbour:
                self._services.control.send(outgoing.datagram, self.peers[neighbour])
        if self._timer:
            self._timer.cancel()
        deadline = min(self._relay.deadline, self._waits.deadline)
        self._timer = None if deadline == math.inf else self._loop.call_at(deadline, self._settle)

    def _rules(self) -> Rules:
        point = self.point
        return Rules(
            src=point.src,
            dst=point.dst,
            nat=self.spec.nat,
            tunnels=point.tunnels,
            control_port=self._services.control.port,
            marker_prefix=marker_prefix(self.spec),
            min_ttl=self.spec.min_ttl(self.hop),
            check_header=point.direction == ARRIVING,
        )
