"""Bytes on the wire: a two-point sketch of 10^9 packets, and a five-point report."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.captures import write_capture
from benchmarks.table import Row, is_quick, print_table
from pqm.packets.files.reader import CaptureFile
from pqm.packets.identity import Parser
from pqm.protocol.keys import PathKeys
from pqm.protocol.onion import seal_layer
from pqm.protocol.recording import IntervalSketcher
from pqm.protocol.report import seal_report
from pqm.protocol.spec import PathSpec
from pqm.sketch.sketch import Sketch

GIGABIT_PACKETS = 812_744  # of 1,500 bytes, in ten seconds


def two_points(draws: int) -> Row:
    """Counters are drawn from their exact distribution: each packet picks a bin and a sign."""
    bins, random = PathSpec("two", ("a", "b")).bins, np.random.default_rng(1)
    sizes = []
    for _ in range(draws):
        up, down = random.multinomial(10**9, np.full(2 * bins, 0.5 / bins)).reshape(2, -1)
        sizes.append(len(Sketch.of((up - down).astype(np.int32), bytes(4)).to_bytes()))
    ours = f"{np.mean(sizes):.0f} bytes, at most {max(sizes)} in {draws:,} draws"
    return "Two-point sketch, 10^9 packets", ours, "the paper: 250 to 600", "300", max(sizes) <= 300


def five_points(file: Path, victims: int) -> Row:
    spec, keys = PathSpec("five", tuple("abcde"), victims=victims), PathKeys.generate(5)
    sketchers, parser = [IntervalSketcher(spec, keys, hop, 1, 1) for hop in range(5)], Parser()
    for frames in CaptureFile(file):
        for batch in parser.parse(frames):
            in_margin = parser.frames < GIGABIT_PACKETS * 2 * spec.margin / spec.interval
            for sketcher in sketchers:
                sketcher.add(batch)
                if in_margin:
                    sketcher.add(batch, margin=True)
    onion = b""
    for hop in (4, 3, 2, 1):
        onion = seal_layer(spec, keys, hop, sketchers[hop].finish(), onion)
    size = len(seal_report(spec, keys, sketchers[0].finish(), onion, 0))
    what = f"Five-point report, {GIGABIT_PACKETS:,} packets, " + (
        "10,000 flows" if victims else "flow side off"
    )
    return what, f"{size:,} bytes: {8 * size / spec.interval / 1e9:.4%} of 1 Gbit/s", "", "", None


def main() -> None:
    draws = 100 if is_quick(__doc__) else 10_000
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "frames.pcap")
        write_capture(file, GIGABIT_PACKETS, 64, flows=10_000)
        print_table([two_points(draws), five_points(file, PathSpec.victims), five_points(file, 0)])


if __name__ == "__main__":
    main()
