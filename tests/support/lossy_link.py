"""One link's black-hole detection, on made-up packet records. Intervals last a second."""

import numpy as np

from pqm.findings.detector import Detector, LinkInterval
from pqm.findings.watch import PathWatch
from pqm.flows.meter import FlowMeter
from pqm.flows.sizes import LargestPackets, SizeCounter
from pqm.packets.records import RECORD
from pqm.sketch import _counters


def packets(times, dst=1, sport=40_000, dport=443, size=200, proto=17, ttl=60):
    """From 10.0.0.1 to the address that is `dst` above 10.1.0.0."""
    rows = np.zeros(len(times), RECORD)
    rows["time"] = np.asarray(times) * 1e9
    octets = rows.view(np.uint8).reshape(-1, RECORD.itemsize)
    octets[:, :4], octets[:, 16:18] = (10, 0, 0, 1), (10, 1)
    octets[:, 18], octets[:, 19] = np.divmod(dst, 256)
    rows["sport"], rows["dport"], rows["length"], rows["ttl"] = sport, dport, size, ttl
    rows["proto"], rows["version"], rows["ip_flags"] = proto, 4, 2
    return named(rows)


def named(rows):
    flow = np.zeros(len(rows), np.uint64)
    for word in rows.view("<u8").reshape(len(rows), RECORD.itemsize // 8)[:, :5].T:
        flow = (flow ^ word) * np.uint64(0xD6E8FEB86659FD93)
        flow ^= flow >> np.uint64(32)
    rows["flow"] = flow
    return rows


def background(random, seconds, rate=1000, flows=50, size=200):
    count = seconds * rate
    ports, hosts = random.integers(flows, size=count) + 1024, 1
    return packets(random.uniform(0, seconds, count), hosts, ports, size=size)


def one_packet_flows(random, seconds, rate, **fields):
    count = seconds * rate
    fields = {"dst": random.integers(1, 5, count), "dport": 53} | fields
    ports = random.integers(1024, 65536, count)
    return packets(random.uniform(0, seconds, count), sport=ports, **fields)


def watch(random, passing, dropped=(), loss=0.0, jitter=0.0, translate=None):
    """What is found in each interval. `loss` and `jitter` befall the `passing` packets."""
    arrived = np.concatenate(passing)
    sent = np.concatenate([arrived, *dropped])
    sent = sent[np.argsort(sent["time"])]
    arrived = arrived[random.random(len(arrived)) >= loss]
    left = arrived["time"] // 10**9
    came = (arrived["time"] + random.uniform(-jitter, jitter, len(arrived)) * 1e9) // 10**9
    arrived = translate(arrived) if translate else arrived
    source, detector, found = PathWatch(1, nat=bool(translate)), Detector(1), []
    numbers = sent["time"] // 10**9
    for number in range(int(numbers[-1]) + 1):
        ends = sent[numbers == number], arrived[came == number]
        meters, sizes = [FlowMeter(200, number, True) for _ in ends], [SizeCounter() for _ in ends]
        largest = LargestPackets()
        for rows, meter, counter, cells in zip(
            ends, meters, sizes, (largest.cells, None), strict=True
        ):
            meter.add(rows)
            keyed = [(rows["flow"], None, None, None, 0)]
            _counters.count(keyed, None, None, rows, counter.counts, cells)
        sizes = [counter.sizes() for counter in sizes]
        tables = [meter.summary().table for meter in meters]
        (suspects,) = source.observe(number, meters[0].flows(), largest, tables, sizes)
        slack = int(((left == number) != (came == number)).sum())
        counts = len(ends[0]), len(ends[0]) - len(ends[1]), slack
        found.append(detector.judge(LinkInterval(number, number + 1, *counts, *sizes), suspects))
    return found
