"""`pqm compare` as a whole process, beside tcpdump reading the same two files."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from benchmarks.captures import write_capture
from benchmarks.table import Row, is_quick, print_table

PQM = Path(sys.executable).with_name("pqm")

_FILE_HEADER, _RECORD = 24, 16 + 64
_STRIDE = 50  # the second file lacks one packet in so many


@dataclass(frozen=True, order=True)
class Timing:
    wall: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.wall:.2f} s ({self.cpu:.2f} s of CPU)"


def measure(*commands: list[str | Path]) -> tuple[Timing, str]:
    """Of the commands one after another, with the last one's output."""
    start, before = time.perf_counter(), os.times()
    runs = [subprocess.run(command, capture_output=True, text=True) for command in commands]
    if failed := [run.stderr for run in runs if run.returncode and not run.stdout]:
        raise AssertionError(failed[0])
    cpu = sum(os.times()[2:4]) - sum(before[2:4])
    return Timing(time.perf_counter() - start, cpu), runs[-1].stdout


def peak_memory(files: list[Path]) -> float:
    """In MB: pqm's resident memory, and what each of its workers holds of its own."""

    def held(process: int | str, *kinds: str) -> int:
        lines = Path(f"/proc/{process}/smaps_rollup").read_text().splitlines()
        return sum(int(line.split()[1]) for line in lines if line.startswith(kinds))

    peak, quiet = 0, subprocess.DEVNULL
    with subprocess.Popen([PQM, "compare", *files], stdout=quiet, stderr=quiet) as run:
        while run.poll() is None:
            with suppress(OSError):  # a process ended meanwhile
                workers = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
                own = sum(held(worker, "Private_Clean", "Private_Dirty") for worker in workers)
                peak = max(peak, own + held(run.pid, "Rss"))
            time.sleep(0.005)
    return peak * 1024 / 1e6


def write_pair(files: list[Path], packets: int, flows: int, outage: bool = False) -> None:
    """With `outage`, a fiftieth of the packets are lost in a row, and no others."""
    write_capture(files[0], packets, 64, flows)
    gap = _STRIDE // 2 * _RECORD
    with files[0].open("rb") as source, files[1].open("wb") as target:
        target.write(source.read(_FILE_HEADER))
        if outage:
            target.write(source.read(packets // 2 * _RECORD))
            source.seek(packets // _STRIDE * _RECORD, os.SEEK_CUR)
            shutil.copyfileobj(source, target)
        while stretch := source.read(_STRIDE * _RECORD):
            target.write(stretch[:gap] + stretch[gap + _RECORD :])
    os.sync()  # or writing back would compete with the first runs


def race(files: list[Path], packets: int, rounds: int) -> tuple[Timing, Timing]:
    """The best of pqm and of tcpdump, taking turns."""
    ours, theirs = [], []
    for _ in range(rounds):
        timing, output = measure([PQM, "compare", "--json", *files])
        missing = json.loads(output)["links"][0]["missing"]
        if abs(missing - packets / _STRIDE) > packets / _STRIDE / 100:
            raise AssertionError(f"counted {missing} missing of {packets} packets")
        ours.append(timing)
        theirs.append(measure(*(["tcpdump", "-r", f, "-w", "/dev/null", "udp"] for f in files))[0])
    return min(ours), min(theirs)


def rows(folder: Path, packets: int, rounds: int) -> Iterator[Row]:
    files = [folder / "near.pcap", folder / "far.pcap"]
    what = f"`pqm compare`, 2 × {packets:,} 64-byte packets, 2% lost"
    write_pair(files, packets, flows=1000)
    ours, peer = race(files, packets, rounds)
    yield what, str(ours), f"tcpdump {peer}", "no slower", ours.wall <= peer.wall
    memory = peak_memory(files)
    yield "Its memory, with its workers", f"{memory:.0f} MB", "", "under 300 MB", memory < 300
    write_pair(files, packets, flows=100_000)
    many, peer = race(files, packets, rounds)
    figure = f"{many}, {peak_memory(files):.0f} MB"
    yield "The same in 100,000 flows", figure, f"tcpdump {peer}", "", None
    write_pair(files, packets, flows=1000, outage=True)
    examined, peer = race(files, packets, rounds)
    figure, met = f"{examined}, {peak_memory(files):.0f} MB", examined.wall <= 2 * peer.wall
    yield "The same in one outage", figure, f"tcpdump {peer}", "at most 2× tcpdump", met
    write_pair(files, 10 * packets, flows=1000)
    large, peer = race(files, 10 * packets, max(rounds // 2, 1))
    figure = f"{large}: {large.wall / ours.wall:.1f}×"
    yield "Ten times the packets", figure, f"tcpdump {peer}", "10×", large.wall <= 10 * ours.wall
    more = peak_memory(files)
    yield "Its memory", f"{more:.0f} MB", "", "within 10%", more <= 1.1 * memory


def main() -> None:
    packets, rounds = (1_000_000, 1) if is_quick(__doc__) else (5_000_000, 5)
    if not shutil.which("tcpdump"):
        sys.exit("this needs its peer: sudo apt-get install tcpdump")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # tcpdump gives up root before it reads
        print_table(rows(Path(folder), packets, rounds))


if __name__ == "__main__":
    main()
