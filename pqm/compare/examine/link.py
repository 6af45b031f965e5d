"""Examines one link, window by window, and settles the attempts that went unanswered.

Two kinds of loss leave no trace in the far capture: loss that lasts until that capture's end, which
looks like a capture that stopped, and a host that is blocked whole, which looks like traffic that
goes elsewhere. In both the sender keeps trying, and its own capture shows that nothing comes back.
Such attempts count as lost where the link is their only explanation; otherwise they are doubts.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pqm.compare.align.clock import slice_edges
from pqm.compare.align.matching import SIDES
from pqm.compare.align.plan import Label, Plan
from pqm.compare.arrays import Mask, Numbers, Rows, highest, lowest, numbered, total
from pqm.compare.examine.answers import Answers, last_of, read_answers
from pqm.compare.examine.artefacts import Artefacts, Excuse
from pqm.compare.examine.pairing import Pairing, pair
from pqm.compare.examine.rows import icmp_errors, read_windows
from pqm.compare.examine.tally import MAX_LOST, Examples, JudgedWindow, LinkTally, strays_of
from pqm.compare.examine.triage import TRYING_TIME
from pqm.compare.examine.window import RST, Window, host_keys
from pqm.compare.options import Options
from pqm.compare.read.file_pass import ParseOptions
from pqm.compare.read.scan import FileScan
from pqm.findings.finding import FEWEST_PACKETS

_MAX_STRAYS = MAX_LOST // 10


class Examination:
    """Lists by side are of the side that holds the packets."""

    def __init__(
        self,
        plan: Plan,
        options: Options,
        parse_options: ParseOptions,
        beyond: Sequence[Sequence[FileScan]],
    ) -> None:
        """`beyond` has, by side, the files past the link's other end."""
        self._plan, self._options, self._parse_options = plan, options, parse_options
        self._beyond = beyond
        self._artefacts = Artefacts(any(prefix.is_multicast for prefix in options.dst))
        self._strays = [Examples(most=_MAX_STRAYS) for _ in SIDES]
        edges = slice_edges(plan)
        self.tallies = [LinkTally(bool(reverse), edges) for reverse in SIDES]
        self.excused = [{excuse: Examples() for excuse in list(Excuse)[1:]} for _ in SIDES]
        self.errors = [Examples() for _ in SIDES]  # ICMP errors that did not come across the link
        self.doubts = [Examples() for _ in SIDES]  # attempts that this link may have lost
        self.unplaced = [Examples() for _ in SIDES]  # attempts that need not have crossed it
        self.blocked: list[Rows] = []  # by side: attempts of one-sided host pairs that were lost

    def run(self, progress: Callable[[float], None]) -> None:
        for rows in read_windows(self._plan, self._parse_options, progress):
            if len(rows[0]):
                self._add(Window(*rows))
        self.blocked = [self._settle_strays(side) for side in SIDES]

    def _add(self, window: Window) -> None:
        pairing = pair(window, self._options.nat)
        _admit_crossed_resets(window, pairing)
        answers = read_answers(window)
        excuses = self._artefacts.excuse(window, pairing, answers)
        late, overdue = self._after_the_end(window, pairing, answers)
        judged = JudgedWindow(window, pairing, answers, excuses, late)
        for tally in self.tallies:
            tally.add(judged)
        hidden = _trying(window, answers.attempt & window.outgoing & (excuses == Excuse.ELSEWHERE))
        hidden &= window.count(window.judged)[window.replies] == 0
        errors = icmp_errors(window.rows) & (pairing.partner < 0)
        strays = strays_of(judged)
        for side in SIDES:
            own = window.core & (window.side == side)
            for examples, chosen in (
                *((each, excuses == excuse) for excuse, each in self.excused[side].items()),
                (self.errors[side], errors),
                (self.doubts[side], hidden),
                (self.unplaced[side], overdue & ~late),
                (self._strays[side], strays),
            ):
                examples.add(window.rows, np.flatnonzero(own & chosen))

    def _after_the_end(
        self, window: Window, pairing: Pairing, answers: Answers
    ) -> tuple[Mask, Mask]:
        """Of the packets sent after the other capture's last: the lost, and all attempts.

        A capture that stops does not stop the answers. So the link failed if nothing comes back
        any more, in a flow whose last packet to arrive had still been answered.
        """
        scans, overlaps = self._plan.matching.scans, self._plan.overlaps
        ends = np.array([overlaps[s].windows[s][1] - scans[s].first for s in SIDES], float)
        after = window.judged & ~window.inside & ~pairing.matched
        after &= window.time > ends[window.side * 1]
        unanswered = after & window.outgoing
        if not np.any(unanswered & answers.attempt):
            return np.zeros(window.size, bool), np.zeros(window.size, bool)
        gone = window.outgoing & ~pairing.matched & answers.attempt
        overdue = _trying(window, gone) & unanswered
        last = last_of(window, pairing.matched & (answers.data | window.echoes[0]))
        worked = (last >= 0) & answers.answered[last]
        failing = worked | ((last < 0) & (window.count(pairing.lone) > 0))
        came = after & ~window.outgoing & ~icmp_errors(window.rows)
        first_attempt = lowest(window.side[overdue] * 1, window.time[overdue], 2)
        latest = highest(window.side[came] * 1, window.time[came], 2)
        silent = (latest - TRYING_TIME < first_attempt)[window.side * 1]
        lost = (failing & (window.count(overdue) > 0))[window.sighting] & silent
        return unanswered & lost & ~answers.answered, overdue & (worked | (last < 0))[
            window.sighting
        ]

    def _settle_strays(self, side: int) -> Rows:
        rows = self._strays[side].rows
        for scan in self._beyond[side]:
            rows = rows[~np.isin(host_keys(rows), host_keys(scan.iface_pairs))]
        trying = _go_on(*numbered(host_keys(rows)), rows["time"])
        across = trying & (rows["label"] & np.uint8(Label.BOUND_ACROSS) != 0)
        self.unplaced[side].add(rows[trying & ~across])
        if self._artefacts.partial[side]:
            self.doubts[side].add(rows[across])
            return rows[:0]
        self.tallies[side].add_strays(rows[across], rows["flow"][across])
        return np.asarray(rows[across])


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


def _trying(window: Window, attempts: Mask) -> Mask:
    """Those of the attempts whose flow goes on trying."""
    trying = attempts.copy()
    trying[attempts] = _go_on(window.sighting[attempts], window.sightings, window.time[attempts])
    return trying


def _go_on(groups: Numbers, count: int, times: Numbers) -> Mask:
    spans = highest(groups, times, count)[groups] - lowest(groups, times, count)[groups]
    packets = total(groups, np.ones(len(groups)), count)[groups]
    return (packets >= FEWEST_PACKETS) & (spans >= TRYING_TIME)
