"""Brief captures for the doctor: where a path's packets and markers really pass."""

import contextlib
import secrets
import socket
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from pqm.config.agent import ARRIVING, LEAVING
from pqm.flows.key import address_text
from pqm.packets.identity import Batch, Parser, Rules
from pqm.protocol import wire
from router_agent import control_socket
from router_agent.capture import CapturePlace, ring
from router_agent.capture.base import CaptureUnavailable, FrameReader

LISTEN_FOR = 0.5  # seconds
_RING_BYTES = 1 << 21
_ADDRESSES = 1000  # destinations that one capture remembers
_SEARCHED = 16  # other interfaces on which a path's packets are sought
_MARKER_COPIES = 3
_PAUSE = 0.005


@dataclass(frozen=True, slots=True)
class TrafficSample:
    frames: int
    packets: int  # those that the rules select
    markers: int
    destinations: frozenset[str]


class _Listener:
    def __init__(self, reader: FrameReader, rules: Rules) -> None:
        self._reader, self._parser = reader, Parser(rules)
        self._packets = self._markers = 0
        self._destinations: set[bytes] = set()

    def read(self) -> None:
        for batch in self._parser.parse(self._reader.read(0).frames):
            self._count(batch)

    def result(self) -> TrafficSample:
        destinations = frozenset(map(address_text, self._destinations))
        return TrafficSample(self._parser.frames, self._packets, self._markers, destinations)

    def _count(self, batch: Batch) -> None:
        self._packets += len(batch)
        self._markers += batch.marker is not None
        if len(self._destinations) < _ADDRESSES:
            ends = set(batch.records[["dst", "version"]].tolist())
            self._destinations.update(dst if version == 6 else dst[:4] for dst, version in ends)


def watch(
    places: Iterable[CapturePlace], rules: Rules, begin: Callable[[], None] = lambda: None
) -> dict[CapturePlace, TrafficSample]:
    """All at the same time, so that a burst cannot show at one alone. Raises CaptureUnavailable."""
    with contextlib.ExitStack() as stack:
        listeners = {}
        for place in places:
            leaving = place.direction == LEAVING
            source = ring.Interface(
                place.interface, leaving, place.tap, _RING_BYTES, 1, frozenset()
            )
            (reader,) = source.open()
            stack.callback(reader.close)
            listeners[place] = _Listener(reader, rules)
        begin()
        end, over = time.monotonic() + LISTEN_FOR, False
        while not over:
            time.sleep(_PAUSE)
            over = time.monotonic() > end  # one more read follows, however long a stall was
            for listener in listeners.values():
                listener.read()
        return {place: listener.result() for place, listener in listeners.items()}


def other_places(place: CapturePlace) -> list[CapturePlace]:
    others = [name for _, name in socket.if_nameindex() if name != place.interface and _is_up(name)]
    names = [place.interface, *others[:_SEARCHED]]
    places = (CapturePlace(name, way) for name in names for way in (ARRIVING, LEAVING))
    return [each for each in places if each[:2] != place[:2]]


def _is_up(interface: str) -> bool:
    try:
        ring.require_up(interface)
    except CaptureUnavailable:
        return False
    return True


def marker_passes(
    place: CapturePlace, family: socket.AddressFamily, peer: control_socket.Peer
) -> bool:
    """It tries a marker of no path, which every agent ignores."""
    marker = wire.prefix(wire.Message.MARKER, secrets.token_bytes(wire.PREFIX_BYTES))

    def send() -> None:
        with socket.socket(family, socket.SOCK_DGRAM) as sock:
            for _ in range(_MARKER_COPIES):
                sock.sendto(marker, peer)

    rules = Rules(control_port=peer[1], marker_prefix=marker[: wire.PREFIX_BYTES])
    return watch([place], rules, send)[place].markers > 0
