"""The perf buffers, one for each CPU, into which the BPF program writes dropped packets."""

import mmap
import os
import struct
from collections.abc import Iterator

import numpy as np

from router_agent.drops.kernel import ebpf
from router_agent.drops.kernel.btf import Unavailable

BUFFER_BYTES = 512 << 10  # what any user may lock for each CPU, by kernel.perf_event_mlock_kb

_HEAD, _TAIL = 128, 129  # words of the first page
_RECORD, _SAMPLE = struct.Struct("I2xH4x"), 9  # kind and size, before what the program wrote


class Buffers:
    """Making them takes CAP_PERFMON, and may raise Unavailable."""

    def __init__(self) -> None:
        cpus = os.sysconf("SC_NPROCESSORS_CONF")
        self.table = ebpf.buffer_table(cpus)
        try:
            made = [ebpf.add_buffer(self.table, cpu, BUFFER_BYTES) for cpu in range(cpus)]
        except Unavailable:
            os.close(self.table)
            raise
        self._buffers = [(each, np.frombuffer(each, np.uint64)) for each in made if each]

    def read(self) -> Iterator[bytes]:
        for memory, words in self._buffers:
            head, tail = int(words[_HEAD]), int(words[_TAIL])
            if head == tail:
                continue
            start = mmap.PAGESIZE + tail % BUFFER_BYTES
            data = memory[start : start + head - tail]
            data += memory[mmap.PAGESIZE : mmap.PAGESIZE + head - tail - len(data)]
            words[_TAIL], at = head, 0
            while at < len(data):
                kind, size = _RECORD.unpack_from(data, at)
                if kind == _SAMPLE:
                    yield data[at + _RECORD.size : at + size]
                at += size

    def close(self) -> None:
        os.close(self.table)
        self._buffers = []
