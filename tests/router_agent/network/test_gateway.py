"""A whole agent on a real gateway."""

import itertools
import re
import socket
from pathlib import Path

from tests.support.gateway import SCANS, SERVER, WAN, Gateway


def test_policy_and_absent_hosts_are_no_fault_and_a_dead_forwarded_port_is(tmp_path):
    with Gateway(tmp_path, 0.5, expected_drops=[SCANS, "queue"]) as gateway:
        gateway.shape("rate 5mbit burst 16k latency 20ms", "in")
        gateway.download()
        gateway.scan()
        sweeper, hosts = gateway.socket(), itertools.cycle(range(10, 250))
        gateway.repeat(lambda: sweeper.sendto(b"", (f"10.0.2.{next(hosts)}", 161)), 0.01)
        gateway.verdicts(2)
        assert {each["verdict"] for each in gateway.verdicts(4)} == {"ok"}, gateway.story()
        for task in Path(f"/proc/{gateway.agent.process.pid}/task").iterdir():
            (kept,) = re.findall(r"CapPrm:\s*(\w+)", (task / "status").read_text())
            assert int(kept, 16) == 1 << 13  # CAP_NET_RAW

        gateway.net.ip(f"route add blackhole {SERVER} table 9", "rule add ipproto udp table 9")
        client = gateway.enter_context(gateway.far.socket(socket.AF_INET, socket.SOCK_DGRAM))
        numbers = itertools.count()

        def ask():  # more than wait in the shaper at a cut, or the flow could not be named
            for number in itertools.islice(numbers, 10):
                client.sendto(b"%d" % number, (WAN, 8080))

        gateway.repeat(ask, 0.01)
        last = gateway.verdicts(4)[-1]
        assert last["verdict"] == "faulty" and "no route" in last["reason"], gateway.story()
        flow = last["nodes"][0]["flows"][0]
        assert (flow["dst"], flow["dport"]) == (SERVER, 6000)
        assert len({each["incident"]["id"] for each in gateway.events("incident")}) == 1
