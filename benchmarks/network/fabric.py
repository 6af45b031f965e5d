"""Four leaves and two spines on Linux routers: a long healthy run, and then two faults."""

import random
import socket
import time
from collections import Counter
from collections.abc import Iterator
from itertools import count, cycle, islice

from benchmarks.table import Row
from sim.flows import DATA_PORT, Addresses
from sim.lab.fabric import Fabric
from sim.loopback import Loopback
from sim.monitor import Monitor
from sim.scenarios.faults import parse_fault
from sim.scenarios.network import Demand, Detour, NetworkFault, NetworkScenario
from sim.supervisor import Supervisor

LEAVES, SPINES = [f"leaf{n}" for n in range(1, 5)], ["spine1", "spine2"]
NAT = """table ip nat { chain out { type nat hook postrouting priority 100;
oifname != "lan" ip saddr 198.19.0.0/16 snat to %s; }; }\n"""
OFFLOADS = {"spine1": "gro on", "spine2": "tso off gso off", "leaf3": "gro on tso off"}


class MixedFabric(Fabric):
    def _configure(self) -> None:
        super()._configure()
        self.routers["leaf1"].nft(NAT % self.loopback("leaf1"))
        for name, settings in OFFLOADS.items():
            for interface in ("eth0", "eth1"):
                self.routers[name].run("ethtool", "-K", interface, *settings.split())

    def send_the_rest(self) -> None:
        """UDP over IPv6, UDP to each router, and packets whose TTL runs out on the way."""
        host, ends, stack = self.hosts["leaf2"], Addresses(1), self._supervisor.stack
        families = socket.AF_INET6, socket.AF_INET, socket.AF_INET
        six, four, brief = (
            stack.enter_context(host.socket(f, socket.SOCK_DGRAM)) for f in families
        )
        for opened, version in ((six, 6), (four, 4), (brief, 4)):
            opened.bind((ends.sender(version), 0))
        for number, router in zip(count(), cycle(self.routers)):
            if self._supervisor.stopping.wait(0.02):
                return
            for port in range(4):
                six.sendto(number.to_bytes(8), (ends.receiver(6), DATA_PORT + port))
            four.sendto(number.to_bytes(8), (self.loopback(router), 9))
            brief.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 1 + number % 3)
            brief.sendto(number.to_bytes(8), (ends.receiver(4), 33434))


def fabric(quick: bool) -> Iterator[Row]:
    links = tuple((leaf, spine) for leaf in LEAVES for spine in SPINES)
    pairs = (("leaf1", "leaf3"), ("leaf2", "leaf4"), ("leaf4", "leaf1"), ("leaf3", "leaf2"))
    demands = tuple(Demand(*pair, 100, 1500) for pair in pairs)
    in_spine, on_wire = (
        NetworkFault(parse_fault(f), to)
        for f, to in (("drop@spine1:2%", ""), ("drop@spine2:2%", "leaf3"))
    )
    network, intervals = NetworkScenario(links, demands, (in_spine, on_wire)), 20 if quick else 300
    chance, verdicts, events = random.Random(1), Counter[str](), Counter[str]()
    with Supervisor() as supervisor:
        broker = Loopback(supervisor).free_tcp_address()
        lab, monitor = (
            MixedFabric(supervisor, network, 1, 1, broker),
            Monitor(supervisor, broker, None),
        )
        supervisor.thread("other traffic", lab.send_the_rest)
        lab.layout.nodes["leaf1"]["nat"] = True
        monitor.start(lab.layout, {"interval": 1})
        next(each for each in monitor.verdicts() if each["verdict"] == "ok")
        change = 0.0
        while verdicts.total() < intervals:
            if time.monotonic() > change:
                change = time.monotonic() + chance.uniform(2, 5)
                lab.apply([Detour(chance.choice(links))] * (events["changes"] % 3 > 0))
                events["changes"] += 1
            if event := monitor.next_event(0.1):
                events[event.get("change") or event["event"]] += 1
                verdicts.update([event["verdict"]] if "verdict" in event else [])
                if event.get("verdict", "ok") != "ok":
                    print(event["text"], flush=True)
        moves = f"{events['changes']} route changes, {events['reroute']} reroute events"
        yield (
            f"Incidents in {intervals} intervals ({moves})",
            str(events["opened"]),
            "",
            "0",
            not events["opened"],
        )
        share = verdicts["inconclusive"] / intervals
        yield "Inconclusive intervals", f"{share:.1%}", "", "at most 1%", share <= 0.01
        for fault, place in ((in_spine, {"spine1"}), (on_wire, {"spine2:eth2 → leaf3:eth1"})):
            lab.apply([])
            time.sleep(4)
            lab.apply([fault])
            began, taken, found = time.time(), 0, set()
            for verdict in islice((v for v in monitor.verdicts() if v["ended"] > began), 10):
                taken += 1
                if found := {
                    e["name"]
                    for e in verdict["links"] + verdict["nodes"]
                    if e["status"] == "faulty"
                }:
                    break
            figure = f"{', '.join(found) or 'nothing'} in interval {taken}"
            yield f"Named after {fault}", figure, "", "within 3", found == place and taken <= 3
