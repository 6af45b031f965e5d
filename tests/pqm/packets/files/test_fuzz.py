"""Damaged captures give frames or a clear error. PQM_FUZZ_SECONDS lengthens the run."""

import os
import random
import struct
import subprocess
import sys
import time
from importlib import import_module
from itertools import count
from pathlib import Path

import pytest

from pqm.errors import InputError
from pqm.packets.files.reader import CaptureFile
from pqm.packets.files.stream import FrameStream
from tests.support import needs, pcapng

HERE = Path(__file__).parent
PACKETS = HERE.parents[3] / "pqm" / "packets"
SECONDS = float(os.environ.get("PQM_FUZZ_SECONDS", "0"))

PCAP = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 99, 1) + b"".join(
    struct.pack("<4I", 1, 2, size, 99) + bytes(size) for size in (0, 1, 20, 60, 7, 64)
)
PCAPNG = b"".join(
    pcapng.section(order)
    + pcapng.interface(snap=8, order=order)
    + pcapng.interface(options=pcapng.option(9, b"\x8a", order), order=order)
    + pcapng.packet(b"abcde", 2**63, 1, options=pcapng.option(2, bytes(4), order), order=order)
    + pcapng.simple_packet(b"12345678", 50, order)
    + pcapng.block(0xBAD, b"custom", order)
    + pcapng.old_packet(b"old", 7, order=order)
    + pcapng.statistics(3, order=order)
    for order in "<>"
)


def seeds():
    end = time.monotonic() + SECONDS
    for seed in count(1):
        yield seed
        if time.monotonic() >= end:
            return


@pytest.mark.timeout(SECONDS + 170)
def test_the_scanner_under_sanitizers(tmp_path):
    flags = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    includes = [f"-I{PACKETS / folder}" for folder in ("native", "files")]
    program = tmp_path / "harness"
    build = [needs.program("gcc"), *flags, *includes, HERE / "harness.c", "-o", program]
    subprocess.run(build, check=True)
    for name, capture in (("pcap", PCAP), ("pcapng", PCAPNG)):
        (tmp_path / name).write_bytes(capture)
    for seed in seeds():
        for name in ("pcap", "pcapng"):
            command = [program, tmp_path / name, str(seed), "200000"]
            result = subprocess.run(command, capture_output=True, text=True)
            assert (result.returncode, result.stderr) == (0, ""), (name, seed)
            assert int(result.stdout) > 50_000  # so the mutants are not all refused at once


@pytest.mark.timeout(SECONDS + 170)
def test_the_whole_decoder():
    for seed in seeds():
        dice, outcomes = random.Random(seed), set()
        for _ in range(2000):
            data = bytearray(dice.choice([PCAP, PCAPNG]))
            for _ in range(dice.randrange(1, 4)):
                data[dice.randrange(len(data))] = dice.choice([0, 1, 9, 14, dice.randrange(256)])
            try:
                for frames in FrameStream("mutant").feed(bytes(data)):
                    assert max(frames.index["offset"] + frames.index["captured"]) <= len(data)
                outcomes.add("read")
            except InputError as error:
                outcomes.add(str(error).partition(":")[0])
        assert outcomes == {"read", "mutant"}


@pytest.mark.timeout(SECONDS + 170)
def test_damaged_zstd_and_lz4(tmp_path):
    zstd = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    packed = [import_module(name).compress(PCAPNG) for name in (zstd, "lz4.frame")]
    for seed in seeds():
        dice, outcomes = random.Random(seed), set()
        for _ in range(300):
            data = bytearray(dice.choice(packed))
            data[dice.randrange(len(data))] = dice.randrange(256)
            (tmp_path / "f").write_bytes(
                data[: dice.choice([len(data), dice.randrange(len(data))])]
            )
            try:
                list(CaptureFile(tmp_path / "f", "mutant"))
                outcomes.add("read")
            except InputError as error:
                outcomes.add(str(error).partition(":")[0])
        assert outcomes == {"read", "mutant"}
