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
    from pqm.flows.changes.signature import Signature
    from pqm.similarity.mix import FlowMix

_MEASURES = {
    "same_flows": "Same flows: every flow counts, a large one a little more",
    "same_bytes": "Same bytes: each flow by its volume",
    "same_shares": "Same shares: each flow by its share of the bytes, so length does not count",
}
_MOST_FLOWS = 7 << 16  # 48 MiB for each file being read
_SEGMENT = 1460  # so that an offloaded 64 KB frame weighs about as much as its wire segments
_ALIKE = 0.5
_WIDEST = 15  # captures, whose matrix fits in 100 columns. With groups, a wider one is left out

Matrix = list[list[float]]


@dataclass(frozen=True, slots=True)
class _Capture:
    name: str
    frames: int
    ip_frames: int
    mix: "FlowMix"
    signature: "Signature"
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
    parser.add_argument(
        "--method",
        choices=("minhash", "bcws"),
        default="minhash",
        help="how same flows is estimated: bcws does it as the controller does for shifts, "
        "and groups the captures that are alike (default: minhash)",
    )
    parser.add_argument(
        "--alike",
        type=float,
        metavar="SHARE",
        help=f"with bcws, the same flows that put two captures in one group (default: {_ALIKE})",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    if len(arguments.files) < 2:
        raise InputError("give at least two captures")
    alike = _ALIKE if arguments.alike is None else arguments.alike
    if arguments.alike is not None and arguments.method != "bcws":
        raise InputError("--alike needs --method bcws")
    if not 0 < alike <= 1:
        raise InputError(f"--alike must be above 0 and at most 1, not {alike:g}")
    captures = _read(arguments.files)
    for capture in captures:
        for warning in capture.warnings:
            print(f"pqm: warning: {warning}", file=sys.stderr)
    matrices = {
        measure: [[getattr(a.mix, measure)(b.mix) for b in captures] for a in captures]
        for measure in _MEASURES
    }
    groups = None
    if arguments.method == "bcws":
        signatures = [capture.signature for capture in captures]
        matrices["same_flows"] = [[a.same_flows(b) for b in signatures] for a in signatures]
        groups = _groups(matrices["same_flows"], alike)
    if arguments.json:
        print(_json(captures, matrices, groups))
    elif groups is None or len(captures) == 2:
        print(_text(captures, matrices))
    else:
        if len(captures) <= _WIDEST:
            print(_text(captures, matrices), end="\n\n")
        print(_groups_text(captures, groups, alike))
    return 0


def _groups(matrix: Matrix, alike: float) -> list[list[int]]:
    """A capture joins every group in which it has a partner. The largest group comes first."""
    groups: list[set[int]] = []
    for number, row in enumerate(matrix):
        joined = [group for group in groups if any(row[other] >= alike for other in group)]
        groups = [group for group in groups if group not in joined] + [{number}.union(*joined)]
    return sorted(map(sorted, groups), key=lambda group: (-len(group), group))


def _read(files: Sequence[str]) -> list[_Capture]:
    from pqm.compare.output.progress import ProgressLine
    from pqm.compare.read.file_pass import ParseOptions, read_each
    from pqm.compare.read.inputs import open_points
    from pqm.packets.rules import Rules

    reading = ParseOptions(Rules(keep_local=True, mss=_SEGMENT))
    with open_points(files, join_sets=False) as points, ProgressLine(sys.stderr) as progress:
        return read_each(points, reading, lambda _, file: _measure(file), "Reading", progress.show)


def _measure(file: "FilePass") -> _Capture:
    from pqm.flows.changes.signature import Signature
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
    flows, mix = meter.flows(), meter.summary().mix
    signature = Signature.of(flows["id"], flows["packets"], flows["bytes"])
    return _Capture(file.point.name, parser.frames, parser.ip_frames, mix, signature, notes)


def _json(
    captures: Sequence[_Capture], matrices: dict[str, Matrix], groups: list[list[int]] | None
) -> str:
    import json

    document: dict[str, object] = {
        "captures": [
            {"name": c.name, "frames": c.frames, "ip_frames": c.ip_frames} for c in captures
        ]
    }
    for measure, matrix in matrices.items():
        document[measure] = [[round(figure, 3) for figure in row] for row in matrix]
    if groups is not None:
        document["groups"] = [[captures[number].name for number in group] for group in groups]
    return json.dumps(document, indent=2)


def _groups_text(captures: Sequence[_Capture], groups: list[list[int]], alike: float) -> str:
    lines = [f"Groups: each capture has same flows of {alike:g} or more with another in its group"]
    for place, group in enumerate((group for group in groups if len(group) > 1), 1):
        lines.append(f"Group {place}: {', '.join(captures[number].name for number in group)}")
    if alone := [captures[group[0]].name for group in groups if len(group) == 1]:
        lines.append(f"Like no other: {', '.join(alone)}")
    return "\n".join(lines)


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
