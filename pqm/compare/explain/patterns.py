"""Patterns among the packets that one direction of a link lost: sizes, black holes and outages.

Each lost packet is told of once where that can be: the packets of path-MTU discovery that succeeded
are set aside first, then those too large for the path, those of flows of which nothing arrived,
those lost in a row, and last those of flows that died while others went on. pqm/findings/ tests
each pattern against the loss that the other packets suffered, and words it.
"""

import numpy as np
from msgspec.structs import replace

from pqm.compare.arrays import Mask, Numbers, Rows, find, total
from pqm.compare.examine.rows import TCP, UDP
from pqm.compare.examine.tally import LinkTally
from pqm.compare.examine.triage import SHORTEST_OUTAGE, TRYING_TIME
from pqm.compare.explain.clock import Clock, duration
from pqm.findings.finding import (
    FEWEST_PACKETS,
    Finding,
    beyond_chance,
    black_hole,
    outage,
    size_limit,
)
from pqm.findings.groups import dead_groups, groups_of
from pqm.flows.key import keys_of
from pqm.formatting import count

MOST_SHOWN = 20  # patterns of one kind; the largest are kept
_MOST_BURSTS = 5  # a congested link has hundreds
_SMALLEST_MTU = 576  # every path carries packets of this size
_IPV6_MTU = 1280  # only flows with larger packets than this are taken to need a larger MTU
_MOST_PROBES = 12  # QUIC tries a size three times, and searches in a few steps (RFC 8899)
# Attempts show that a sender waited and tried again, which counts as much as this many other
# packets that all arrived. So three of them are a finding on a link that loses nothing else.
_AS_IF_ARRIVED = 10_000


class Patterns:
    def __init__(self, tally: LinkTally, clock: Clock, refused: Mask) -> None:
        """`refused` has the lost packets that a router said were too big."""
        self._tally, self._clock, self._lost = tally, clock, tally.lost.rows
        self._flow = find(tally.flows["id"], self._lost["id"])
        self._left = np.ones(len(self._lost), bool)
        self.findings: list[Finding] = []
        self.bursts: list[Finding] = []
        if not len(self._lost):
            return
        self._set_aside_discovery(refused)
        # What is said of all of a flow's or a size's packets needs all of them.
        whole = tally.all_flows and tally.lost.count == len(self._lost)
        if whole:
            self._sizes()
            self._black_holes()
        if clock.timed:
            self._runs()
        if whole:
            self._dying_flows()

    def _set_aside_discovery(self, refused: Mask) -> None:
        lost, flows = self._lost, self._tally.flows
        oversize = lost["length"] > flows["largest"][self._flow]
        few = total(self._flow.clip(0), oversize, len(flows))[self._flow] <= _MOST_PROBES
        probes = oversize & few & (lost["proto"] == UDP) & (lost["length"] > _IPV6_MTU)
        went_on = flows["last_large"][self._flow] > lost["time"]
        self._left &= ~((refused | probes) & went_on)

    def _sizes(self) -> None:
        lost, flows = self._lost, self._tally.flows
        passed = int(flows["largest"].max())
        large = self._left & (lost["length"] > max(passed, _SMALLEST_MTU))
        if not (passed and large.any()):
            return
        smallest = int(lost["length"][large].min())
        selective = smallest > _IPV6_MTU or flows["largest"][self._flow[large]].any()
        if selective and not self._amid_outage(large) and self._unlikely(large, 1):
            self._add(size_limit(passed, smallest, int(large.sum())), large)

    def _black_holes(self) -> None:
        flows, told = self._tally.flows, np.zeros(len(self._lost), bool)
        for group, packets in dead_groups(flows, flows["packets"], flows["lost"]):
            members = group.members(self._lost)
            if (
                np.any(members & self._left & ~told)
                and self._goes_on(members)
                and not self._amid_outage(members)
                and self._unlikely(members, len(flows))
                and len(self.findings) < MOST_SHOWN
            ):
                told |= members
                self._add(black_hole(str(group), packets), members)

    def _runs(self) -> None:
        if not len(rows := np.flatnonzero(self._left & (self._lost["run"] >= 0))):
            return
        _, firsts, sizes = np.unique(self._lost["run"][rows], True, return_counts=True)
        times, resumed = self._lost["time"][rows], self._lost["resumed"][rows[firsts]]
        starts, ends = np.minimum.reduceat(times, firsts), np.maximum.reduceat(times, firsts)
        due = ends + (ends - starts) // np.maximum(sizes - 1, 1)  # the next packet, at that rate
        ends = np.maximum(ends, np.minimum(resumed, due))
        order, unlisted = (
            np.argsort(-sizes, kind="stable"),
            self._tally.lost.count - len(self._lost),
        )
        long = (ends - starts)[order] >= SHORTEST_OUTAGE
        for at in [*order[long][:MOST_SHOWN], *order[~long][:_MOST_BURSTS]]:
            run = self._mask(rows[firsts[at] :][: sizes[at]])
            # Runs about as long as this one are no measure of chance: a link may fail many times.
            others = int(sizes[2 * sizes <= sizes[at]].sum()) + unlisted
            if self._unlikely(run, self._tally.sent, others):
                self._add_run(run, int(starts[at]), int(ends[at]), bool(resumed[at] >= 0))

    def _add_run(self, run: Mask, start: int, end: int, ended: bool) -> None:
        clock, packets = self._clock, int(run.sum())
        if end - start >= SHORTEST_OUTAGE:
            found = outage(clock.unix(start), clock.unix(end), packets)
            lasting = "" if ended else " to the end of the capture"
            self._add(replace(found, text=f"{found.text}, from {clock.at(start)}{lasting}"), run)
        else:
            within = f"in {duration(end - start)}" if end > start else "at once"
            text = (
                f"{packets:,} packets in a row were lost {within} (a burst), at {clock.at(start)}"
            )
            self.bursts.append(Finding("burst", text, clock.unix(start), clock.unix(end), packets))

    def _dying_flows(self) -> None:
        lost, flows = self._lost, self._tally.flows
        final = self._left & (lost["time"] > flows["last"][self._flow])
        final &= flows["last"][self._flow] > 0
        sizes = total(self._flow, final, len(flows))
        for flow in np.argsort(-sizes, kind="stable")[: MOST_SHOWN // 4]:
            members = final & (self._flow == flow)
            if not (
                sizes[flow] >= FEWEST_PACKETS
                and self._goes_on(members)
                and self._unlikely(members, len(flows))
            ):
                continue
            name = str(next(groups_of(keys_of(flows[flow : flow + 1])[0])))
            passed, smallest = int(flows["largest"][flow]), int(lost["length"][members].min())
            if smallest > max(passed, _SMALLEST_MTU):
                found = size_limit(passed, smallest, int(sizes[flow]))
                text = f"of {name}, {found.text}"
            else:
                found = black_hole(name, int(sizes[flow]))
                text = f"{found.text} from {self._clock.at(int(lost['time'][members].min()))} on"
            self._add(replace(found, text=text, subject=name), members)

    def _mask(self, rows: Numbers) -> Mask:
        mask = np.zeros(len(self._lost), bool)
        mask[rows] = True
        return mask

    def _goes_on(self, members: Mask) -> bool:
        return bool(np.ptp(self._lost["time"][members]) >= TRYING_TIME) or not self._clock.timed

    def _amid_outage(self, members: Mask) -> bool:
        """Whether they were all lost in one run, with several others that are not of their kind."""
        runs = np.unique(self._lost["run"][members])
        others = (self._lost["run"] == runs[0]) & ~members & self._left
        return bool(len(runs) == 1 and runs[0] >= 0 and others.sum() >= FEWEST_PACKETS)

    def _unlikely(self, members: Mask, tried: int, others_lost: int | None = None) -> bool:
        packets = int(members.sum())
        if others_lost is None:
            others_lost = int(np.sum(self._left & ~members & ~self._dead))
        others_sent = self._tally.arrived + others_lost
        if not others_lost and self._lost["attempt"][members].sum() >= FEWEST_PACKETS:
            others_sent = max(others_sent, _AS_IF_ARRIVED)
        return beyond_chance(packets, others_sent=others_sent, others_lost=others_lost, tried=tried)

    @property
    def _dead(self) -> Mask:
        """The packets of flows that tried and lost everything: each may be a black hole too."""
        flows = self._tally.flows
        dead = (flows["last"] == 0) & (flows["lost"] >= FEWEST_PACKETS)
        return np.asarray(dead[self._flow])

    def _add(self, finding: Finding, members: Mask) -> None:
        rows = self._lost[members]
        if finding.start is None and self._clock.timed:
            start, end = (self._clock.unix(int(f(rows["time"]))) for f in (np.min, np.max))
            finding = replace(finding, start=start, end=end)
        if len(attempts := rows[rows["attempt"]]) >= FEWEST_PACKETS:
            said = attempts_text(attempts["proto"], attempts["syn"])
            finding = replace(finding, text=f"{finding.text}; {said}")
        self.findings.append(finding)
        self._left &= ~members


def attempts_text(protocols: Rows, syn: Mask) -> str:
    """By the most common kind among them."""
    kinds = np.where(protocols != TCP, 0, np.where(syn, 1, 2))
    kind = int(np.bincount(kinds).argmax())
    noun, answer = (("echo request", "reply"), ("SYN", "answer"), ("repeated segment", "answer"))[
        kind
    ]
    return f"{count(int(np.sum(kinds == kind)), noun)} got no {answer}"
