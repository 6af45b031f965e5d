"""What a link's windows add up to, for each direction, in bounded memory.

Counts are exact. Lists of packets and flows stop at a limit; past it, a run of lost packets is
listed as its first and last. Times are in nanoseconds from side 0's first frame, by its clock.
"""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pqm.compare.align.clock import SLICES
from pqm.compare.align.plan import Label
from pqm.compare.arrays import Mask, Numbers, Rows, highest, joined, numbered, total
from pqm.compare.examine.answers import Answers
from pqm.compare.examine.crossing import Excuse
from pqm.compare.examine.fields import FIELDS, VALUES, field_values
from pqm.compare.examine.ladder import draw_ladder
from pqm.compare.examine.pairing import Pairing
from pqm.compare.examine.rows import ROW, Examples
from pqm.compare.examine.window import RST, SYN, Window
from pqm.compare.read.file_pass import Checksum
from pqm.compare.result import Ladder

MAX_LOST = 200_000
MAX_FLOWS = 200_000
_MOST_RUNS = 50  # listed of each window past MAX_LOST: the longest
LARGE = 500  # bytes: a flow that passes such packets is moving data, and not only acknowledging

_FIVE_TUPLE = [(name, ROW[name]) for name in ("src", "dst", "sport", "dport", "proto", "version")]
# `run` is the number of packets that arrived before it, so packets lost in a row share it.
# `resumed` is when the next one that arrived was sent, or -1, and `since` when the last one
# of its own flow was, or 0. `packets` is how many the row stands for.
LOST = np.dtype(
    [
        *_FIVE_TUPLE,
        *((name, "<i8") for name in ("time", "run", "resumed", "since", "packets")),
        ("fields", "<u2", FIELDS),
        ("id", "<u8"),
        ("length", "<u4"),
        ("attempt", "?"),
        ("syn", "?"),
    ]
)
# The last three are of packets that arrived, and the times among them are 0 where none did.
_SUMS, _MAXIMA = ("packets", "bytes", "lost", "modified"), ("largest", "last", "last_large")
FLOW = np.dtype([*_FIVE_TUPLE, ("id", "<u8"), *((name, "<i8") for name in _SUMS + _MAXIMA)])
_DONT_FRAGMENT = 1
_COPY_TIME = 1_000_000  # a mirror port's copies of a packet follow each other sooner than this


@dataclass(frozen=True)
class JudgedWindow:
    """A window, and all that was found of its rows."""

    window: Window
    pairing: Pairing
    answers: Answers
    excuses: Numbers
    late: Mask  # lost, though the other capture holds nothing from that time on

    @cached_property
    def counted(self) -> Mask:
        judged = self.window.judged & self.window.inside
        return np.asarray(judged & (self.excuses == Excuse.NONE) | self.late)

    @cached_property
    def modified(self) -> Mask:
        return self.pairing.modified | self._spoilt()

    @cached_property
    def differs(self) -> Mask:
        """The rows that count against the link."""
        return self.counted & (self.pairing.lone | self.modified | self.late)

    def _spoilt(self) -> Mask:
        """Both rows of each packet whose checksum was right, and arrived wrong."""
        window, partner = self.window, self.pairing.partner
        states = window.rows["checksum"]
        arrived = self.pairing.certain & ~window.outgoing & (states == Checksum.WRONG)
        arrived &= states[partner] == Checksum.RIGHT
        arrived[partner[arrived]] = True
        return np.asarray(arrived)


@dataclass
class LinkTally:
    """One direction of a link."""

    reverse: bool
    edges: Numbers  # of the timeline's slices
    sent: int = 0
    arrived: int = 0
    unexpected: int = 0  # without the modified
    outside: int = 0  # of the sent, those from outside the overlap that are judged after all
    admitted: int = 0  # of the sent, multicast that is judged because it was asked for
    duplicates: int = 0
    prompt_duplicates: int = 0
    acknowledged: int = 0  # lost, though acknowledged and never sent again
    lost: Examples = field(default_factory=lambda: Examples(LOST, 2 * MAX_LOST))
    # Sent and lost packets, by header field and value.
    by_field: Numbers = field(default_factory=lambda: np.zeros((2, FIELDS, VALUES), np.int64))
    modified: Examples = field(default_factory=Examples)  # as they were
    became: Examples = field(default_factory=Examples)
    resets: Examples = field(default_factory=Examples)
    rewrites: Counter[str] = field(default_factory=Counter)
    flows: Rows = field(default_factory=lambda: np.empty(0, FLOW))
    all_flows: bool = True
    partial: bool = False  # only the time around the loss was examined
    slices: Numbers = field(default_factory=lambda: np.zeros((2, SLICES), np.int64))
    ladders: dict[int, tuple[int, Ladder]] = field(default_factory=dict)  # by flow, with a weight

    @property
    def missing(self) -> int:
        return self.lost.count + self.modified.count

    def add(self, judged: JudgedWindow) -> None:
        window, pairing, answers = judged.window, judged.pairing, judged.answers
        counted, modified, differs = judged.counted, judged.modified, judged.differs
        if not (way := window.reverse == self.reverse).any():
            return
        own = counted & way & window.core
        sent, lost = own & window.outgoing, own & window.outgoing & differs & ~modified
        self.sent += int(sent.sum())
        self.outside += int(np.sum(sent & window.has(Label.OUTSIDE)))
        self.admitted += int(np.sum(sent & window.admitted))
        self.acknowledged += int(np.sum(lost & answers.delivered))
        changed = np.flatnonzero(sent & modified)
        self.modified.add(window.rows, changed)
        self.became.add(window.rows, pairing.partner[changed])
        self._add_unexpected(judged, own & ~window.outgoing & differs & ~modified)
        self._add_rewrites(judged, np.flatnonzero(sent & pairing.certain))
        when = np.where(window.side, pairing.there, window.time)
        passed = (pairing.matched | modified) & way & window.outgoing
        values = field_values(window, np.flatnonzero(sent), passed)
        for counts, chosen in zip(self.by_field, (values, values[:, lost[sent]]), strict=True):
            counts += [np.bincount(each, None, VALUES) for each in chosen]
        self._add_lost(judged, when, np.flatnonzero(lost), passed, chosen.T)
        self._add_flows(window, when, np.flatnonzero(sent), lost, modified)
        self.add_to_timeline(when[sent], when[sent & differs])
        if (faults := own & differs & (window.outgoing | ~modified)).any():
            self._add_ladder(judged, differs, faults)

    def add_strays(self, rows: Rows) -> None:
        """Attempts of host pairs that only the upstream end saw, which count as lost."""
        lost, flows = _convert(rows, LOST), _convert(rows, FLOW)
        lost["time"], lost["run"], lost["resumed"] = rows["clock"], -1, -1
        lost["packets"], lost["fields"] = 1, VALUES
        lost["attempt"], lost["syn"] = True, rows["flags"] & SYN != 0
        lost["id"] = flows["id"] = rows["flow"]
        flows["packets"], flows["lost"], flows["bytes"] = 1, 1, rows["length"]
        self.sent += len(rows)
        self.lost.add(lost)
        self._merge_flows(flows)
        self.add_to_timeline(rows["clock"], rows["clock"])

    def add_to_timeline(self, sent: Numbers, missing: Numbers) -> None:
        for counts, times in zip(self.slices, (sent, missing), strict=True):
            counts += np.bincount(np.searchsorted(self.edges[1:-1], times, "right"), None, SLICES)

    def _add_unexpected(self, judged: JudgedWindow, unexpected: Mask) -> None:
        window, pairing = judged.window, judged.pairing
        self.unexpected += int(unexpected.sum())
        again = np.flatnonzero(unexpected & pairing.repeat)
        self.duplicates += len(again)
        gaps = np.abs(window.time[again] - window.time[pairing.partner[pairing.partner[again]]])
        self.prompt_duplicates += int(np.sum(gaps < _COPY_TIME))
        forged = unexpected & ~pairing.repeat & window.flagged(RST)
        self.resets.add(window.rows, np.flatnonzero(forged))

    def _add_rewrites(self, judged: JudgedWindow, rows: Numbers) -> None:
        flags = judged.window.rows["ip_flags"] & _DONT_FRAGMENT
        before, after = flags[rows], flags[judged.pairing.partner[rows]]
        self.rewrites.update(
            cleared=int(np.sum(before > after)),
            set=int(np.sum(before < after)),
            shifted=int(judged.pairing.shifted[rows].sum()),
        )

    def _add_lost(
        self, judged: JudgedWindow, when: Numbers, rows: Numbers, passed: Mask, values: Numbers
    ) -> None:
        window, arrivals = judged.window, np.flatnonzero(passed & judged.window.core)
        if len(arrivals):  # which ends any run that the last window left open
            open_runs = (self.lost.rows["resumed"] < 0) & (self.lost.rows["run"] >= 0)
            self.lost.rows["resumed"][open_runs] = when[arrivals[0]]
        runs = np.searchsorted(arrivals, rows)
        kept, packets = np.arange(len(rows)), np.ones(len(rows), np.int64)
        if len(rows) and self.lost.count + len(rows) > MAX_LOST:
            kept, packets = _ends_of_runs(runs)
        self.lost.count += len(rows) - len(kept)
        rows, runs = rows[kept], runs[kept]
        lost = _convert(window.rows, LOST, rows)
        lost["time"], lost["id"], lost["packets"] = when[rows], window.flow_key[rows], packets
        lost["run"], lost["resumed"] = self.arrived + runs, np.append(when[arrivals], -1)[runs]
        lost["attempt"], lost["syn"] = judged.answers.attempt[rows], window.flagged(SYN)[rows]
        lost["fields"] = values[kept]
        if len(rows):
            earlier = np.append(-1, np.sort(window.flow[arrivals] << 32 | arrivals))
            last = earlier[np.searchsorted(earlier, window.flow[rows] << 32 | rows) - 1]
            own = last >> 32 == window.flow[rows]
            lost["since"][own] = when[last[own] & 0xFFFFFFFF]
        self.lost.add(lost)
        self.arrived += len(arrivals)

    def _add_flows(
        self, window: Window, when: Numbers, rows: Numbers, lost: Mask, modified: Mask
    ) -> None:
        numbers, lengths, passed = window.flow[rows], window.rows["length"][rows], ~lost[rows]
        example = highest(numbers, rows + 1, window.flows) - 1
        held = example >= 0
        flows = _convert(window.rows, FLOW, example[held])
        flows["id"] = window.flow_key[example[held]]
        sums = (np.ones(len(rows)), lengths, lost[rows], modified[rows])
        times = np.maximum(when[rows], 1) * passed
        for name, values in zip(_SUMS, sums, strict=True):
            flows[name] = total(numbers, values, window.flows)[held]
        maxima = (lengths * passed, times, times * (lengths >= LARGE))
        for name, values in zip(_MAXIMA, maxima, strict=True):
            flows[name] = highest(numbers, values, window.flows)[held]
        self._merge_flows(flows)

    def _merge_flows(self, new: Rows) -> None:
        both = joined([self.flows, new])
        numbers, count = numbered(both["id"])
        flows = both.take(highest(numbers, np.arange(len(both)), count))
        for name in _SUMS:
            flows[name] = total(numbers, both[name], count)
        for name in _MAXIMA:
            flows[name] = highest(numbers, both[name], count)
        if count > MAX_FLOWS:
            flows = flows.take(np.lexsort((-flows["packets"], -flows["lost"]))[:MAX_FLOWS])
            self.all_flows = False
        self.flows = flows

    def _add_ladder(self, judged: JudgedWindow, differs: Mask, faults: Mask) -> None:
        window = judged.window
        weights = np.bincount(window.flow[faults])
        first = int(np.argmax(faults & (window.flow == weights.argmax())))
        key = int(window.flow_key[first])
        weight, ladder = self.ladders.get(key, (0, None))
        ladder = ladder or draw_ladder(window, judged.pairing, differs, first)
        self.ladders[key] = weight + int(weights.max()), ladder


def _ends_of_runs(runs: Numbers) -> tuple[Numbers, Numbers]:
    """Places, and how many packets each stands for. The outermost runs may span several windows."""
    _, firsts, sizes = np.unique(runs, return_index=True, return_counts=True)
    kept = np.union1d(np.argsort(-sizes)[:_MOST_RUNS], [0, len(sizes) - 1])
    places = np.stack([firsts, firsts + sizes - 1], 1)[kept].ravel()
    return places, np.stack([sizes, 0 * sizes], 1)[kept].ravel()


def _convert(rows: Rows, dtype: np.dtype[np.void], chosen: Numbers | slice = slice(None)) -> Rows:
    """With the fields that both have."""
    converted = np.zeros(len(rows["time"][chosen]), dtype)
    for name in set(dtype.names or ()) & set(ROW.names or ()):
        converted[name] = rows[name][chosen]
    return converted
