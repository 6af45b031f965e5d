"""The files of a comparison, scanned under parse options that suit them all, and aligned."""

from dataclasses import replace
from itertools import pairwise

from pqm.compare.align.duplicates import translates
from pqm.compare.align.file_order import true_order, turning_host_pairs
from pqm.compare.align.plan import Plan, plan_link
from pqm.compare.checks.capture_problems import CaptureProblems, find_problems
from pqm.compare.checks.mismatch import Mismatch, find_mismatch
from pqm.compare.checks.proxy import find_proxy
from pqm.compare.checks.rewrites import may_hold_nat, unmatched_flows
from pqm.compare.options import Options
from pqm.compare.read.file_pass import Progress
from pqm.compare.read.inputs import CaptureInput
from pqm.compare.read.parse_options import (
    common_parse_options,
    copy_notes,
    file_warnings,
    parse_notes,
    plain_parse_options,
)
from pqm.compare.read.scan import LAST_RANK, MAX_IFACE_PAIRS, FileScan, scan_files
from pqm.errors import InputError


class Captures:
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
            self.scan(first_rank=0)
        if options.nat and self.scans[0].last_rank < LAST_RANK:
            raise InputError(
                f"--nat follows up to {MAX_IFACE_PAIRS:,} pairs of hosts, and these files hold "
                "more; narrow them first with tcpdump -r FILE -w SMALLER FILTER"
            )
        self._follow_nat()
        self._follow_rewrites()
        self.disorder = self._put_in_order()
        self.notes += copy_notes(self.points, [plan.mirrored for plan in self.plans])

    def scan(self, first_rank: int) -> None:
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
        self.scan(first_rank=0)
        if sum(unmatched_flows(plan, self.options.nat) for plan in self.plans) > before / 2:
            self.parse_options, self.scans, self.plans = kept

    def _put_in_order(self) -> Mismatch | None:
        """Gives a reason not to judge, where the order is wrong and the right one unclear."""
        if not len(turning := turning_host_pairs(self.plans)):
            return None
        order = true_order(self.scans, turning, self.options.nat, not self.parse_options.numbered)
        self.scans = [self.scans[number] for number in order]
        self.points = [scan.point for scan in self.scans]
        self._plan()
        if len(turning_host_pairs(self.plans)):
            return Mismatch(
                "the files are not in path order, and their packets do not show the right one"
            )
        self.warnings.append(
            "the files were given in the wrong order; compared them in the order that their "
            f"packets show: {', '.join(point.name for point in self.points)}"
        )
        return None

    def problems(self, link: int) -> CaptureProblems:
        plan = self.plans[link]

        def rescan(options: Options, rewritten: bool) -> list[FileScan]:
            points = self.points[link : link + 2]
            rules = replace(self.parse_options.rules, nat=options.nat, tunnels=options.tunnels)
            parse_options = replace(self.parse_options, rules=rules)
            parse_options = replace(parse_options, rewritten=rewritten)
            scans = scan_files(points, parse_options, self.progress)
            if (needed := common_parse_options(options, scans)).rules.snap != rules.snap or (
                needed.segments and not parse_options.segments
            ):
                scans = scan_files(points, replace(needed, rewritten=rewritten), self.progress)
            return scans

        mismatch = self.disorder or find_mismatch(plan, self.options, self.share, rescan)
        if not (mismatch and mismatch.certain) and (
            proxy := find_proxy(plan.matching, self.parse_options)
        ):
            mismatch = mismatch and Mismatch(proxy)
            self.notes += [] if mismatch else [f"{proxy}."]
        padded = [None, *self.scans, None]
        beyond = padded[link], padded[link + 3]
        return find_problems(plan, beyond, mismatch, self.share, self.parse_options)
