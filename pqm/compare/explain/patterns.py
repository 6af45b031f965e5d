"""Patterns among the packets that one direction of a link lost: sizes, black holes and outages.

Each lost packet is told of once where that can be: the packets of path-MTU discovery that succeeded
are set aside first, then those too large for the path, those that a header field sets apart, those
of flows of which nothing arrived or that died, and last those lost in a row. pqm/findings/ tests
each pattern against the loss that the other packets suffered, and words it.
"""

import numpy as np
from msgspec.structs import replace

from pqm.compare.arrays import Mask, Numbers, Rows, find, key_of, numbered, total
from pqm.compare.examine.fields import MARKS, SUPERSEDED, best_cause, separation
from pqm.compare.examine.rows import ICMP, ICMP6, TCP, UDP
from pqm.compare.examine.tally import MAX_LOST, LinkTally
from pqm.compare.examine.triage import SHORTEST_OUTAGE, TRYING_TIME
from pqm.compare.explain.clock import Clock, duration
from pqm.findings.finding import (
    FEWEST_PACKETS,
    OUTAGE,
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
_MOST_OUTAGES = 200  # that are tested, and tried for a period
_MOST_BURSTS = 5  # a congested link has hundreds
_SMALLEST_MTU = 576  # every path carries packets of this size
_IPV6_MTU = 1280  # only flows with larger packets than this are taken to need a larger MTU
_MOST_PROBES = 12  # QUIC tries a size three times, and searches in a few steps (RFC 8899)
# Attempts show that a sender waited and tried again, which counts as much as this many other
# packets that all arrived. So three of them are a finding on a link that loses nothing else.
_AS_IF_ARRIVED = 10_000
_TELLING = 20  # a field's score that chance reaches for one value in 500 million
_REGULAR = 0.1  # outages are regular if the gaps between them differ by no more than this share


class Patterns:
    def __init__(self, tally: LinkTally, clock: Clock, refused: Mask) -> None:
        """`refused` has the lost packets that a router said were too big."""
        self._tally, self._clock, self._lost = tally, clock, tally.lost.rows
        self._flow = find(tally.flows["id"], self._lost["id"])
        self._left = np.ones(len(self._lost), bool)
        self.findings: list[Finding] = []
        self.bursts: list[Finding] = []
        self.causes: list[Finding] = []
        if not len(self._lost):
            return
        self._set_aside_discovery(refused)
        # What is said of all of a flow's or a size's packets needs all of them.
        whole = tally.all_flows and not tally.partial and tally.lost.count <= MAX_LOST
        if whole:
            self._sizes()
        if not tally.partial:
            self._header_field()
        if whole:
            self._black_holes()
            self._silent_flows(least_runs=FEWEST_PACKETS)  # while others went on
        if clock.timed:
            self._runs()
        if whole:
            self._silent_flows(least_runs=1)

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

    def _header_field(self) -> None:
        tally, flows = self._tally, self._tally.flows
        if not (cause := best_cause(*tally.by_field)) or cause.lost < FEWEST_PACKETS:
            return
        members = self._lost["fields"][:, cause.field] == cause.value
        if 2 * np.sum(members & self._left) <= members.sum():
            return
        sent, lost = tally.by_field[:, 0].sum(axis=1).tolist()
        hit = flows[flows["lost"] > 0]
        by_flows = separation(int(hit["packets"].sum()), lost, sent, lost)
        dead, runs = cause.lost == cause.sent, len(np.unique(self._lost["run"][members]))
        # Packets that were lost in a row are one event, unless none of their kind ever passed.
        telling = cause.score * (1 if dead else runs / members.sum()) >= _TELLING
        if telling and dead and cause.score > by_flows and not self._amid_outage(members):
            text = f"all {cause.lost:,} {cause.words} were lost (a black hole)"
            self._add(replace(black_hole(cause.words, cause.lost), text=text), members)
        elif (telling and cause.score >= by_flows + (cause.field >= MARKS)) or (
            cause.words == SUPERSEDED and cause.lost == lost and runs >= FEWEST_PACKETS
        ):
            text = (
                f"{'only' if cause.lost == lost else 'mostly'} {cause.words} were lost: "
                f"{cause.lost:,} of {cause.sent:,}, against {lost - cause.lost:,} of "
                f"{count(sent - cause.sent, 'other')}"
            )
            self.causes.append(Finding("cause", text, packets=cause.lost))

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
        _, firsts, listed = np.unique(self._lost["run"][rows], True, return_counts=True)
        sizes = np.add.reduceat(self._lost["packets"][rows], firsts)
        times, resumed = self._lost["time"][rows], self._lost["resumed"][rows[firsts]]
        starts, ends = np.minimum.reduceat(times, firsts), np.maximum.reduceat(times, firsts)
        due = ends + (ends - starts) // np.maximum(sizes - 1, 1)  # the next packet, at that rate
        ends = np.maximum(ends, np.minimum(resumed, due))
        order = np.argsort(-sizes, kind="stable")
        unlisted = self._tally.lost.count - int(self._lost["packets"].sum())
        long, outages = (ends - starts)[order] >= SHORTEST_OUTAGE, []
        for at in [*order[long][:_MOST_OUTAGES], *order[~long][:_MOST_BURSTS]]:
            run = self._mask(rows[firsts[at] :][: listed[at]])
            # Runs about as long as this one are no measure of chance: a link may fail many times.
            others = int(sizes[2 * sizes <= sizes[at]].sum()) + unlisted
            if not self._unlikely(run, self._tally.sent, others):
                continue
            if ends[at] - starts[at] >= SHORTEST_OUTAGE:
                outages.append(at)
            else:
                self._add_burst(int(sizes[at]), int(starts[at]), int(ends[at]))
        if _regular(starts[outages]):
            every = self._mask(rows[np.isin(np.repeat(np.arange(len(sizes)), listed), outages)])
            self._add_regular(every, np.sort(starts[outages]), np.sort(ends[outages]))
            return
        for at in outages[:MOST_SHOWN]:
            clock, start = self._clock, int(starts[at])
            found = outage(clock.unix(start), clock.unix(int(ends[at])), int(sizes[at]))
            lasting = "" if resumed[at] >= 0 else " to the end of the capture"
            found = replace(found, text=f"{found.text}, from {clock.at(start)}{lasting}")
            self._add(found, self._mask(rows[firsts[at] :][: listed[at]]))

    def _add_regular(self, members: Mask, starts: Numbers, ends: Numbers) -> None:
        clock, packets = self._clock, int(self._lost["packets"][members].sum())
        first, last = int(starts[0]), int(ends[-1])
        text = (
            f"nothing passed for about {duration(int(np.median(ends - starts)))} every "
            f"{duration(int(np.diff(starts).mean()))}, which lost {packets:,} packets "
            f"({len(starts)} outages), from {clock.at(first)} to {clock.at(last)}"
        )
        self._add(Finding(OUTAGE, text, clock.unix(first), clock.unix(last), packets), members)

    def _add_burst(self, packets: int, start: int, end: int) -> None:
        clock, within = self._clock, f"in {duration(end - start)}" if end > start else "at once"
        text = f"{packets:,} packets in a row were lost {within} (a burst), at {clock.at(start)}"
        self.bursts.append(Finding("burst", text, clock.unix(start), clock.unix(end), packets))

    def _silent_flows(self, least_runs: int) -> None:
        """Flows that had been passing, and then lost everything: for good, or for a while."""
        lost, flows = self._lost, self._tally.flows
        last = flows["last"][self._flow]
        final = (lost["time"] > last) & (last > 0)
        spells, most = numbered(key_of(self._flow, np.where(final, -1, lost["since"])))
        among = self._left & (final | ((lost["since"] > 0) & (least_runs > 1)))
        sizes = total(spells, among, most)
        for spell in np.argsort(-sizes, kind="stable")[: MOST_SHOWN // 4]:
            members = among & (spells == spell)
            flow, packets = self._flow[members.argmax()], int(sizes[spell])
            if not (
                packets >= FEWEST_PACKETS
                and len(np.unique(lost["run"][members])) >= least_runs
                and self._goes_on(members)
                and self._unlikely(
                    members, len(flows) if final[members].any() else self._tally.sent
                )
            ):
                continue
            name = str(next(groups_of(keys_of(flows[flow : flow + 1])[0])))
            passed, smallest = int(flows["largest"][flow]), int(lost["length"][members].min())
            if smallest > max(passed, _SMALLEST_MTU):
                found = size_limit(passed, smallest, packets)
                text = f"of {name}, {found.text}"
            else:
                found, times = black_hole(name, packets), lost["time"][members]
                start, end = (self._clock.at(int(each)) for each in (times.min(), times.max()))
                what = f"stopped from {start} to {end}, and lost"
                what = f"died at {start}, and lost the last" if final[members].any() else what
                sent = flows["packets"][flow]
                text = f"{name} {what} {packets:,} of its {sent:,} packets (a black hole)"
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
        packets = int(self._lost["packets"][members].sum())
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


def _regular(starts: Numbers) -> bool:
    gaps = np.diff(np.sort(starts))
    return len(gaps) >= FEWEST_PACKETS and bool(np.ptp(gaps) <= 2 * _REGULAR * gaps.mean())


def attempts_text(protocols: Rows, syn: Mask) -> str:
    """By the most common kind among them."""
    kinds = np.select([np.isin(protocols, (ICMP, ICMP6)), protocols != TCP, syn], [0, 1, 2], 3)
    kind = int(np.bincount(kinds).argmax())
    noun = ("echo request", "packet", "SYN", "repeated segment")[kind]
    return f"{count(int(np.sum(kinds == kind)), noun)} got no {'answer' if kind else 'reply'}"
