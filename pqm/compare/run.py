"""From capture files to a verdict for each direction of each link.

The agents agree beforehand on what to count and when. Captures come with no such agreement, and may
be larger than memory, so it is worked out from a first pass and applied in a second:

1. Scan each file for its host pairs and a sample of its packets (read/scan.py). Scan again if a
   snap length or an offload calls for other parse options (read/parse_options.py).
2. Align each link's two scans (align/): which way each host pair runs, whether it is judged, and
   when both captures ran. The result is the link's plan.
3. Read the files again, and put the packets that the plan admits through the same sketches and
   judge as the agents' (sketching.py).
4. Make a verdict inconclusive if the captures themselves can account for it (checks/).

Every file is parsed with the same options, so a packet has the same token everywhere. Each link is
judged by its own two captures. Memory is bounded: if the host pairs do not fit in one scan, steps 1
to 3 repeat in rounds, each for other conversations, and the sketches add up.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from pqm.compare.align.file_order import true_order, turning_lanes
from pqm.compare.align.plan import Classifier, Plan, plan_link
from pqm.compare.arrays import Rows
from pqm.compare.checks.capture_problems import CaptureProblems, downgrade, find_problems
from pqm.compare.checks.left_out import LeftOutCounts
from pqm.compare.checks.mismatch import find_mismatch
from pqm.compare.diff.save import DiffSaver
from pqm.compare.options import Options
from pqm.compare.read.file_pass import FilePass, ParseOptions, Progress, read_each
from pqm.compare.read.inputs import Point, open_points
from pqm.compare.read.parse_options import (
    common_reading,
    file_warnings,
    plain_reading,
    reading_notes,
)
from pqm.compare.read.scan import LAST_RANK, MAX_VIEWS, FileScan, scan_files
from pqm.compare.result import Comparison, PointCounts, SavedFile, conclude_comparison, describe
from pqm.compare.sketching import LinkSketcher, threshold_share
from pqm.errors import InputError
from pqm.protocol.recording import Recording
from pqm.protocol.spec import MAX_POINTS
from pqm.protocol.verdict import LinkVerdict

_End = tuple[int, int]  # a link's number, and a side of it


def compare(
    files: Sequence[str], options: Options, progress: Progress = lambda title, done: None
) -> Comparison:
    if not 2 <= len(files) <= MAX_POINTS:
        raise InputError(f"give 2 to {MAX_POINTS} captures, in path order")
    share = threshold_share(options, len(files))
    with open_points(files) as points, tempfile.TemporaryDirectory(prefix="pqm-") as scratch:
        return _Run(points, options, share, progress).result(Path(scratch))


class _Run:
    """Holds one round's surveys and plans at a time: all the conversations, unless very many."""

    def __init__(
        self, points: list[Point], options: Options, share: float, progress: Progress
    ) -> None:
        self.options, self.share, self.progress = options, share, progress
        self.surveys = scan_files(points, plain_reading(options), progress)
        for survey in self.surveys:
            survey.capture.require_ip(survey.ip_frames)
        self.warnings = file_warnings(self.surveys)
        self.reading = common_reading(options, self.surveys)
        self.notes = reading_notes(self.reading, self.surveys)
        self.points = [survey.point for survey in self.surveys]
        self.plans: list[Plan] = []
        if self.reading == plain_reading(options):
            self._plan()
        else:
            self._survey(first_rank=0)
        if options.nat and self.surveys[0].last_rank < LAST_RANK:
            raise InputError(
                f"--nat follows up to {MAX_VIEWS:,} pairs of hosts, and these files hold more; "
                "narrow them first with tcpdump -r FILE -w SMALLER FILTER"
            )
        self.disorder = self._put_in_order()

    def result(self, scratch: Path) -> Comparison:
        options = self.options
        counts = [
            PointCounts(s.point.name, s.point.file, s.capture.frames, s.ip_frames)
            for s in self.surveys
        ]
        saver = DiffSaver(options.save_diff, scratch, self.surveys) if options.save_diff else None
        doubts = [self._doubts(link) for link in range(len(self.plans))]
        ends = list(pairwise(point.name for point in self.points))
        packets = max(survey.packets for survey in self.surveys)
        gauges = [LinkSketcher(names, options, len(self.points), packets) for names in ends]
        accounts = [LeftOutCounts(names) for names in ends]
        self._tally(gauges, accounts, saver)
        while (last := self.surveys[0].last_rank) < LAST_RANK:
            self._survey(first_rank=last + 1)
            self._tally(gauges, accounts, saver)
        self.surveys, self.plans = [], []
        links = _verdicts(gauges, doubts, accounts)
        saved: list[SavedFile] = []
        if saver:
            comparable = [link for link, doubt in enumerate(doubts) if not doubt.mismatch]
            saved = saver.save(comparable, self.reading, self.progress)
        links = describe(links, options)
        left_out = tuple(entry for account in accounts for entry in account.left_out())
        return Comparison(
            *conclude_comparison(links, left_out),
            points=tuple(counts),
            links=links,
            left_out=left_out,
            one_sided=tuple(lane for account in accounts for lane in account.one_sided),
            notes=tuple(self.notes),
            warnings=tuple(self.warnings),
            saved=tuple(saved),
        )

    def _survey(self, first_rank: int) -> None:
        self.surveys, self.plans = [], []  # the last round's memory goes first
        self.surveys = scan_files(self.points, self.reading, self.progress, first_rank)
        self._plan()

    def _plan(self) -> None:
        timed = not self.reading.numbered
        self.plans = [plan_link(*ends, self.options, timed) for ends in pairwise(self.surveys)]

    def _put_in_order(self) -> str | None:
        """Gives a reason not to judge, where the order is wrong and the right one unclear."""
        if not len(turning := turning_lanes(self.plans)):
            return None
        order = true_order(self.surveys, turning, self.options.nat, not self.reading.numbered)
        self.surveys = [self.surveys[number] for number in order]
        self.points = [survey.point for survey in self.surveys]
        self._plan()
        if len(turning_lanes(self.plans)):
            return "the files are not in path order, and their packets do not show the right one"
        self.warnings.append(
            "the files were given in the wrong order; compared them in the order that their "
            f"packets show: {', '.join(point.name for point in self.points)}"
        )
        return None

    def _doubts(self, link: int) -> CaptureProblems:
        plan = self.plans[link]

        def resurvey(options: Options) -> list[FileScan]:
            points = self.points[link : link + 2]
            rules = replace(self.reading.rules, nat=options.nat, tunnels=options.tunnels)
            reading: ParseOptions = replace(self.reading, rules=rules)
            surveys = scan_files(points, reading, self.progress)
            if (needed := common_reading(options, surveys)).rules.snap != rules.snap or (
                needed.segments and not reading.segments
            ):
                surveys = scan_files(points, needed, self.progress)
            return surveys

        mismatch = self.disorder or find_mismatch(plan, self.options, self.share, resurvey)
        padded = [None, *self.surveys, None]
        beyond = padded[link], padded[link + 3]
        return find_problems(plan, beyond, mismatch, self.share, self.reading)

    def _tally(
        self, gauges: list[LinkSketcher], accounts: list[LeftOutCounts], saver: DiffSaver | None
    ) -> None:
        def tally_point(number: int, packets: FilePass) -> dict[_End, tuple[list[Recording], Rows]]:
            ends = {
                (link, side): (Classifier(self.plans[link], side), gauges[link].open_end(side))
                for link, side in ((number - 1, 1), (number, 0))
                if 0 <= link < len(gauges)
            }
            for batch in packets:
                for end, (router, gauge) in ends.items():
                    masks = router.sort(batch, packets.hasher)
                    gauge.add(batch, masks)
                    if saver:
                        saver.add(end, packets, batch, masks)
            if saver:
                saver.flush(ends)
            return {end: (gauge.finish(), router.counts()) for end, (router, gauge) in ends.items()}

        for ends in read_each(self.points, self.reading, tally_point, "Comparing", self.progress):
            for (link, side), (recordings, counts) in ends.items():
                gauges[link].take(side, recordings)
                accounts[link].add(self.plans[link], side, counts)


def _verdicts(
    gauges: list[LinkSketcher], doubts: list[CaptureProblems], accounts: list[LeftOutCounts]
) -> tuple[LinkVerdict, ...]:
    """Along the path, then back."""
    links = list(zip(gauges, doubts, accounts, strict=True))
    return tuple(
        downgrade(gauge.judge(reverse), reverse, doubt, account)
        for reverse, in_order in enumerate((links, links[::-1]))
        for gauge, doubt, account in in_order
    )
