"""`pqm similar`: how alike the traffic in several captures is."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pqm.cli import shell
from pqm.errors import InputError

if TYPE_CHECKING:
    from pqm.compare.read.file_pass import FilePass
    from pqm.similarity.mix import FlowMix

_MEASURES = {
    "same_flows": "Same flows: every flow counts, a large one a little more",
    "same_bytes": "Same bytes: each flow by its volume",
    "same_shares": "Same shares: each flow by its share of the bytes, so length does not count",
}
_MOST_FLOWS = 7 << 16  # 48 MiB for each file being read
_SEGMENT = 1460  # so that an offloaded 64 KB frame weighs about as much as its wire segments

Matrix = list[list[float]]


@dataclass(frozen=True, slots=True)
class _Capture:
    name: str
    frames: int
    ip_frames: int
    mix: "FlowMix"
    warnings: tuple[str, ...]


def register(commands: shell.Commands) -> None:
    parser = shell.add_command(
        commands,
        "similar",
        "Print how alike the traffic in captures is, from 0 (no flow in common) to 1.\n"
        "A flow is one direction of a five-tuple.",
        "pqm similar monday.pcap tuesday.pcap friday.pcap",
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="two or more pcap or pcapng files")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    if len(arguments.files) < 2:
        raise InputError("give at least two captures")
    captures = _read(arguments.files)
    for capture in captures:
        for warning in capture.warnings:
            print(f"pqm: warning: {warning}", file=sys.stderr)
    matrices = {
        measure: [[getattr(a.mix, measure)(b.mix) for b in captures] for a in captures]
        for measure in _MEASURES
    }
    print((_json if arguments.json else _text)(captures, matrices))
    return 0


def _read(files: Sequence[str]) -> list[_Capture]:
    from pqm.compare.output.progress import ProgressLine
    from pqm.compare.read.file_pass import ParseOptions, read_each
    from pqm.compare.read.inputs import open_points
    from pqm.packets.rules import Rules

    reading = ParseOptions(Rules(keep_local=True, mss=_SEGMENT))
    with open_points(files, join_sets=False) as points, ProgressLine(sys.stderr) as progress:
        return read_each(points, reading, lambda _, file: _measure(file), "Reading", progress.show)


def _measure(file: "FilePass") -> _Capture:
    from pqm.flows.meter import FlowMeter

    meter = FlowMeter(victims=0, seed=0, keep_names=False, most=_MOST_FLOWS)
    for batch in file:
        meter.add(batch.records)
    capture, parser = file.capture, file.parser
    capture.require_ip(parser.ip_frames)
    warnings = []
    if capture.cut_short:
        warnings.append(f"the last record is cut short; kept the {capture.frames:,} before it")
    if capture.unknown_links:
        warnings.append(f"frames of link type {', '.join(capture.unknown_links)} were left out")
    if meter.forgotten:
        warnings.append(f"it has over {_MOST_FLOWS:,} flows, so its figures are rougher")
    notes = tuple(f"{file.point.file}: {warning}" for warning in warnings)
    return _Capture(file.point.name, parser.frames, parser.ip_frames, meter.summary().mix, notes)


def _json(captures: Sequence[_Capture], matrices: dict[str, Matrix]) -> str:
    import json

    document: dict[str, object] = {
        "captures": [
            {"name": c.name, "frames": c.frames, "ip_frames": c.ip_frames} for c in captures
        ]
    }
    for measure, matrix in matrices.items():
        document[measure] = [[round(figure, 3) for figure in row] for row in matrix]
    return json.dumps(document, indent=2)


def _text(captures: Sequence[_Capture], matrices: dict[str, Matrix]) -> str:
    """Columns go by number, so that long names do not widen them."""
    digits = len(str(len(captures)))
    labels = [f"{number:>{digits}} {c.name}" for number, c in enumerate(captures, 1)]
    width = max(map(len, labels))
    heading = " " * width + "".join(f"{number:>6}" for number in range(1, len(captures) + 1))
    blocks = []
    for measure, matrix in matrices.items():
        rows = (
            f"{label:<{width}}" + "".join(f"{figure:6.2f}" for figure in row)
            for label, row in zip(labels, matrix, strict=True)
        )
        blocks.append("\n".join((_MEASURES[measure], heading, *rows)))
    return "\n\n".join(blocks)
