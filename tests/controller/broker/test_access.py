"""Logins, topic rules and limits: of the embedded broker, and of deploy/mosquitto.conf."""

import contextlib
import os
import random
import shutil
import socket
import ssl
import struct
from pathlib import Path
from types import SimpleNamespace

import pytest

from pqm.config import mqtt
from tests.support.controllers import Site
from tests.support.reports import Traffic
from tests.support.services import Mosquitto, free_port, make_certificates, wait_for

DEPLOYED = Path(__file__).parents[3] / "deploy" / "mosquitto.conf"
TRAFFIC = Traffic()
CONNECT, PUBLISH, SUBSCRIBE, PING = 0x10, 0x30, 0x82, b"\xc0\0"
ACCEPTED, PONG = b"\x20\x02\0\0", b"\xd0\0"


@contextlib.contextmanager
def running(folder, embedded):
    make_certificates(folder)
    port = free_port()
    broker = {"url": f"mqtts://127.0.0.1:{port}", "ca": "ca.pem"}
    if embedded:
        broker["listen"] = f"127.0.0.1:{port}"
        broker |= {"certificate": "certificate.pem", "private_key": "private-key.pem"}
    with contextlib.ExitStack() as stack:
        site = stack.enter_context(Site(folder, ["p", "q"], sources={"q": "z"}, broker=broker))
        if not embedded:
            shutil.copytree(site.out / "broker", folder, dirs_exist_ok=True)
            config = DEPLOYED.read_text().replace("/etc/mosquitto/pqm", str(folder))
            config = config.replace("listener 8883", f"listener {port} 127.0.0.1")
            stack.enter_context(Mosquitto(port, config=config))
        controller = site.controller()
        yield SimpleNamespace(
            controller=controller,
            honest=site.source("a"),
            hostile=site.source("z"),
            port=port,
            tls=ssl.create_default_context(cafile=folder / "ca.pem"),
            intervals=iter(range(1000)),
        )
        controller.stop()


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    with running(tmp_path_factory.mktemp("embedded"), embedded=True) as lab:
        yield lab


@pytest.fixture(scope="module")
def mosquitto(tmp_path_factory):
    with running(tmp_path_factory.mktemp("mosquitto"), embedded=False) as lab:
        yield lab


@pytest.fixture(params=["embedded", "mosquitto"])
def lab(request):
    return request.getfixturevalue(request.param)


def field(text):
    data = text.encode() if isinstance(text, str) else text
    return struct.pack(">H", len(data)) + data


def packet(kind, body, claimed=None):
    length, head = claimed or len(body), bytes([kind])
    while length >= 128:
        length, head = length >> 7, head + bytes([length & 127 | 128])
    return head + bytes([length]) + body


def connection(lab):
    plain = socket.create_connection(("127.0.0.1", lab.port), timeout=30)
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return lab.tls.wrap_socket(plain, server_hostname="127.0.0.1")


def connected(lab, login, name="raw", will=None, keep_alive=0):
    """A bare client, and the broker's answer to its login."""
    client = connection(lab)
    flags = 0x02 | (0xC0 if login else 0) | (0x04 if will else 0)
    fields = b"".join(map(field, (name, *(will or ()), *(login or ()))))
    body = field("MQTT") + struct.pack(">BBH", 4, flags, keep_alive) + fields
    client.sendall(packet(CONNECT, body))
    return client, client.recv(4)


def as_hostile(lab, **options):
    client, answer = connected(lab, ("z", lab.hostile.keys.password), **options)
    assert answer == ACCEPTED
    return client


def hung_up(client):
    with client, contextlib.suppress(ConnectionError, ssl.SSLError):
        assert client.recv(1) == b""
    return True


def honest_report_is_judged(lab):
    interval = next(lab.intervals)
    lab.honest.deliver(lab.honest.report(TRAFFIC, "p", interval))
    return lab.controller.wait("verdict", path="p", interval=interval)["verdict"] == "ok"


def refused(lab, reason):
    return lab.controller.metric("pqm_reports_refused_total", reason=reason)


@pytest.mark.parametrize("login", [None, ("a", "guess"), ("nobody", ""), ("controller", "")])
def test_nobody_gets_in_without_a_password(lab, login):
    client, answer = connected(lab, login)
    assert answer == b"\x20\x02\0\x05"
    assert hung_up(client)


def test_a_node_cannot_speak_or_listen_for_another(lab):
    topic = mqtt.report_topic(lab.honest.specs["p"])
    _, stolen = lab.honest.report(TRAFFIC, "p", 5000)
    as_hostile(lab, will=(topic, stolen[:200]), name="dying").close()
    with as_hostile(lab) as client:
        for wanted in "#", "pqm/v1/reports/+/+", mqtt.readable("a"):
            client.sendall(packet(SUBSCRIBE, b"\0\1" + field(wanted) + b"\0"))
            assert client.recv(5)[0] == 0x90
        client.sendall(packet(PUBLISH, field(topic) + stolen) + PING)
        assert client.recv(2) == PONG
        assert honest_report_is_judged(lab)
        client.sendall(PING)
        assert client.recv(2) == PONG  # and no report or receipt before it
    assert not lab.controller.events("verdict", interval=5000)
    assert not [line for line in lab.controller.events("refused") if ": p: " in line["text"]]


def test_an_oversize_packet_is_refused_by_its_header(lab):
    client = as_hostile(lab)
    client.sendall(packet(PUBLISH, b"", claimed=200 << 20))
    assert hung_up(client)
    assert honest_report_is_judged(lab)


def test_a_flood_is_counted_by_reason_and_starves_no_report(mosquitto):
    lab, rounds = mosquitto, 500
    lab.hostile.deliver(real := lab.hostile.report(TRAFFIC, "q", 0))
    topic, data = mqtt.report_topic(lab.hostile.specs["q"]), real[1]
    flood = [(topic, data), (topic, data[:-1] + bytes([data[-1] ^ 1])), (topic, os.urandom(50))]
    flood += [("pqm/v1/reports/z/0", data)]
    volley = b"".join(packet(PUBLISH, field(where) + what) for where, what in flood)
    with as_hostile(lab) as client:
        client.sendall(packet(PUBLISH, field(topic) + data + bytes(1 << 20)))
        for interval in range(1, 6):
            client.sendall(volley * (rounds // 5))
            lab.hostile.publish(*lab.hostile.report(TRAFFIC, "q", interval))  # each only once
        client.sendall(PING)
        assert client.recv(2) == PONG
        lab.controller.wait("verdict", 6, path="q")
        wait_for(lambda: refused(lab, "unknown-path") == rounds, lab.controller.story)
    counts = [refused(lab, reason) for reason in ("forged", "malformed", "oversize")]
    assert counts == [rounds, rounds, 1]
    assert lab.controller.metric("pqm_reports_duplicate_total") >= rounds
    assert [line["interval"] for line in lab.controller.events("verdict", path="q")] == [*range(6)]
    assert len(lab.controller.events("refused")) < 20


def test_the_embedded_broker_slows_a_flood_down(embedded):
    topic = mqtt.report_topic(embedded.hostile.specs["q"])
    with as_hostile(embedded) as client:
        client.sendall(packet(PUBLISH, field(topic)) * 2000)
        embedded.controller.wait("refused", reason="malformed")
        assert honest_report_is_judged(embedded)
        assert refused(embedded, "malformed") < 2000
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def test_naming_a_session_does_not_end_it(embedded):
    with as_hostile(embedded, name="same") as first:
        assert hung_up(connected(embedded, ("z", "guess"), name="same")[0])
        first.sendall(PING)
        assert first.recv(2) == PONG


def test_the_keep_alive_is_enforced(embedded):
    assert hung_up(as_hostile(embedded, keep_alive=1))


@pytest.mark.parametrize(
    "data",
    [
        packet(PUBLISH | 4, field("pqm/v1/reports/z/0") + b"\0\1"),
        packet(PUBLISH, b"\xff\xff"),
        packet(0xC0, PING * 100),
        packet(CONNECT, b""),
        b"\x30\xff\xff\xff\xff\xff",
    ],
    ids=["QoS 2", "topic past the end", "packets in a ping", "second CONNECT", "endless length"],
)
def test_a_client_that_breaks_the_protocol_is_dropped(embedded, data):
    client = as_hostile(embedded)
    client.sendall(data)
    assert hung_up(client)


def test_damaged_packets_do_the_embedded_broker_no_harm(embedded):
    rng, own = random.Random(1), field(mqtt.readable("z"))
    login = field("MQTT") + b"\4\xc6\0\0" + field("x") * 5
    samples = [
        packet(PUBLISH | 2, field("pqm/v1/reports/z/0") + b"\0\1data"),
        packet(SUBSCRIBE, b"\0\1" + own + b"\1"),
        packet(0xA2, b"\0\1" + own),
        packet(0x40, b"\0\1"),
    ]

    def damaged(data):
        data = bytearray(data)
        data[rng.randrange(len(data))] = rng.choice([0, 1, 3, 0x23, 0xFF, rng.randrange(256)])
        return data

    for _ in range(40):
        with as_hostile(embedded) as client, contextlib.suppress(OSError):
            client.sendall(damaged(rng.choice(samples)) + damaged(rng.choice(samples)))
        with connection(embedded) as client:
            client.sendall(damaged(packet(CONNECT, login)))
    assert honest_report_is_judged(embedded)
    assert not embedded.controller.strays


def test_idle_connections_cannot_lock_a_source_out(embedded):
    address = "127.0.0.1", embedded.port
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(300)]
        assert hung_up(idle[0])
        idle[-1].sendall(b"GET / HTTP/1.0\r\n\r\n")
        embedded.controller.wait("refused", reason="broker-tls")
        as_hostile(embedded).close()
        assert honest_report_is_judged(embedded)


def test_a_broker_with_an_unknown_certificate_is_not_trusted(tmp_path):
    (other := tmp_path / "other").mkdir()
    for folder in tmp_path, other:
        make_certificates(folder)
    with (
        Mosquitto(certificates=other) as broker,
        Site(tmp_path, broker={"url": broker.url, "ca": "ca.pem"}) as site,
    ):
        controller = site.controller(wait=False)
        assert "certificate verify failed" in controller.wait("broker", connected=False)["text"]
        assert controller.get("/healthz").status_code == 503
        controller.stop()
