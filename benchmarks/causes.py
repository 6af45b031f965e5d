"""Drop causes against the kernel's own counters, and what counting a flood of drops costs.

One router between two hosts, in network namespaces. A veth pair forwards in the sender's own
system call, so the sender's CPU time holds the router's work. Needs root and nftables.
"""

import contextlib
import json
import os
import re
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from ipaddress import ip_network
from pathlib import Path
from statistics import mean, median

from benchmarks.table import Row, is_quick, print_table
from pqm.packets.identity import Parser, Rules
from pqm.protocol.drops import cause_of
from router_agent.capture import bpf
from router_agent.drops.base import DropWatch, Wanted
from router_agent.drops.feed import frames_of
from router_agent.drops.router import RouterDrops
from tests.support.drops import FAR, WATCHED, Router

_FIREWALL = "udp dport 5000 numgen random mod 100 < 3 counter drop"
_SHAPER = "rate 20mbit burst 8k latency 5ms"
_EVERY_PROTOCOL = socket.htons(3)
_BURST = 2000  # packets timed together


def _firewall(router: Router) -> int:
    return sum(map(int, re.findall(r"packets (\d+)", router.net.run("nft", "list", "ruleset"))))


def _queue(router: Router) -> int:
    return int(
        json.loads(router.net.run("tc", "-s", "-j", "qdisc", "show", "dev", "out"))[0]["drops"]
    )


def _ip_counter(name: str) -> Callable[[Router], int]:
    return lambda router: json.loads(router.net.run("nstat", "-azsj", name))["kernel"][name]


_KERNEL = {
    "filter": _firewall,
    "queue": _queue,
    "no-route": _ip_counter("IpExtInNoRoutes"),
    "mtu": _ip_counter("IpFragFails"),
    "ttl": _ip_counter("IpInHdrErrors"),
}


@contextlib.contextmanager
def _traced(router: Router, with_packets: bool = False) -> Iterator[RouterDrops]:
    with router.net.entered():
        drops = RouterDrops.load(with_packets)
    with contextlib.closing(drops):
        if not drops.tracer:
            raise SystemExit(f"drops are {drops}")
        yield drops


def _by_cause(router: Router, watch: DropWatch) -> Counter[str]:
    found: Counter[str] = Counter()
    for drop in router.take(watch).drops:
        found[cause_of(drop.reason)] += drop.packets
    return found


def accuracy(causes: tuple[str, ...], packets: int) -> Iterator[Row]:
    with Router() as router, _traced(router) as drops:
        router.net.ip("link set out mtu 1400")
        if "filter" in causes:
            router.rule(_FIREWALL)
        if "queue" in causes:
            router.shape(_SHAPER)
        watch, counted = router.watch(drops), Counter[str]()
        for _ in range(10):  # read as often as ten intervals would
            router.send(
                packets // 10,
                to="10.0.3.3" if "no-route" in causes else None,
                payload=bytes(1450 if "mtu" in causes else 500),
                ttl=1 if "ttl" in causes else 64,
            )
            counted += _by_cause(router, watch)
        for cause in causes:
            ours, theirs = counted[cause], _KERNEL[cause](router)
            what = f"`{cause}`" + (", with two causes at once" if len(causes) > 1 else "")
            yield what, f"{ours:,}", f"{theirs:,}", "within 2%", abs(ours - theirs) <= 0.02 * theirs


def _as_in_a_network(drops: RouterDrops) -> Callable[[], object]:
    """Asks for the dropped packets themselves, and gives the agent's work on them."""
    assert drops.tracer
    drops.tracer.watch(replace(WATCHED, wanted=Wanted.PACKETS))
    feed, parser = drops.feed, Parser(Rules(check_header=False))
    return lambda: feed and list(parser.parse(frames_of(feed.read()[0])))


def flood(paths: int, rounds: int, network: bool = False) -> Row:
    """Half the packets are dropped. Rounds with and without the program take turns."""
    with Router() as router:
        router.rule("udp dport 161 drop")
        sink = router.enter_context(router.far.socket(2, 2))  # or the far host would send ICMP
        sink.bind(("", 5000))
        sender, payload = router.socket(), bytes(18)
        if network:  # the first packet socket makes Linux clone packets, and a node has one
            capture = router.net.socket(socket.AF_PACKET, socket.SOCK_RAW, _EVERY_PROTOCOL)
            bpf.set_filter(router.enter_context(capture), bpf.other_interfaces(range(1, 100)))
        targets = [(FAR[4], 5000), (FAR[4], 161)] * (_BURST // 2)

        def cost(read: Callable[[], object] = list) -> float:
            def burst() -> float:
                start = time.thread_time()
                for target in targets:
                    sender.sendto(payload, target)
                read()
                return (time.thread_time() - start) / _BURST

            return (
                mean(burst() for _ in range(30)) if network else median(burst() for _ in range(15))
            )

        pairs = []
        for _ in range(rounds):
            bare = cost()
            with _traced(router, network) as drops:
                for n in range(paths - 1):
                    router.watch(drops, replace(WATCHED, dst=(ip_network(f"10.1.{n}.0/24"),)))
                router.watch(drops)
                if not drops.made:
                    pairs.append((bare, cost()))
                    continue
                with router.net.socket(socket.AF_PACKET, socket.SOCK_RAW, _EVERY_PROTOCOL) as made:
                    drops.made.attach(made)
                    read = _as_in_a_network(drops)
                    cost(read)  # until it has found that this is a flood
                    pairs.append((bare, cost(read)))
    bare, ratio = median(p[0] for p in pairs), median(p[1] / p[0] for p in pairs)
    what = f"CPU time a packet, with half of them dropped and {paths} watched"
    what += ", as a network's node" * network
    figures = (
        f"{bare * ratio * 1e9:,.0f} ns ({ratio - 1:+.1%})",
        f"{bare * 1e9:,.0f} ns without BPF",
    )
    return what, *figures, "under 10% more", ratio < 1.1


def memory(packets: int) -> Row:
    """The kernel's memory for the maps, and this process's own, before and after a flood."""

    def used() -> int:
        text = ""
        for descriptor in os.listdir("/proc/self/fdinfo"):
            with contextlib.suppress(OSError):
                text += Path("/proc/self/fdinfo", descriptor).read_text()
        own = re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())
        return sum(map(int, re.findall(r"memlock:\s*(\d+)", text))) + 1024 * int(own[0])

    with Router() as router, _traced(router) as drops:
        router.rule("meta l4proto udp drop", "prerouting")
        watch, sender = router.watch(drops), router.socket()
        _by_cause(router, watch)
        before = used()
        for n in range(packets):
            sender.sendto(b"", (f"10.0.{2 + n % 2}.{2 + n % 251}", 1 + n % 65521))
        counted, growth = _by_cause(router, watch)["filter"], used() - before
    what = f"Growth in memory over {counted:,} drops, each of another flow"
    return (
        what,
        f"{growth / 1024:,.0f} KiB",
        "",
        "under 1 MiB",
        growth < 1 << 20 and counted == packets,
    )


def main() -> None:
    scale = 1 if is_quick(__doc__) else 5
    cases = [*((cause,) for cause in _KERNEL), ("filter", "queue")]
    rows = [row for causes in cases for row in accuracy(causes, 10_000 * scale)]
    floods = [flood(1, 3 * scale), flood(20, 3 * scale), flood(1, 3 * scale, network=True)]
    print_table([*rows, *floods, memory(200_000 * scale)])


if __name__ == "__main__":
    main()
