"""The agent beside tcpdump on a veth, at the highest rate that one sender reaches. Needs root."""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.table import Row, is_quick, print_table
from tests.support.routers import Lab
from tests.support.services import wait_for

FLOWS, HEADERS, UDP_SEGMENT = 1024, 42, 103


@dataclass(frozen=True)
class Run:
    sent: int
    seconds: float
    drops: int
    cpu: float

    @property
    def cost(self) -> float:
        return self.cpu / (self.sent - self.drops)

    def __str__(self) -> str:
        return f"{self.cost * 1e9:.0f} ns at {self.sent / self.seconds / 1e6:.2f} M packets/s"


def _flood(lab: Lab, size: int, seconds: float) -> int:
    """One system call for many frames, which the kernel cuts apart in front of the veth."""
    payload = size - HEADERS
    frames = min(64, 65_000 // payload)
    data, sent, end = os.urandom(frames * payload), 0, time.monotonic() + seconds
    with lab.net["a"].socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.SOL_UDP, UDP_SEGMENT, payload)
        while time.monotonic() < end:
            for port in range(20_000, 20_000 + FLOWS):
                sent += sender.sendto(data, ("10.0.2.2", port)) // payload
    return sent


def cpu_seconds(pid: int) -> float:
    return time.clock_gettime(~pid << 3 | 2)  # the id that clock_getcpuclockid(3) would give


def _measure(lab: Lab, pid: int, size: int, seconds: float) -> tuple[int, float, float]:
    before = cpu_seconds(pid)
    start = time.monotonic()
    sent = _flood(lab, size, seconds)
    seconds = time.monotonic() - start
    time.sleep(0.3)  # for what is still in the ring
    return sent, seconds, cpu_seconds(pid) - before


def _datagrams_taken(lab: Lab) -> int:
    return int(re.search(r"Udp: (\d+)", lab.net["b"].run("cat", "/proc/net/snmp"))[1])


def _agent(lab: Lab, size: int, seconds: float) -> Run:
    source, agent = lab.agents["a"], lab.agents["b"]
    for each in (agent, source):
        before = _datagrams_taken(lab)
        with each.saying("ready"):
            each.start()
    wait_for(lambda: _datagrams_taken(lab) > before, "the first marker")
    sent, seconds, cpu = _measure(lab, agent.process.pid, size, seconds)
    drops = int(agent.metric("ring_drops_total"))
    wait_for(lambda: agent.metric("packets_total") + drops >= sent, "every packet in a sketch")
    for each in (agent, source):
        each.stop(signal.SIGTERM)
    return Run(sent, seconds, drops, cpu)


def _tcpdump(lab: Lab, size: int, seconds: float) -> Run:
    command = ["tcpdump", "-i", "in", "-p", "-B", "32768", "-w", "/dev/null"]
    with lab.net["b"].entered():
        peer = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    lab.callback(peer.kill)
    peer.stderr.readline()
    sent, seconds, cpu = _measure(lab, peer.pid, size, seconds)
    peer.terminate()
    drops = re.search(r"(\d+) packets? dropped by kernel", peer.communicate()[1])[1]
    return Run(sent, seconds, int(drops), cpu)


def _rows(lab: Lab, size: int, seconds: float, rounds: int) -> list[Row]:
    pairs = [(_agent(lab, size, seconds), _tcpdump(lab, size, seconds)) for _ in range(rounds)]
    ours, peer = sorted(pairs, key=lambda pair: pair[0].cost / pair[1].cost)[rounds // 2]
    drops = [sum(run.drops for run in runs) for runs in zip(*pairs, strict=True)]
    what, ratio = f"Live on a veth, {size:,}-byte frames", ours.cost / peer.cost
    cpu = (f"{ours} ({ratio:.2f}×)", f"tcpdump: {peer}", "at most 1.25×", ratio <= 1.25)
    lost = (f"{drops[0]:,}", f"tcpdump: {drops[1]:,}", "no more", drops[0] <= drops[1])
    return [(f"{what}: CPU a packet", *cpu), (f"{what}: ring drops", *lost)]


def main() -> None:
    seconds, rounds = (2.1, 1) if is_quick(__doc__) else (10.5, 3)
    if os.geteuid():
        sys.exit("This benchmark needs root, for network namespaces.")
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        # The source only sends markers here: it watches an idle interface.
        points = [{"node": "a", "out": "lo"}, {"node": "b", "in": "in"}]
        interval = seconds / 1.05  # so that each run pays for one cut, with the default margins
        lab.describe(path={"points": points}, interval=interval, margin=interval / 40)
        lab.net["a"].run("ethtool", "-K", "out", "tx-udp-segmentation", "off")
        lab.drop("b", "udp dport >= 20000", hook="prerouting")
        print_table([row for size in (64, 1500) for row in _rows(lab, size, seconds, rounds)])


if __name__ == "__main__":
    main()
