"""Divides a firewall's exact counts among its rules, in the proportions of the samples."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence

from msgspec.structs import replace

from pqm.protocol.drops import FIREWALL, MOST_SHARES, Drop
from pqm.protocol.rule import Rule
from router_agent.firewall.messages import MOST_WANTED, Sample, Traffic

_MOST_READINGS = 4096  # of the helper's, which makes 20 a second
_MOST_ALIASES = 1024  # interfaces come and go

_Weights = Counter[tuple[Traffic, Rule]]


class RuleShares:
    """For one watch. `selects` says by its IP header whether a packet is one that it counts."""

    def __init__(self, selects: Callable[[bytes], bool] = lambda _: True) -> None:
        self._selects = selects
        self._fresh: deque[tuple[float, _Weights]] = deque(maxlen=_MOST_READINGS)
        self._aliases: dict[str, str] = {}
        self._last: dict[Traffic, dict[Rule, int]] = {}

    def know_as(self, interface: str, name: str) -> None:
        """Drops that came by that interface bear this name, such as that of a bond."""
        if len(self._aliases) > _MOST_ALIASES:
            self._aliases.clear()
        if name:
            self._aliases[interface] = name

    def forget(self) -> None:
        """No more samples will come, and old shares must not stand for ever."""
        self._fresh.clear()
        self._last.clear()

    def add(self, samples: Sequence[Sample]) -> None:
        for each in samples:
            if self._selects(each.header):
                if not self._fresh or self._fresh[-1][0] != each.time:
                    self._fresh.append((each.time, Counter()))
                self._fresh[-1][1][each.traffic, each.rule] += each.weight

    def split(self, drops: Sequence[Drop], until: float) -> list[Drop]:
        """The drops up to that time. A kind that has no sample by then takes the later ones."""
        weights: _Weights = Counter()
        while self._fresh and self._fresh[0][0] <= until:
            weights.update(self._fresh.popleft()[1])
        later: _Weights = sum((each for _, each in self._fresh), Counter())
        for traffic, shares in (self._by_traffic(later) | self._by_traffic(weights)).items():
            self._last.pop(traffic, None)
            self._last[traffic] = shares
        self._last = dict(list(self._last.items())[-8 * MOST_WANTED :])
        split: list[Drop] = []
        for left, drop in zip(range(len(drops), 0, -1), drops, strict=True):
            known = drop.reason == FIREWALL and self._last.get(Traffic(drop.arrived, drop.new))
            room = MOST_SHARES - len(split) - left + 1
            split += _divided(drop, known, room) if known else [drop]
        return split

    def _by_traffic(self, weights: _Weights) -> dict[Traffic, dict[Rule, int]]:
        found: dict[Traffic, Counter[Rule]] = defaultdict(Counter)
        for ((arrived, new), rule), weight in weights.items():
            found[Traffic(self._aliases.get(arrived, arrived), new)][rule] += weight
        return {traffic: dict(rules.most_common()) for traffic, rules in found.items()}


def _divided(drop: Drop, shares: Mapping[Rule, int], room: int) -> list[Drop]:
    """Into at most `room` entries. The least rules of too many go together, unnamed."""
    rules: list[Rule | None] = list(shares)
    weights = list(shares.values())
    if len(rules) > room:
        rules[room - 1 :], weights[room - 1 :] = [None], [sum(weights[room - 1 :])]
    parts = zip(rules, _parts(drop.packets, weights), _parts(drop.near, weights), strict=True)
    return [replace(drop, rule=r, packets=n, near=near) for r, n, near in parts if n or near]


def _parts(total: int, weights: Sequence[int]) -> list[int]:
    """They add up to the total. Each was seen, so it gets at least one while there are enough."""
    parts, rest = [], sum(weights)
    for before, weight in reversed(list(enumerate(weights))):
        part = min(max(round(total * weight / rest), int(total > before)), total)
        parts.append(part)
        total, rest = total - part, rest - weight
    return parts[::-1]
