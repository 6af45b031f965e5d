"""Frames to sketch on one core, beside tcpdump and softflowd reading the same file."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.captures import write_capture
from benchmarks.table import Row, is_quick, print_table
from pqm.packets._parser import VECTORS
from pqm.packets.files.reader import CaptureFile
from pqm.packets.identity import Parser, Rules
from pqm.protocol.keys import PathKeys
from pqm.protocol.recording import IntervalSketcher
from pqm.protocol.spec import PathSpec

POINTS = ("hop0", "hop1", "hop2", "hop3", "hop4")


def sketch(file: Path, packets: int, hop: int = 1, flows: bool = True) -> None:
    """What an agent does, from reading the file to the finished sketch and flow summary."""
    spec = PathSpec("bench", POINTS, victims=PathSpec.victims * flows)
    parser = Parser(Rules(mss=1460, control_port=7946, min_ttl=spec.min_ttl(hop)))
    sketcher = IntervalSketcher(spec, PathKeys.generate(len(POINTS)), hop, 1, 1).time_packets()
    for frames in CaptureFile(file):
        for batch in parser.parse(frames):
            sketcher.add(batch)
    recording = sketcher.finish()
    if recording.meter:
        recording.meter.summary()
    if recording.packets != packets:
        raise AssertionError(f"counted {recording.packets} of {packets} packets")


def read_only(file: Path) -> None:
    """The least that any hash of every byte must do."""
    for frames in CaptureFile(file):
        first, last = frames.index[[0, -1]]
        start, end = int(first["offset"]), int(last["offset"] + last["captured"])
        np.frombuffer(frames.data, np.uint8)[start:end].max()


def race(*works: Callable[[], object]) -> list[float]:
    """Each one's best wall time of five, taking turns so that a busy spell hits all alike."""

    def timed(work: Callable[[], object]) -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return [
        min(times) for times in zip(*([timed(w) for w in works] for _ in range(5)), strict=True)
    ]


def program(*command: str | Path) -> Callable[[], object]:
    return lambda: subprocess.run(command, check=True, capture_output=True)


def rate(packets: int, size: int, seconds: float) -> str:
    return f"{packets / seconds / 1e6:.1f} M/s, {8 * size / seconds / 1e9:.0f} Gbit/s"


def against_tcpdump(file: Path, what: str, frames: int, size: int, target: float) -> Iterator[Row]:
    tso = size > 1514
    write_capture(file, frames, size, tcp=tso)
    packets = frames * (-(-(size - 54) // 1460) if tso else 1)
    bare, one, source, ceiling, peer = race(
        lambda: sketch(file, packets, flows=False),
        lambda: sketch(file, packets),
        lambda: sketch(file, packets, hop=0),
        lambda: read_only(file),
        program("tcpdump", "-r", file, "-w", "/dev/null", "udp"),
    )
    theirs = f"tcpdump {rate(packets, frames * size, peer)}"
    for name, seconds in ((f"One point, {what}", bare), ("… with the flow side on", one)):
        ours = f"{rate(packets, frames * size, seconds)}: {peer / seconds:.1f}×"
        yield name, ours, theirs, f"{target}×", peer / seconds >= target
    ours = f"{source / one:.1f}× one point's time"
    yield "… at the source of five points", ours, "", "at most 3×", source / one <= 3
    if tso:
        ours = f"{rate(packets, frames * size, ceiling)}: {peer / ceiling:.1f}×"
        yield "… only fetching every byte from memory", ours, theirs, "", None


def against_softflowd(file: Path, frames: int) -> Row:
    write_capture(file, frames, 64, flows=100_000)
    control = ("-c", "none", "-p", file.with_suffix(".pid"))
    ours, peer = race(
        lambda: sketch(file, frames),
        program("softflowd", "-d", "-m", "200000", "-r", file, *control),
    )
    return (
        "One point, 64-byte packets in 100,000 flows",
        f"{frames / ours / 1e6:.1f} M/s: {peer / ours:.1f}×",
        f"softflowd {frames / peer / 1e6:.1f} M/s",
        "3×",
        peer / ours >= 3,
    )


def rows(folder: Path, scale: int) -> Iterator[Row]:
    file = folder / "frames.pcap"
    yield from against_tcpdump(file, "64-byte packets", 1_000_000 * scale, 64, 4)
    yield from against_tcpdump(file, "1,500-byte packets", 100_000 * scale, 1514, 2)
    yield from against_tcpdump(file, "64 KB TSO frames", 2_000 * scale, 65_000, 1.5)
    yield against_softflowd(file, 500_000 * scale)
    [seconds] = race(program(Path(sys.executable).with_name("pqm"), "--help"))
    yield "`pqm --help`", f"{seconds * 1000:.0f} ms", "", "under 150 ms", seconds < 0.15


def main() -> None:
    scale = 1 if is_quick(__doc__) else 10
    if not (shutil.which("tcpdump") and shutil.which("softflowd")):
        sys.exit("this needs its peers: sudo apt-get install tcpdump softflowd")
    print(f"Vector code: {VECTORS}. 1,000 flows unless stated.\n")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # tcpdump gives up root before it reads
        print_table(rows(Path(folder), scale))


if __name__ == "__main__":
    main()
