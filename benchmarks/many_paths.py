"""What an agent pays for many paths on one interface, with traffic and without. Needs root."""

import math
import os
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from benchmarks.live_capture import UDP_SEGMENT, cpu_seconds
from benchmarks.table import Row, is_quick, print_table
from tests.support.routers import Lab
from tests.support.services import wait_for

PATHS, RATE = 50, 500_000
_PAYLOAD, _BURST, _PORTS = 22, 50, 20  # bytes of a 64-byte frame, frames a call, flows a path


@contextmanager
def _running(paths: int, interval: float = 1) -> Iterator[Lab]:
    """The paths share 198.18.0.0/16 out among them. Its packets end at the middle router."""
    prefixes = [f"198.18.{n}.0/24" for n in range(paths)] if paths > 1 else ["198.18.0.0/16"]
    first, *others = ({"name": f"p{n}", "dst": prefix} for n, prefix in enumerate(prefixes))
    times = {"interval": interval, "margin": interval / 40, "hop_timeout": 1}
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        lab.describe(path=first, more_paths=others, **times)
        lab.net["a"].ip("route add 198.18.0.0/16 via 10.0.1.2")
        lab.net["a"].run("ethtool", "-K", "out", "tx-udp-segmentation", "off")
        lab.drop("b", "ip daddr 198.18.0.0/16", hook="prerouting")
        lab.start(traffic=False)
        source = lab.agents["a"]
        wanted = paths * math.ceil(3 / interval)
        wait_for(lambda: source.metric("intervals_total") >= wanted, "the first intervals")
        yield lab


def _send(lab: Lab, seconds: float) -> int:
    """At RATE, or as near as one core gets. The kernel cuts each call's bytes into frames."""
    targets = [(f"198.18.{n}.1", 20_000 + port) for port in range(_PORTS) for n in range(PATHS)]
    data, sent, start = os.urandom(_BURST * _PAYLOAD), 0, time.monotonic()
    with lab.net["a"].socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.SOL_UDP, UDP_SEGMENT, _PAYLOAD)
        while (elapsed := time.monotonic() - start) < seconds:
            if sent > RATE * elapsed:
                time.sleep(0.001)
            else:
                sender.sendto(data, targets[sent // _BURST % len(targets)])
                sent += _BURST
    return sent


def _share_of_a_core(lab: Lab, node: str, seconds: float, busy: bool) -> tuple[float, float]:
    """That, and the packets sent in a second."""
    pid = lab.agents[node].process.pid
    before = cpu_seconds(pid)
    sent = _send(lab, seconds) if busy else time.sleep(seconds) or 0
    used = cpu_seconds(pid) - before
    if drops := lab.agents[node].metric("ring_drops_total"):
        raise AssertionError(f"the agent's ring lost {drops:,.0f} frames")
    return used / seconds, sent / seconds


def _rows(interval: float, seconds: float, rounds: int) -> Iterator[Row]:
    def measure(lab: Lab, node: str, busy: bool) -> tuple[float, float]:
        runs = [_share_of_a_core(lab, node, seconds, busy) for _ in range(rounds)]
        return median(share for share, _ in runs), median(rate for _, rate in runs)

    with _running(PATHS, interval) as lab:
        idle, _ = measure(lab, "a", busy=False)
        many, rate = measure(lab, "b", busy=True)
    with _running(1, interval) as lab:
        one, _ = measure(lab, "b", busy=True)
    yield (
        f"An idle source of {PATHS} paths, at {interval:g} s",
        f"{idle:.1%} of a core",
        "",
        "5%",
        idle <= 0.05,
    )
    yield (
        f"A middle point of them, with {rate:,.0f} packets a second over all",
        f"{many:.1%} of a core: {many / one:.1f}×",
        f"one path with all of it: {one:.1%}",
        "at most 1.5×",
        many <= 1.5 * one,
    )


def main() -> None:
    seconds, rounds = (3, 1) if is_quick(__doc__) else (10, 3)
    if os.geteuid():
        sys.exit("This benchmark needs root, for network namespaces.")
    print_table([*_rows(1, seconds, rounds), *_rows(10, 10, rounds)])


if __name__ == "__main__":
    main()
