"""From capture files to a verdict for each direction of each link.

The agents agree beforehand on what to count and when. Captures come with no such agreement, and may
be larger than memory, so it is worked out from a first pass and applied in a second:

1. Scan each file for its host pairs and a sample of its packets (read/scan.py). Scan again if a
   snap length or an offload calls for other parse options (read/parse_options.py).
2. Align each link's two scans (align/): which way each host pair runs, whether it is judged, and
   when both captures ran. The result is the link's plan.
3. Read the files again, and put the packets that the plan admits through the same sketches and
   judge as the agents' (sketching.py).
4. Where that leaves something to explain, pair the very packets and ask the traffic what became of
   them (examine/). Its exact counts replace the sketches', and explain/ puts its patterns in words.
5. Make a verdict inconclusive if the captures themselves can account for it (checks/).

Every file is parsed with the same options, so a packet has the same token everywhere. Each link is
judged by its own two captures. Memory is bounded: if the host pairs do not fit in one scan, steps 1
to 3 repeat in rounds, each for other conversations, and the sketches add up.
"""

import tempfile
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from pqm.compare.align.plan import Classifier
from pqm.compare.arrays import Rows
from pqm.compare.captures import Captures
from pqm.compare.checks.capture_problems import CaptureProblems, downgrade
from pqm.compare.checks.left_out import LeftOutCounts
from pqm.compare.diff.save import DiffSaver
from pqm.compare.examine.triage import Focus, can_examine, find_focus, needs_examining
from pqm.compare.explain.clock import Clock
from pqm.compare.explain.timing import explain_from_samples
from pqm.compare.options import Options
from pqm.compare.read.file_pass import FilePass, Progress, read_each
from pqm.compare.read.inputs import open_points
from pqm.compare.read.scan import LAST_RANK
from pqm.compare.result import (
    Comparison,
    LinkDetails,
    PointCounts,
    Reason,
    conclude_comparison,
    describe,
)
from pqm.compare.sketching import LinkSketcher, sketch_batch, threshold_share
from pqm.errors import InputError
from pqm.protocol.recording import Recording
from pqm.protocol.spec import MAX_POINTS
from pqm.protocol.verdict import LinkVerdict

if TYPE_CHECKING:
    from pqm.compare.examine.link import Examination

_LinkEnd = tuple[int, int]  # a link's number, and a side of it
_Explained = tuple[LinkVerdict, LinkDetails]

_TOO_MANY_HOSTS = "The files hold too many pairs of hosts to look for findings or to measure delay."


def compare(
    files: Sequence[str], options: Options, progress: Progress = lambda title, done: None
) -> Comparison:
    with open_points(files) as points, tempfile.TemporaryDirectory(prefix="pqm-") as scratch:
        if not 2 <= len(points) <= MAX_POINTS:
            raise InputError(f"give 2 to {MAX_POINTS} captures, in path order")
        share = threshold_share(options, len(points))
        return _result(Captures(points, options, share, progress), Path(scratch))


def _result(captures: Captures, scratch: Path) -> Comparison:
    options = captures.options
    counts = [
        PointCounts(s.point.name, s.point.file, s.capture.frames, s.ip_frames)
        for s in captures.scans
    ]
    saver = DiffSaver(options.save_diff, scratch, captures.scans) if options.save_diff else None
    problems = [captures.problems(link) for link in range(len(captures.plans))]
    ends = list(pairwise(point.name for point in captures.points))
    packets = max(scan.packets for scan in captures.scans)
    sketchers = [LinkSketcher(names, options, len(captures.points), packets) for names in ends]
    left_out_counts = [LeftOutCounts(names) for names in ends]
    for left_out, scans in zip(left_out_counts, pairwise(captures.scans), strict=True):
        for side, scan in enumerate(scans):
            left_out.leave_out(side, Reason.IGNORED, scan.ignored)
    whole = captures.scans[0].last_rank == LAST_RANK
    while True:
        _sketch(captures, sketchers, left_out_counts)
        for link, found in enumerate(problems):
            if saver and not found.mismatch and not (whole and can_examine(captures.plans[link])):
                _examine(captures, link, saver)  # only to find the frames
        if (last := captures.scans[0].last_rank) == LAST_RANK:
            break
        captures.scan(first_rank=last + 1)
    explained = [
        _explain(captures, link, *each, whole, saver)
        for link, each in enumerate(zip(sketchers, problems, left_out_counts, strict=True))
    ]
    captures.scans, captures.plans = [], []
    in_order = [both[0] for both in explained] + [both[1] for both in reversed(explained)]
    links, details = tuple(link for link, _ in in_order), tuple(each for _, each in in_order)
    saved = saver.save(captures.parse_options, captures.progress) if saver else []
    links = describe(links, options)
    entries = tuple(entry for left_out in left_out_counts for entry in left_out.entries())
    return Comparison(
        *conclude_comparison(links, details, entries),
        points=tuple(counts),
        links=links,
        details=details,
        left_out=entries,
        one_sided=tuple(entry for left_out in left_out_counts for entry in left_out.one_sided),
        notes=tuple(dict.fromkeys(captures.notes)),
        warnings=tuple(captures.warnings),
        saved=tuple(saved),
    )


def _explain(
    captures: Captures,
    link: int,
    sketcher: LinkSketcher,
    problems: CaptureProblems,
    left_out: LeftOutCounts,
    whole: bool,
    saver: DiffSaver | None,
) -> list[_Explained]:
    """Forward, then in reverse. `whole`: the plans cover every conversation."""
    plan, links = captures.plans[link], [sketcher.judge(reverse) for reverse in range(2)]
    explained = [(each, LinkDetails()) for each in links]
    if problems.mismatch and not problems.mismatch.may_be_dead:
        left_out.one_sided = []  # the advice to select them would mislead
    elif not whole:
        captures.notes.append(_TOO_MANY_HOSTS)
    elif can_examine(plan) and (
        captures.parse_options.rewritten
        or needs_examining(plan, links, left_out, captures.options.thorough)
    ):
        from pqm.compare.explain.link import LinkExplainer

        quick = not (captures.options.thorough or saver or captures.parse_options.numbered)
        focus = find_focus(plan, links) if quick and not captures.parse_options.rewritten else None
        found = _examine(captures, link, saver, focus)
        if focus and not found.stands_for(links):
            found = _examine(captures, link, saver)
        explainer = LinkExplainer(plan, captures.options, captures.parse_options, captures.share)
        explained = explainer.explain(links, found, left_out)
    else:
        clock = Clock.of(plan.matching.scans, not captures.parse_options.numbered)
        explained = explain_from_samples(plan, links, clock)
    return [downgrade(*explained[reverse], reverse, problems, left_out) for reverse in range(2)]


def _examine(
    captures: Captures, link: int, saver: DiffSaver | None, focus: Focus | None = None
) -> "Examination":
    # Imported late: start-up is much of a run that needs no examination.
    from pqm.compare.examine.link import Examination

    setting = captures.plans[link], captures.options, captures.parse_options
    beyond = captures.scans[link + 2 :], captures.scans[:link]
    found = Examination(*setting, beyond, partial(saver.mark, link) if saver else None)
    found.run(lambda done: captures.progress("Examining", done), focus)
    return found


def _sketch(
    captures: Captures, sketchers: list[LinkSketcher], left_out_counts: list[LeftOutCounts]
) -> None:
    def sketch_point(
        number: int, packets: FilePass
    ) -> dict[_LinkEnd, tuple[list[Recording], Rows]]:
        ends = {
            (link, side): (Classifier(captures.plans[link], side), sketchers[link].open_end(side))
            for link, side in ((number - 1, 1), (number, 0))
            if 0 <= link < len(sketchers)
        }
        for batch in packets:
            for classifier, ways in ends.values():
                sketch_batch(ways, batch, classifier.classify(batch, packets.hasher))
        return {
            end: ([sketcher.finish() for sketcher in ways], classifier.counts())
            for end, (classifier, ways) in ends.items()
        }

    for ends in read_each(
        captures.points, captures.parse_options, sketch_point, "Comparing", captures.progress
    ):
        for (link, side), (recordings, counts) in ends.items():
            sketchers[link].take(side, recordings)
            left_out_counts[link].add(captures.plans[link], side, counts)
