"""Real sealed reports without agents: made-up packets through the parser, sketches and onion."""

import struct
import time
from dataclasses import replace

import numpy as np

from pqm.packets.frames import Frames, LinkType
from pqm.packets.identity import Parser, Rules
from pqm.protocol.onion import seal_layer
from pqm.protocol.recording import IntervalSketcher
from pqm.protocol.report import seal_report
from pqm.protocol.status import seal_status
from pqm.protocol.totals import Totals

_LINK_LAG, _JITTER = 2_000_000, 100_000  # nanoseconds


class Traffic:
    """One interval's UDP packets: packet n belongs to flow n mod `flows`, from port 20000 on."""

    def __init__(self, packets=2000, flows=40):
        ip = struct.pack(">BBHHHBBH8B", 0x45, 0, 32, 0, 0, 64, 17, 0, 10, 1, 0, 1, 10, 200, 0, 1)
        frames = [
            ip + struct.pack(">HHHHI", 20000 + n % flows, 443, 12, 0, n) for n in range(packets)
        ]
        self.packets, self.flows = packets, flows
        self.batch = next(Parser(Rules()).parse(Frames.of(frames, LinkType.RAW)))
        assert len(self.batch) == packets

    def report(self, spec, keys, interval, *, run=1, lossy_link=None, idle=False, ended=None):
        """`lossy_link` n, from point n to n + 1, drops all of the first twentieth of the flows."""
        recordings = []
        for hop in range(len(spec.points)):
            sketcher = IntervalSketcher(spec, keys, hop, run, interval)
            sketcher.add(self.batch, self._passing(hop, lossy_link) & (not idle))
            recordings.append(sketcher.finish())
        return _sealed(spec, keys, recordings, ended)

    def messages(self, spec, keys, interval, *, lossy_link=None, ended=None):
        """By hop, the report and statuses that agents send: with margins, totals and timed packets.

        The totals are those of a path whose earlier intervals were all like this one.
        """
        length, rng = round(spec.interval * 1e9), np.random.default_rng(interval)
        times = interval * length + np.arange(self.packets) * (length // self.packets)
        margins = np.arange(self.packets) < self.packets * 4 * spec.margin / spec.interval
        recordings = []
        for hop in range(len(spec.points)):
            self.batch.records["time"] = times
            passing = self._passing(hop, lossy_link)
            sketcher = IntervalSketcher(spec, keys, hop, 1, interval).time_packets()
            sketcher.add(self.batch, passing)
            sketcher.add(self.batch, passing & margins, margin=True)
            cut = (interval + 1) * length + hop * _LINK_LAG
            totals = Totals(hop, (interval + 1) * int(passing.sum()), cut)
            recordings.append(replace(sketcher.finish(), totals=totals))
            times = times + _LINK_LAG + rng.integers(0, _JITTER, self.packets)
        statuses = [
            seal_status(spec, keys, hop, each) for hop, each in enumerate(recordings) if hop
        ]
        return [_sealed(spec, keys, recordings, ended), *statuses]

    def _passing(self, hop, lossy_link):
        spared = np.arange(self.packets) % self.flows >= self.flows // 20
        return spared | (lossy_link is None or hop <= lossy_link)


def _sealed(spec, keys, recordings, ended):
    onion = b""
    for hop in reversed(range(1, len(spec.points))):
        onion = seal_layer(spec, keys, hop, recordings[hop], onion)
    return seal_report(spec, keys, recordings[0], onion, ended or time.time())
