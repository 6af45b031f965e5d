"""This node's point on one path: its recordings, wrapped around the onion from downstream."""

import asyncio
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address

from msgspec import structs

from pqm.config.agent import ARRIVING, AgentPath
from pqm.config.parse.address import Address
from pqm.errors import Refused
from pqm.findings.watch import PathWatch
from pqm.packets.identity import Rules
from pqm.protocol.keys import Keyring
from pqm.protocol.marker import Marker, marker_prefix
from pqm.protocol.onion import seal_layer
from pqm.protocol.recorder import Recorder
from pqm.protocol.recording import Recording, Surroundings
from pqm.protocol.relay.datagrams import MessageType
from pqm.protocol.relay.endpoint import Delivery, Relay, in_flight_limit
from pqm.protocol.relay.pending import PendingOnions
from pqm.protocol.report import seal_report
from pqm.protocol.status import seal_status
from pqm.protocol.verdict import PointState
from router_agent.capture import CapturePlace
from router_agent.capture.path_recorder import PathRecorder
from router_agent.clock import SECOND, wall_offset
from router_agent.control_socket import ControlSocket, Peer
from router_agent.drops.account import point_meter, point_selector
from router_agent.drops.base import DropWatch
from router_agent.drops.router import RouterDrops
from router_agent.markers import Markers
from router_agent.metrics import AgentMetrics
from router_agent.reports.publisher import Publisher
from router_agent.reports.spool import ReportId
from router_agent.surroundings import KernelAnswers, SurroundingsWatch
from router_agent.system import netlink

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Services:
    """What the paths of one agent share."""

    control: ControlSocket
    publisher: Publisher
    metrics: AgentMetrics
    agents: tuple[IPv4Address | IPv6Address, ...] = ()  # where pqm's own messages may go
    drops: RouterDrops | None = None  # None where no point is on an interface
    kernel: KernelAnswers = field(default_factory=KernelAnswers)


class PathAgent:
    """Runs on the event loop, but for the methods of `path_recorder.PathOwner`.

    A subclass may override `new_recorder`, `new_drop_watch`, `seal`, `pass_up`, `tell`.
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
        self._timer: asyncio.TimerHandle | None = None
        self._retire_in = 0
        self._watch = PathWatch(self.spec.interval, self.spec.nat)
        self._stopped = self._missed_deadline = False
        self.recorder = PathRecorder(self, self._rules(), workers)
        self._markers = Markers(point, self.recorder.schedule)
        self._router = SurroundingsWatch(point, services.control.port, services.kernel)
        self._seen: dict[int, Surroundings] = {}  # at the source's cuts, by interval
        self._generation = min(keyring)  # of the latest interval
        watch = self.new_drop_watch()
        self._drops = point_meter(point, watch) if watch else None

    def new_recorder(self) -> Recorder:
        return Recorder(self.spec, self.hop, self.keyring)

    def new_drop_watch(self) -> DropWatch | None:
        """None where the packets do not pass through this kernel."""
        if self._services.drops is None or self.point.tap or CapturePlace.of(self.point).socket:
            return None
        return self._services.drops.watch(point_selector(self.point, self._services.control.port))

    def seal(self, recording: Recording, inner: bytes | None) -> bytes:
        """This hop's onion. `inner` is None after a time-out, and empty at the last point."""
        keys = self.keyring[recording.generation]
        return seal_layer(self.spec, keys, self.hop, recording, inner)

    def pass_up(self, recording: Recording, onion: bytes) -> None:
        names = (recording.generation, recording.run, recording.interval)
        self._relay.send(MessageType.ONION, *names, onion, self._loop.time())
        self._transmit()

    def tell(self, recording: Recording) -> None:
        """Publishes this point's status, where its node reaches the broker."""
        if self._services.publisher.connected and not self._stopped:
            keys = self.keyring.get(self._generation) or self.keyring[min(self.keyring)]
            status = seal_status(self.spec, keys, self.hop, recording)
            self._services.publisher.tell(self.spec, self.hop, status)

    def reload(self, keyring: Keyring) -> None:
        """Takes new keys, and the new list of agents.

        A key that has left the file serves on for the intervals already announced under it.
        """
        if (rules := self._rules()) != self.recorder.rules:
            self.recorder.rules = rules
        self._configured = keyring
        self.keyring = self._relay.keyring = {**self.keyring, **keyring}
        self._retire_in = in_flight_limit(self.spec)

    def newest_generation(self) -> int:
        return max(self._configured)

    def stop(self) -> None:
        self._stopped = True
        if self._drops:
            self._drops.close()
        if self._timer:
            self._timer.cancel()
        for _ in range(len(self._waits)):
            self.discard("stopped")

    def discard(self, reason: str) -> None:
        self._services.metrics.discard(self.spec.name, reason)

    # Markers

    def announce(self, marker: Marker) -> None:
        """At the source: ends an interval."""
        seen = self._router.look(self._peer(self.point.address), self._peer(self.point.marker_to))
        if not marker.first:
            self._seen[marker.interval] = seen
        if self.point.cut == "clock":
            self._pass_down(marker, self._markers.announce_time(self.keyring, marker))
        else:
            will_pass = self._router.link_is_up and not seen.detour
            self._markers.announce(self.keyring, marker, self._send_marker, will_pass)

    def admit(self, signed: bytes, to: bytes, now: float) -> Marker | None:
        return self._markers.admit(self.keyring, signed, to, self._peer(self.point.marker_to), now)

    def _peer(self, address: Address | None) -> Peer | None:
        return self.peers.get(address) if address else None

    def _pass_down(self, marker: Marker, signed: bytes) -> None:
        if self.point.downstream:
            names = (marker.generations[0], marker.run, marker.interval)
            self._relay.send(MessageType.MARKER, *names, signed, self._loop.time())
            self._transmit()

    def _send_marker(self, signed: bytes) -> None:
        if self.point.marker_to and not self._stopped:
            self._services.control.send(signed, self.peers[self.point.marker_to])

    # Onions

    def recorded(self, recording: Recording, cut: float) -> None:
        self._loop.call_soon_threadsafe(self._take_recording, recording, cut)

    def overdue(self, recording: Recording) -> None:
        self._loop.call_soon_threadsafe(lambda: self.tell(self._completed(recording, None)))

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
            if self._waits.offer(
                transfer.run, transfer.interval, delivery.message, self._loop.time()
            ):
                self._loop.call_soon(self._settle)
        elif transfer.message_type is MessageType.MARKER:
            if marker := self._markers.admit_time(
                self.keyring, delivery.message, self._loop.time()
            ):
                self._pass_down(marker, delivery.message)
        else:
            self._services.control.send(delivery.message, sender)

    def _take_recording(self, recording: Recording, cut: float) -> None:
        if self._stopped:
            return
        self._services.metrics.recorded(self.spec.name, recording.packets, recording.generation)
        self._retire_in -= 1
        if self._retire_in == 0:
            self.keyring = self._relay.keyring = self._configured
        recording, self._generation = self._completed(recording, cut), recording.generation
        if not self.point.downstream:
            self._own_up_to_a_stall(recording, cut)
        if self.hop:
            self.tell(recording)
        if self.point.downstream:
            self._waits.expect(recording.run, recording.interval, (recording, cut), cut)
            self._settle()
        else:
            self._finish(recording, cut, b"")

    def _own_up_to_a_stall(self, recording: Recording, cut: float) -> None:
        """In the first report that is in time again, or the silence would count against a link."""
        late = self._loop.time() - cut > self.spec.onion_timeout(self.hop - 1)
        if self._missed_deadline and not late and recording.state is PointState.OK:
            recording.state = PointState.RESTARTED
        self._missed_deadline = late

    def _completed(self, recording: Recording, cut: float | None) -> Recording:
        if self._drops and not self._stopped:
            recording = self._drops.add_to(recording, cut)
        return self._with_surroundings(recording)

    def _with_surroundings(self, recording: Recording) -> Recording:
        seen = self._seen.pop(recording.interval, None)
        seen = seen or self._router.look(self._peer(self.point.address), None)
        sampled = recording.surroundings
        own = (
            sampled.masquerade if sampled.masquerade and netlink.is_own(sampled.masquerade) else ""
        )
        in_band = self.hop == 0 and self.point.cut == "marker"
        recording.surroundings = structs.replace(
            seen, unselected=sampled.unselected, masquerade=own, in_band=in_band
        )
        return recording

    def _settle(self) -> None:
        if self._stopped:
            return
        now = self._loop.time()
        if now >= self._waits.deadline:
            self._services.control.drain()  # an answer that came before now is not late
        try:
            for (recording, cut), inner in self._waits.poll(now):
                self._finish(recording, cut, inner)
        finally:
            self._transmit()

    def _finish(self, recording: Recording, cut: float, inner: bytes | None) -> None:
        if inner is None:
            self._services.metrics.timeouts.labels(self.spec.name).inc()
            downstream = self.spec.points[self.hop + 1]
            self._services.metrics.complain(self.spec.name, "no report came from %s", downstream)
        elif self.hop == 0:
            self._router.got_through(recording.surroundings)
        if recording.generation not in self.keyring:
            self.discard("unknown-key")
        elif self.hop:
            self.pass_up(recording, self.seal(recording, inner))
        else:
            keys, ended = self.keyring[recording.generation], cut + wall_offset() / SECOND
            report_id = ReportId(recording.interval, self.spec.id, recording.run)
            self._services.publisher.add(
                report_id, seal_report(self.spec, keys, recording, inner, ended, self._watch)
            )

    def _transmit(self) -> None:
        if self._stopped:
            return
        for outgoing in self._relay.poll(self._loop.time()):
            neighbour = self.point.upstream if outgoing.hop < self.hop else self.point.downstream
            if neighbour:
                self._services.control.send(outgoing.datagram, self.peers[neighbour])
        deadline = min(self._relay.deadline, self._waits.deadline)
        if self._timer:
            self._timer.cancel()
        self._timer = None if deadline == math.inf else self._loop.call_at(deadline, self._settle)

    def _rules(self) -> Rules:
        point = self.point
        translated = self.spec.nat or CapturePlace.of(point).socket  # not the agents' addresses
        return Rules(
            src=point.src,
            dst=point.dst,
            nat=self.spec.nat,
            payload=self.spec.payload,
            tunnels=point.tunnels,
            control_port=self._services.control.port,
            marker_prefix=marker_prefix(self.spec),
            control_hosts=() if translated else self._services.agents,
            ignore=self.spec.ignore,
            min_ttl=self.spec.min_ttl(self.hop),
            check_header=point.direction == ARRIVING and not point.tap,
        )
