"""Decides which of a link's suspects (watch.py) are black holes.

The problem: among thousands of flows some lose all their few packets by chance, a queue drops
packets in bursts and large ones first, and path-MTU discovery loses large packets by design.

The method: a suspect's packets must be missing from the link's own counts too, and must be too many
for the rate at which the link loses other packets, and other packets as large. Losses in one
interval may be one burst, so they count for less than their number. A size limit also needs a flow
that goes on sending such packets for longer than discovery takes.

What always holds: only the figures of the link's own two ends are used. A finding lasts until
something of its subject crosses, or its sender has been quiet for longer than backing off explains.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise

from pqm.findings.finding import Finding, beyond_chance, black_hole, size_limit
from pqm.findings.groups import FlowGroup
from pqm.findings.suspects import LONGEST_WAIT, DeadGroup, Oversize, Suspects
from pqm.flows.sizes import Sizes

_HISTORY = 64  # intervals from which a link's usual loss is taken
_GROUPS_PER_FLOW = 12  # as in groups_of
_SIZE_CLASSES = 100  # about as many limits as can be told apart
_DISCOVERY = 2.5  # seconds: a slow round trip, and a retransmission should the ICMP error be lost
_LEAST_IPV6_MTU = 1280  # links with less are so rare that a dead flow is the likelier cause
_QUIET = 0.1  # of a group's loss: a link that lost less beside it had no burst
_MOST_FINDINGS = 8


@dataclass(frozen=True, slots=True)
class LinkInterval:
    """What a link's two ends counted in one interval."""

    number: int
    ended: float  # Unix time
    sent: int
    lost: int  # sent less arrived
    slack: int = 0  # no more packets than this slipped across the interval's cuts
    near: Sizes | None = None
    far: Sizes | None = None

    def at_least(self, size: int) -> tuple[int, int]:
        """The packets of about that size or more that were sent, and lost."""
        if not (self.near and self.far):
            return self.sent, self.lost
        sent = self.near.at_least(size)
        return sent, sent - self.far.at_least(size)

    def over(self, size: int) -> int:
        """The whole packets in classes above that size which did not arrive, even in fragments."""
        if not (self.near and self.far):
            return 0
        ends = self.near.whole, self.near.fragmented, self.far.fragmented
        whole, before, after = (sum(n for s, n in each.items() if s > size) for each in ends)
        return max(whole - max(after - before, 0), 0)


@dataclass(frozen=True, slots=True)
class Found:
    findings: tuple[Finding, ...] = ()  # the largest first
    missing: int = 0  # their packets in this interval


@dataclass(slots=True)
class _SizeLimit:
    passed: int
    lost: int  # the smallest size that was
    start: float
    packets: int
    tries: list[int]  # the latest intervals that had such packets


class Detector:
    """For one link or stretch. Give it each interval once, in order. `interval` is in seconds."""

    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._history: deque[LinkInterval] = deque(maxlen=_HISTORY)
        self._dead: dict[tuple[FlowGroup, int], float] = {}  # when each was first lost
        self._limit: _SizeLimit | None = None

    def judge(self, now: LinkInterval, suspects: Suspects) -> Found:
        self._history.append(now)
        dead, oversize = (
            [each for each in suspects.dead if self._is_trying(each)],
            suspects.oversize,
        )
        self._limit = self._continued(now) or self._size_limit(oversize)
        if oversize and oversize.smaller_passed and (self._limit or oversize.seconds < _DISCOVERY):
            # Size explains the groups of large packets, or soon will.
            passed = self._limit.passed if self._limit else oversize.size // 2
            dead = [each for each in dead if each.size <= passed or _key(each) in self._dead]
        self._dead = {
            _key(each): self._dead.get(_key(each), self._start(each.since))
            for each in dead
            if _key(each) in self._dead or self._is_black_hole(each, suspects)
        }
        holes = [each for each in dead if _key(each) in self._dead]
        findings = [
            black_hole(str(each.group), each.packets, self._dead[_key(each)], now.ended)
            for each in holes[:_MOST_FINDINGS]
        ]
        missing = sum(dict(each.tries).get(now.number, 0) for each in holes)
        if limit := self._limit:
            findings.insert(
                0, size_limit(limit.passed, limit.lost, limit.packets, limit.start, now.ended)
            )
            missing = max(missing, now.over(limit.passed))
        return Found(tuple(findings), missing)

    def _is_trying(self, dead: DeadGroup) -> bool:
        return self._goes_on([number for number, _ in dead.tries])

    def _goes_on(self, tries: list[int]) -> bool:
        """A sender that backs off waits twice as long each time."""
        longest = max((b - a for a, b in pairwise(tries)), default=1)
        patience = min(2 * longest + 1, math.ceil(LONGEST_WAIT / self._interval))
        return self._history[-1].number - tries[-1] <= patience

    def _start(self, number: int) -> float:
        now = self._history[-1]
        return now.ended - (now.number - number + 1) * self._interval

    def _is_black_hole(self, dead: DeadGroup, suspects: Suspects) -> bool:
        tries, now = dict(dead.tries), self._history[-1]
        counted = [
            # The last interval's packets may yet turn up in the next.
            max(tries[each.number] - (each.slack if each is now else 0), 0)
            for each in self._history
            if 0 < tries.get(each.number, 0) <= each.lost + each.slack
        ]
        during = [each for each in self._history if each.number >= min(tries)]
        own = sum(tries.get(each.number, 0) for each in during)
        others_lost = sum(each.lost for each in during) - own
        if sum(map(bool, counted)) < (2 if others_lost <= _QUIET * own else 3):
            return False
        past = [each for each in self._history if each.number < dead.since]
        sent, lost = _sums([each.at_least(dead.size) for each in past + during])
        comparable = [(sum(each.sent for each in during) - own, others_lost)]
        if sent > 2 * own:  # otherwise there are too few others as large to go by
            comparable.append((sent - own, lost - own))
        return _beyond_chance(counted, comparable, _GROUPS_PER_FLOW * suspects.flows)

    def _continued(self, now: LinkInterval) -> _SizeLimit | None:
        if (limit := self._limit) is None or now.far is None or now.near is None:
            return None
        if now.far.largest >= limit.lost:
            return None  # if a larger size is still lost, that is found anew
        limit.passed = max(limit.passed, now.far.largest)
        if lost := now.over(limit.passed):
            limit.lost = min(limit.lost, *(s for s in now.near.whole if s > limit.passed))
            limit.packets += lost
            limit.tries = [*limit.tries[-_HISTORY:], now.number]
        return limit if self._goes_on(limit.tries) else None

    def _size_limit(self, oversize: Oversize | None) -> _SizeLimit | None:
        if oversize is None or oversize.seconds < _DISCOVERY:
            return None
        past, during, passed = list(self._history), list[LinkInterval](), 0
        while past and (far := past[-1].far) and far.largest < oversize.size:
            passed = max(passed, far.largest)
            during.insert(0, past.pop())
        tries = [each for each in during if each.over(passed)]
        if not (tries and self._goes_on([each.number for each in tries])):
            return None
        during = [each for each in during if each.number >= tries[0].number]
        lost = [each.over(passed) for each in tries]
        smallest = min(s for each in tries if each.near for s in each.near.whole if s > passed)
        if not oversize.smaller_passed and oversize.size <= _LEAST_IPV6_MTU:
            return None
        others = _sums(
            [(each.sent - each.over(passed), each.lost - each.over(passed)) for each in during]
        )
        comparable = [others]
        # The interval in which such a packet last passed may be the one in which the fault began.
        before = _sums([each.at_least(smallest) for each in past[:-1]])
        if before[1] > 0:
            comparable.append(before)
        counted = lost.copy()
        if tries[-1] is self._history[-1]:
            counted[-1] = max(counted[-1] - tries[-1].slack, 0)
        if not _beyond_chance(counted, comparable, _SIZE_CLASSES):
            return None
        numbers = [each.number for each in tries]
        return _SizeLimit(passed, smallest, self._start(numbers[0]), sum(lost), numbers)


def _key(dead: DeadGroup) -> tuple[FlowGroup, int]:
    return dead.group, dead.since


def _sums(pairs: list[tuple[int, int]]) -> tuple[int, int]:
    return sum(sent for sent, _ in pairs), sum(lost for _, lost in pairs)


def _beyond_chance(lost: list[int], comparable: list[tuple[int, int]], tried: int) -> bool:
    """`lost` goes by interval. `comparable` are other packets, as so many sent and lost."""
    independent = sum(min(packets, math.ceil(2 * math.sqrt(packets))) for packets in lost)
    return all(
        beyond_chance(independent, others_sent=sent, others_lost=missing, tried=tried)
        for sent, missing in comparable
    )
