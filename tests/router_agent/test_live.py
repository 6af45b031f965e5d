"""Whole agents on real interfaces. On a healthy path their counts agree."""

import os
import pwd
import re
import socket
import struct
from pathlib import Path

import pytest

from tests.support import needs
from tests.support.services import wait_for

UDP_SEGMENT = 103


def assert_exact(lab, path="main"):
    lab.wait(path=path)
    for verdict in lab.wait(count=3, path=path, after=lab.wait(path=path, after=0)[0]["ended"]):
        assert verdict["points"][0]["packets"] > 0
        assert {(link["missing"], link["unexpected"]) for link in verdict["links"]} == {(0, 0)}
    lab.assert_no_alarm()


def send_offloaded(lab):
    streams, routes = [lab.tcp(4), lab.tcp(6)], [lab.udp(4), lab.udp(6)]
    segments = [(socket.SOL_UDP, UDP_SEGMENT, struct.pack("H", 1000))]

    def step(_):
        for (client, server), (sender, sink) in zip(streams, routes, strict=True):
            client.sendall(os.urandom(30_000))
            server.recv(30_000, socket.MSG_WAITALL)
            sender.sendmsg([os.urandom(8500)], segments, 0, sink)
            sender.sendto(os.urandom(4000), sink)

    lab.repeat(step)


@pytest.mark.parametrize("workers", [1, 3])
def test_offloads_at_some_hops_and_any_number_of_workers_change_nothing(lab, workers):
    ethtool = needs.program("ethtool")
    lab.net["b"].run(ethtool, "-K", "out", "tso", "off", "gso", "off", "tx", "off")
    lab.net["c"].run(ethtool, "-K", "in", "gro", "on", "rx-udp-gro-forwarding", "on")
    lab.describe(workers=workers, nodes={"b": {"workers": min(workers, 2)}})
    send_offloaded(lab)
    lab.start()
    assert_exact(lab)


def test_a_path_of_headers_only_shares_its_interfaces_with_one_of_whole_packets(lab):
    ethtool = needs.program("ethtool")
    lab.net["b"].run(ethtool, "-K", "out", "tso", "off", "gso", "off", "tx", "off")
    lab.net["c"].run(ethtool, "-K", "in", "gro", "on", "rx-udp-gro-forwarding", "on")
    lab.describe(more_paths=[{"name": "headers", "payload": False}])
    send_offloaded(lab)
    lab.start()
    assert_exact(lab, "headers")
    assert_exact(lab)


def test_an_ipv6_path_with_a_tun_link_in_both_directions(lab):
    lab.connect_by_tun("b", "c")
    lab.describe(family=6, path={"reverse": True})
    client, server = lab.tcp(6)
    lab.repeat(lambda _: (client.sendall(os.urandom(20_000)), server.recv(1 << 20)))
    lab.start()
    assert_exact(lab)
    assert_exact(lab, "main-reverse")


def test_a_path_cut_by_the_clock_needs_no_marker_on_the_wire_and_still_finds_loss(lab):
    lab.describe(cut="clock", workers=2, hop_timeout=0.6)
    lab.drop("a", "udp dport 7470 @th,96,8 1", hook="output")
    lab.start()
    assert_exact(lab)
    lab.drop("b", "udp dport != 7470 numgen inc mod 10 == 0")
    assert {tuple(each["link"]) for each in lab.wait("faulty", count=2)} == {("b", "c")}


def test_a_source_may_capture_arriving_traffic_and_needs_only_cap_net_raw(lab):
    points = [{"node": "b", "in": "in", "direction": "arriving"}, {"node": "c", "in": "in"}]
    lab.describe(more_paths=[{"name": "inner", "points": points}], user="root")
    setpriv = needs.program("setpriv", "util-linux")
    lab.agents["b"].wrapper = [setpriv, "--bounding-set=-all,+net_raw"]
    lab.start()
    assert_exact(lab, "inner")
    assert "marker-unseen" not in lab.story()


def test_root_is_given_up_and_no_module_is_wanted_afterwards(lab):
    lab.describe(tls=True, workers=2)
    for agent in lab.agents.values():
        agent.environment = {"PYTHONPROFILEIMPORTTIME": "1"}
    lab.drop("b", "udp dport != 7470 numgen inc mod 10 == 0")
    lab.start()
    lab.wait("faulty")
    for agent in lab.agents.values():
        agent.reload()
        assert agent.metric("config_ok") == 1
        user = re.search(r"runs as (\S+)", agent.log())[1]
        assert "import time:" not in agent.log().partition("gave up root")[2]
        for task in Path(f"/proc/{agent.process.pid}/task").iterdir():
            try:
                status = dict(re.findall(r"(\w+):\s*(.*)", (task / "status").read_text()))
            except OSError:  # the thread that served the metrics
                continue
            assert set(status["Uid"].split()) == {str(pwd.getpwnam(user).pw_uid)} != {"0"}
            assert int(status["CapPrm"], 16) in (0, 1 << 13)

    pid = lab.agents["b"].process.pid
    (child,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    assert "CapPrm:\t0000000000000004" in Path(f"/proc/{child}/status").read_text()
    assert len(os.listdir(f"/proc/{child}/fd")) == 1
    lab.agents["b"].stop()
    wait_for(lambda: not os.path.exists(f"/proc/{child}/exe"), "the helper ends with its agent")


def test_the_lack_of_cap_net_raw_is_explained(lab):
    lab.describe(user="root")
    lab.agents["c"].wrapper = [needs.program("setpriv", "util-linux"), "--bounding-set=-all"]
    lab.agents["c"].start()
    assert lab.agents["c"].process.wait(60) == 2
    assert "needs CAP_NET_RAW: start the agent with sudo" in lab.agents["c"].log()
