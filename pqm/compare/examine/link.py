"""Examines one link, window by window."""

from collections.abc import Callable, Sequence

import numpy as np

from pqm.compare.align.clock import slice_edges
from pqm.compare.align.matching import SECOND, SIDES
from pqm.compare.align.plan import Plan
from pqm.compare.arrays import Mask, Numbers, Rows
from pqm.compare.examine.answers import Answers, read_answers
from pqm.compare.examine.artefacts import find_excuses
from pqm.compare.examine.crossing import Crossing, Excuse, trying
from pqm.compare.examine.groups import Groups
from pqm.compare.examine.pairing import Pairing, pair
from pqm.compare.examine.rows import Examples, icmp_errors, read_rows, read_windows
from pqm.compare.examine.tally import JudgedWindow, LinkTally
from pqm.compare.examine.triage import Focus
from pqm.compare.examine.window import RST, Window
from pqm.compare.options import Options
from pqm.compare.read.file_pass import ParseOptions
from pqm.compare.read.scan import FileScan
from pqm.findings.finding import FEWEST_PACKETS
from pqm.protocol.verdict import LinkVerdict

# Takes a side, and its rows that count against the link.
Marker = Callable[[int, Rows], None]


class Examination:
    """Lists by side are of the side that holds the packets."""

    def __init__(
        self,
        plan: Plan,
        options: Options,
        parse_options: ParseOptions,
        beyond: Sequence[Sequence[FileScan]],
        mark: Marker | None,
    ) -> None:
        """`beyond` has, by side, the files past the link's other end."""
        self._plan, self._options, self._parse_options = plan, options, parse_options
        self._beyond, self._mark, self._groups = beyond, mark, Groups()
        selected = any(prefix.is_multicast for prefix in options.dst)
        self._crossing = Crossing(None if selected else self._groups)
        self._stopped = np.zeros(2, bool)  # the other capture is known to have stopped
        # By side, in its own time: when the other capture could see what it sent.
        starts = np.array([[scan.first] for scan in plan.matching.scans], float)
        self._overlaps = np.array([plan.overlaps[s].windows[s] for s in SIDES], float) - starts
        edges = slice_edges(plan)
        self.tallies = [LinkTally(bool(reverse), edges) for reverse in SIDES]
        self.excused = [{excuse: Examples() for excuse in list(Excuse)[1:]} for _ in SIDES]
        self.errors = [Examples() for _ in SIDES]  # ICMP errors that did not come across the link
        self.doubts = self._crossing.doubts  # packets that this link may have lost
        self.strangers = self._crossing.strangers
        self.unplaced = [Examples() for _ in SIDES]  # attempts after the other capture stopped
        self.blocked: list[Rows] = []  # by side: attempts of one-sided host pairs that were lost

    def run(self, progress: Callable[[float], None], focus: Focus | None = None) -> None:
        readers = [
            read_rows(self._plan, side, self._parse_options, self._groups.hear, spans)
            for side, spans in enumerate(focus.read if focus else (None, None))
        ]
        packets = sum(scan.packets for scan in self._plan.matching.scans)
        for rows, first_side, core in read_windows(readers, packets, progress):
            if focus:
                core &= np.searchsorted(focus.judged.ravel(), rows["clock"]) % 2 == 1
            if core.any():
                self._add(Window(rows, first_side, core))
        for side in SIDES:
            lost = self._crossing.settle(side, self._overlaps[side], self._beyond[side])
            self.blocked.append(lost)
            self.tallies[side].add_strays(lost)
            if self._mark:
                self._mark(side, lost)

    def stands_for(self, links: Sequence[LinkVerdict]) -> bool:
        """After a focus: whether it found just what the sketches counted, and that in outages.

        If so, the tallies take their totals from the sketches.
        """
        for tally, link in zip(self.tallies, links, strict=True):
            runs = len(np.unique(tally.lost.rows["run"]))
            found = tally.lost.count, tally.unexpected + tally.modified.count
            if found != (link.missing, 0) or link.missing < FEWEST_PACKETS * runs:
                return False
            tally.sent, tally.arrived, tally.partial = link.sent, link.sent - link.missing, True
        return True

    def _add(self, window: Window) -> None:
        pairing = pair(window, self._options.nat)
        _admit_crossed_resets(window, pairing)
        answers = read_answers(window)
        excuses = find_excuses(window, pairing, answers, self._crossing)
        late, overdue = self._after_the_end(window, pairing, answers)
        late |= self._dead_to_the_end(window, pairing, excuses)
        judged = JudgedWindow(window, pairing, answers, excuses, late)
        for tally in self.tallies:
            tally.add(judged)
        errors = icmp_errors(window.rows) & (pairing.partner < 0)
        for side in SIDES:
            own = window.core & (window.side == side)
            for examples, chosen in (
                *((each, excuses == excuse) for excuse, each in self.excused[side].items()),
                (self.errors[side], errors),
                (self.unplaced[side], overdue & ~late),
            ):
                examples.add(window.rows, np.flatnonzero(own & chosen))
            if self._mark:
                self._mark(side, window.rows[own & judged.differs])

    def _dead_to_the_end(self, window: Window, pairing: Pairing, excuses: Numbers) -> Mask:
        """Where both captures stop together, a dead flow's very last packets were lost too."""
        ends = self._overlaps[:, 1]
        together = np.array([s.last - s.first for s in self._plan.matching.scans]) < ends + SECOND
        after = window.judged & window.outgoing & ~window.inside & (pairing.partner < 0)
        after &= (window.time > ends[window.side * 1]) & together[window.side * 1]
        if after.any():
            dead = pairing.lone & ~pairing.modified & (excuses == Excuse.NONE)
            dead &= np.arange(window.size) > window.last(pairing.matched)[window.sighting]
            dead[dead] = trying(window.sighting[dead], window.time[dead])
            after &= window.of_flows(np.flatnonzero(dead))
        return np.asarray(after)

    def _after_the_end(
        self, window: Window, pairing: Pairing, answers: Answers
    ) -> tuple[Mask, Mask]:
        """Of the packets sent after the other capture's last: the lost, and all attempts.

        A capture that stops does not stop the answers. So the link failed if nothing came back
        that the other capture lacks, in a flow whose last packet to arrive was still answered.
        """
        after = window.judged & ~window.inside & ~pairing.matched
        after &= window.time > self._overlaps[:, 1][window.side * 1]
        unanswered = after & window.outgoing
        came = after & ~window.outgoing & ~window.flagged(RST) & ~icmp_errors(window.rows)
        self._stopped |= np.bincount(window.side[came], minlength=2) > 0
        if not np.any(unanswered & answers.attempt):
            return np.zeros(window.size, bool), np.zeros(window.size, bool)
        gone = window.outgoing & ~pairing.matched & answers.attempt
        gone[gone] = trying(window.sighting[gone], window.time[gone])
        overdue = gone & unanswered
        last = window.last(pairing.matched & (answers.data | window.echoes[0]))
        worked = (last >= 0) & answers.answered[last]
        failing = worked | ((last < 0) & (window.count(pairing.lone) > 0))
        lost = (failing & (window.count(overdue) > 0))[window.sighting] & unanswered
        lost &= ~answers.answered & ~self._stopped[window.side * 1]
        return lost, overdue & (worked | (last < 0))[window.sighting]


def _admit_crossed_resets(window: Window, pairing: Pairing) -> None:
    """Forged resets may be the last packets of both captures, and so lie outside the overlap.

    Where both ends got one and neither sent one, they are judged all the same.
    """
    came = window.flagged(RST) & window.judged & ~window.outgoing & (pairing.partner < 0)
    if came.any():
        went = window.count(window.flagged(RST) & window.outgoing)[window.replies]
        came &= (went == 0) & (window.count(pairing.matched)[window.replies] > 0)
        crossed = came & (window.count(came)[window.replies ^ 1] > 0)
        window.inside[crossed] = pairing.lone[crossed] = True
