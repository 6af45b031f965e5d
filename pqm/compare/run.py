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
   them (examine/). Its exact counts replace the sketches', and story/ puts its patterns in words.
5. Make a verdict inconclusive if the captures themselves can account for it (checks/).

Every file is parsed with the same options, so a packet has the same token everywhere. Each link is
judged by its own two captures. Memory is bounded: if the host pairs do not fit in one scan, steps 1
to 3 repeat in rounds, each for other conversations, and the sketches add up.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from pqm.compare.align.duplicates import translates
from pqm.compare.align.file_order import true_order, turning_host_pairs
from pqm.compare.align.plan import Classifier, Plan, plan_link
from pqm.compare.arrays import Rows
from pqm.compare.checks.capture_problems import CaptureProblems, downgrade, find_problems
from pqm.compare.checks.left_out import LeftOutCounts
from pqm.compare.checks.mismatch import find_mismatch
from pqm.compare.checks.rewrites import may_hold_nat, unmatched_flows
from pqm.compare.diff.save import DiffSaver
from pqm.compare.examine.triage import can_examine, needs_examining
from pqm.compare.options import Options
from pqm.compare.read.file_pass import FilePass, ParseOptions, Progress, read_each
from pqm.compare.read.inputs import CaptureInput, open_points
from pqm.compare.read.parse_options import (
    common_parse_options,
    copy_notes,
    file_warnings,
    parse_notes,
    plain_parse_options,
)
from pqm.compare.read.scan import LAST_RANK, MAX_IFACE_PAIRS, FileScan, scan_files
from pqm.compare.result import (
    Comparison,
    PointCounts,
    Reason,
    SavedFile,
    Story,
    conclude_comparison,
    describe,
)
from pqm.compare.sketching import LinkSketcher, threshold_share
from pqm.compare.story.clock import Clock
from pqm.compare.story.timing import tell_from_samples
from pqm.errors import InputError
from pqm.protocol.recording import Recording
from pqm.protocol.spec import MAX_POINTS
from pqm.protocol.verdict import LinkVerdict

_LinkEnd = tuple[int, int]  # a link's number, and a side of it
_Told = tuple[LinkVerdict, Story]


def compare(
    files: Sequence[str], options: Options, progress: Progress = lambda title, done: None
) -> Comparison:
    with open_points(files) as points, tempfile.TemporaryDirectory(prefix="pqm-") as scratch:
        if not 2 <= len(points) <= MAX_POINTS:
            raise InputError(f"give 2 to {MAX_POINTS} captures, in path order")
        share = threshold_share(options, len(points))
        return _Comparer(points, options, share, progress).result(Path(scratch))


class _Comparer:
    """Holds one round's scans and plans at a time: all the conversations, unless very many."""

    def __init__(
        self, points: list[CaptureInput], options: Options, share: float, progress: Progress
    ) -> None:
        self.options, self.share, self.progress = options, share, progress
        self.scans = scan_files(points, plain_parse_options(options), progress)
        for scan in self.scans:
            # Beside a capture with traffic, an empty one is a finding and no mistake.
            if scan.capture.unknown_links or not any(each.ip_frames for each in self.scans):
                scan.capture.require_ip(scan.ip_frames)
        self.warnings = file_warnings(self.scans)
        self.parse_options = common_parse_options(options, self.scans)
        self.notes = parse_notes(self.parse_options, self.scans)
        self.points = [scan.point for scan in self.scans]
        self.plans: list[Plan] = []
        if self.parse_options == plain_parse_options(options):
            self._plan()
        else:
            self._scan(first_rank=0)
        if options.nat and self.scans[0].last_rank < LAST_RANK:
            raise InputError(
                f"--nat follows up to {MAX_IFACE_PAIRS:,} pairs of hosts, and these files hold "
                "more; narrow them first with tcpdump -r FILE -w SMALLER FILTER"
            )
        self._follow_nat()
        self._follow_rewrites()
        self.disorder = self._put_in_order()
        self.notes += copy_notes(self.points, [plan.mirrored for plan in self.plans])

    def result(self, scratch: Path) -> Comparison:
        options = self.options
        counts = [
            PointCounts(s.point.name, s.point.file, s.capture.frames, s.ip_frames)
            for s in self.scans
        ]
        saver = DiffSaver(options.save_diff, scratch, self.scans) if options.save_diff else None
        problems = [self._problems(link) for link in range(len(self.plans))]
        ends = list(pairwise(point.name for point in self.points))
        packets = max(scan.packets for scan in self.scans)
        sketchers = [LinkSketcher(names, options, len(self.points), packets) for names in ends]
        left_out_counts = [LeftOutCounts(names) for names in ends]
        for left_out, scans in zip(left_out_counts, pairwise(self.scans), strict=True):
            for side, scan in enumerate(scans):
                left_out.leave_out(side, Reason.IGNORED, scan.ignored)
        self._sketch(sketchers, left_out_counts, saver)
        whole = self.scans[0].last_rank == LAST_RANK
        while (last := self.scans[0].last_rank) < LAST_RANK:
            self._scan(first_rank=last + 1)
            self._sketch(sketchers, left_out_counts, saver)
        told = [
            self._tell(link, sketchers[link], problems[link], left_out_counts[link], whole)
            for link in range(len(ends))
        ]
        self.scans, self.plans = [], []
        in_order = [both[0] for both in told] + [both[1] for both in reversed(told)]
        links, stories = tuple(link for link, _ in in_order), tuple(story for _, story in in_order)
        saved: list[SavedFile] = []
        if saver:
            comparable = [link for link, found in enumerate(problems) if not found.mismatch]
            saved = saver.save(comparable, self.parse_options, self.progress)
        links = describe(links, options)
        entries = tuple(entry for left_out in left_out_counts for entry in left_out.entries())
        return Comparison(
            *conclude_comparison(links, stories, entries),
            points=tuple(counts),
            links=links,
            stories=stories,
            left_out=entries,
            one_sided=tuple(entry for left_out in left_out_counts for entry in left_out.one_sided),
            notes=tuple(self.notes),
            warnings=tuple(self.warnings),
            saved=tuple(saved),
        )

    def _scan(self, first_rank: int) -> None:
        self.scans, self.plans = [], []  # the last round's memory goes first
        self.scans = scan_files(self.points, self.parse_options, self.progress, first_rank)
        self._plan()

    def _plan(self) -> None:
        timed = not self.parse_options.numbered
        links = list(pairwise(self.scans))
        plans = [plan_link(*ends, self.options, timed) for ends in links]
        mirrors = [(0, 0), *(plan.mirrored for plan in plans), (0, 0)]
        for link, ends in enumerate(links):
            if any(known := (bool(mirrors[link][1]), bool(mirrors[link + 2][0]))):
                plans[link] = plan_link(*ends, self.options, timed, known)
        self.plans = plans

    def _follow_nat(self) -> None:
        """A capture from inside a NAT router is proof of the translation."""
        if self.options.nat or self.scans[0].last_rank < LAST_RANK or not may_hold_nat(self.scans):
            return
        trial = replace(self.parse_options, rules=replace(self.parse_options.rules, nat=True))
        scans = scan_files(self.points, trial, self.progress)
        if routers := [scan.point.name for scan in scans[1:-1] if translates(scan)]:
            self.options = replace(self.options, nat=True)
            self.parse_options, self.scans = trial, scans
            self._plan()
            self.notes.append(
                f"{routers[0]} holds packets from before and after NAT, so --nat was assumed."
            )

    def _follow_rewrites(self) -> None:
        if not (before := sum(unmatched_flows(plan, self.options.nat) for plan in self.plans)):
            return
        kept = self.parse_options, self.scans, self.plans
        self.parse_options = replace(self.parse_options, rewritten=True)
        self._scan(first_rank=0)
        if sum(unmatched_flows(plan, self.options.nat) for plan in self.plans) > before / 2:
            self.parse_options, self.scans, self.plans = kept

    def _tell(
        self,
        link: int,
        sketcher: LinkSketcher,
        problems: CaptureProblems,
        left_out: LeftOutCounts,
        whole: bool,
    ) -> list[_Told]:
        """Forward, then in reverse. `whole`: the plans cover every conversation."""
        plan, links = self.plans[link], [sketcher.judge(reverse) for reverse in range(2)]
        told = [(each, Story()) for each in links]
        if not whole or problems.mismatch:
            pass
        elif can_examine(plan) and (
            self.parse_options.rewritten
            or needs_examining(plan, links, left_out, self.options.thorough)
        ):
            told = self._examine(link, links, left_out)
        else:
            clock = Clock.of(plan.matching.scans, not self.parse_options.numbered)
            told = tell_from_samples(plan, links, clock)
        return [downgrade(*told[reverse], reverse, problems, left_out) for reverse in range(2)]

    def _examine(self, link: int, links: list[LinkVerdict], left_out: LeftOutCounts) -> list[_Told]:
        # Imported late: start-up is much of a run that needs no examination.
        from pqm.compare.examine.link import Examination
        from pqm.compare.story.tell import Teller

        setting = self.plans[link], self.options, self.parse_options
        found = Examination(*setting, beyond=(self.scans[link + 2 :], self.scans[:link]))
        found.run(lambda done: self.progress("Examining", done))
        return Teller(*setting, self.share).tell(links, found, left_out)

    def _put_in_order(self) -> str | None:
        """Gives a reason not to judge, where the order is wrong and the right one unclear."""
        if not len(turning := turning_host_pairs(self.plans)):
            return None
        order = true_order(self.scans, turning, self.options.nat, not self.parse_options.numbered)
        self.scans = [self.scans[number] for number in order]
        self.points = [scan.point for scan in self.scans]
        self._plan()
        if len(turning_host_pairs(self.plans)):
            return "the files are not in path order, and their packets do not show the right one"
        self.warnings.append(
            "the files were given in the wrong order; compared them in the order that their "
            f"packets show: {', '.join(point.name for point in self.points)}"
        )
        return None

    def _problems(self, link: int) -> CaptureProblems:
        plan = self.plans[link]

        def rescan(options: Options) -> list[FileScan]:
            points = self.points[link : link + 2]
            rules = replace(self.parse_options.rules, nat=options.nat, tunnels=options.tunnels)
            parse_options: ParseOptions = replace(self.parse_options, rules=rules, rewritten=True)
            scans = scan_files(points, parse_options, self.progress)
            if (needed := common_parse_options(options, scans)).rules.snap != rules.snap or (
                needed.segments and not parse_options.segments
            ):
                scans = scan_files(points, replace(needed, rewritten=True), self.progress)
            return scans

        mismatch = self.disorder or find_mismatch(plan, self.options, self.share, rescan)
        padded = [None, *self.scans, None]
        beyond = padded[link], padded[link + 3]
        return find_problems(plan, beyond, mismatch, self.share, self.parse_options)

    def _sketch(
        self,
        sketchers: list[LinkSketcher],
        left_out_counts: list[LeftOutCounts],
        saver: DiffSaver | None,
    ) -> None:
        def sketch_point(
            number: int, packets: FilePass
        ) -> dict[_LinkEnd, tuple[list[Recording], Rows]]:
            ends = {
                (link, side): (Classifier(self.plans[link], side), sketchers[link].open_end(side))
                for link, side in ((number - 1, 1), (number, 0))
                if 0 <= link < len(sketchers)
            }
            for batch in packets:
                for end, (classifier, sketcher) in ends.items():
                    masks = classifier.classify(batch, packets.hasher)
                    sketcher.add(batch, masks)
                    if saver:
                        saver.add(end, packets, batch, masks)
            if saver:
                saver.flush(ends)
            return {
                end: (sketcher.finish(), classifier.counts())
                for end, (classifier, sketcher) in ends.items()
            }

        for ends in read_each(
            self.points, self.parse_options, sketch_point, "Comparing", self.progress
        ):
            for (link, side), (recordings, counts) in ends.items():
                sketchers[link].take(side, recordings)
                left_out_counts[link].add(self.plans[link], side, counts)
