"""Real sealed reports without agents: made-up packets through the parser, sketches and onion."""

import struct
import time

import numpy as np

from pqm.packets.frames import Frames, LinkType
from pqm.packets.identity import Parser, Rules
from pqm.protocol.onion import seal_layer
from pqm.protocol.recording import IntervalSketcher
from pqm.protocol.report import seal_report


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
        sent = np.full(self.packets, not idle)
        spared = sent & (np.arange(self.packets) % self.flows >= self.flows // 20)
        recordings = []
        for hop in range(len(spec.points)):
            sketcher = IntervalSketcher(spec, keys, hop, run, interval)
            sketcher.add(self.batch, sent if lossy_link is None or hop <= lossy_link else spared)
            recordings.append(sketcher.finish())
        onion = b""
        for hop in reversed(range(1, len(spec.points))):
            onion = seal_layer(spec, keys, hop, recordings[hop], onion)
        return seal_report(spec, keys, recordings[0], onion, ended or time.time())
