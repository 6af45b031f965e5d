"""One hop on the event loop, with the port replaced by a list."""

import asyncio
import time
from types import SimpleNamespace

import pytest

from pqm.config.agent import ARRIVING, AgentPath
from pqm.config.parse.address import Address
from pqm.protocol.keys import PathKeys
from pqm.protocol.marker import Marker, sign_marker
from pqm.protocol.recording import Recording
from pqm.protocol.relay import datagrams
from pqm.protocol.relay.datagrams import Chunk, MessageType, Transfer
from pqm.protocol.relay.endpoint import in_flight_limit
from pqm.protocol.spec import PathSpec
from router_agent.intervals import lead_time
from router_agent.metrics import AgentMetrics
from router_agent.path_agent import PathAgent, Services

SPEC = PathSpec("p", ("a", "b", "c"), interval=30.0, margin=10.0, hop_timeout=20.0)
KEYS = {number: PathKeys.generate(3, number) for number in (1, 2)}
UP, DOWN = Address("up", 1), Address("down", 1)


class Port:
    port = 7470

    def __init__(self):
        self.sent, self.waiting = [], []

    def send(self, datagram, peer):
        self.sent.append((peer, *datagrams.decode(SPEC.id, KEYS, datagram)))

    def drain(self):
        while self.waiting:
            self.listener.receive(self.waiting.pop(), None)

    def chunks(self, peer):
        return [body.data for to, _, body in self.sent if to == peer and isinstance(body, Chunk)]


def middle_hop(cut="marker"):
    port, metrics = Port(), AgentMetrics()
    point = AgentPath(SPEC, 1, "in", ARRIVING, cut=cut, upstream=UP, downstream=DOWN)
    services = Services(port, SimpleNamespace(connected=False), metrics)
    port.listener = PathAgent(point, {1: KEYS[1].for_hop(1)}, {UP: UP, DOWN: DOWN}, services, 1)
    return port.listener, port, metrics


def whole(message_type, link, message):
    transfer = Transfer(message_type, link, 1, 7, 9)
    chunk = Chunk(1, len(message), 0, message)
    return datagrams.encode(SPEC.id, KEYS[1].relay_keys[link], transfer, chunk)


def test_an_answer_that_lies_in_the_socket_is_wrapped_though_the_deadline_has_passed():
    async def scene():
        hop, port, _ = middle_hop()
        port.waiting.append(whole(MessageType.ONION, 2, b"whatever it holds"))
        hop.recorded(Recording(7, 9, 1), time.monotonic() - SPEC.onion_timeout(1) - 0.01)
        await asyncio.sleep(0)
        return port.chunks(UP)

    (onion,) = asyncio.run(scene())
    assert onion.endswith(b"whatever it holds")


@pytest.mark.parametrize(
    "notice, reason",
    [
        (lead_time(SPEC, 0), None),
        (lead_time(SPEC, 1) - SPEC.margin / 2, None),
        (lead_time(SPEC, 1) - SPEC.margin - 1, "late-marker"),
        (lead_time(SPEC, 0) + 2 * SPEC.margin, "clock-skew"),
    ],
)
def test_a_clock_marker_is_passed_on_only_if_the_next_hop_can_have_it_in_time(notice, reason):
    async def scene():
        hop, port, metrics = middle_hop("clock")
        marker = Marker(7, 9, (1, 1, 1), cut_at=time.time_ns() + round(notice * 1e9))
        hop.receive(whole(MessageType.MARKER, 1, signed := sign_marker(SPEC, KEYS, marker)), None)
        assert port.chunks(DOWN) == ([] if reason else [signed])
        labels = {"path": "p", "reason": reason}
        assert not reason or metrics.registry.get_sample_value("pqm_agent_discards_total", labels)

    asyncio.run(scene())


def test_a_key_that_left_the_file_serves_out_the_intervals_in_flight():
    async def scene():
        hop, _, _ = middle_hop()
        hop.reload({2: KEYS[2].for_hop(1)})
        assert hop.newest_generation() == 2
        for interval in range(in_flight_limit(SPEC)):
            assert hop.keyring.keys() == {1, 2}
            hop.recorded(Recording(7, interval, 2), time.monotonic())
            await asyncio.sleep(0)
        assert hop.keyring.keys() == {2}

    asyncio.run(scene())
