"""The table of translations, kept from a real kernel's connection tracking."""

import contextlib
import re
import socket
from ipaddress import ip_address
from pathlib import Path

import pytest

from router_agent.system import connections as module
from router_agent.system import conntrack, privileges
from router_agent.system.connections import Connections
from tests.support.drops import FAR, Router
from tests.support.services import wait_for

OUTSIDE = {4: "10.0.2.1", 6: "fd00:2::1"}


@pytest.fixture
def router():
    with Router() as made:
        made.rule(
            "udp dport != 53 masquerade fully-random; icmp type echo-request masquerade",
            "postrouting",
            "nat",
        )
        yield made


def follow(router):
    with router.net.entered():
        return router.enter_context(contextlib.closing(Connections.follow()))


def flush(router):
    with router.net.socket(socket.AF_NETLINK, socket.SOCK_RAW, 12) as kernel:
        kernel.send(bytes([20, 0, 0, 0, 2, 1, 1, 0]) + bytes(12))


def ports(connections):
    return sorted(original.dport for original in connections._known)


@pytest.mark.parametrize("version", [4, 6])
def test_events_tell_of_translated_connections_only(router, version):
    with router.net.entered():
        events = router.enter_context(contextlib.closing(conntrack.Events()))
    router.send(1, version, port=53)
    with pytest.raises(BlockingIOError):  # the kernel kept it out
        events._socket.recv(1)
    router.send(1, version)
    flush(router)
    ((began, (original, reply)), (ended, same)), whole = events.read()
    assert (began, ended, whole, same) == (True, False, True, (original, reply))
    assert (original.dport, reply.dst) == (5000, ip_address(OUTSIDE[version]).packed)


def test_a_pings_id_stands_for_its_source_port(router):
    connections = follow(router)
    with router.near.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP) as ping:
        ping.sendto(bytes([8, 0, 0xF7, 0xF8, 0, 7, 0, 0]), (FAR[4], 0))
    connections.update()
    assert [(each.sport, each.dport, each.proto) for each in connections._known] == [(7, 0, 1)]


def test_connections_from_before_the_start_are_known_and_end_without_an_event(router, monkeypatch):
    monkeypatch.setattr(module, "_USUAL_PAUSE", 0)
    router.send(1)
    connections = follow(router)
    assert connections.translations.active and ports(connections) == [5000]
    flush(router)
    router.send(1, port=5001)
    wait_for(lambda: connections.update() or ports(connections) == [5001], lambda: "it stayed")


def test_lost_events_are_admitted_and_made_up_for_by_a_helper_with_one_capability(
    router, monkeypatch
):
    monkeypatch.setattr(module, "_LEAST_PAUSE", 0)
    connections = follow(router)
    connections._events._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
    for port in range(5000, 5040):
        router.send(1, port=port)
    connections.update()
    assert not connections.translations.complete
    wait_for(lambda: connections.update() or connections.translations.complete, lambda: "never")
    assert ports(connections) == list(range(5000, 5040))
    status = Path(f"/proc/{connections._helper._child}/status").read_text()
    assert int(re.search(r"CapPrm:\s*(\w+)", status)[1], 16) == 1 << privileges.CAP_NET_ADMIN
