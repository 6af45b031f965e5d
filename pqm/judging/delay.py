"""When a place's delay is a fault."""

from collections import Counter
from collections.abc import Hashable

from msgspec.structs import replace

from pqm.delay import Delay
from pqm.protocol.verdict import Kind, LinkVerdict, Status

ALARM_AFTER = 3  # timed intervals in a row over `max_delay`


class DelayAlarms:
    def __init__(self, max_delay: float) -> None:
        self._limit_ms = 1000 * max_delay
        self._high_for: Counter[Hashable] = Counter()

    def observe(self, key: Hashable, rise_ms: float) -> bool:
        """Whether the rise has now been too high for long enough."""
        self._high_for[key] = self._high_for[key] + 1 if 0 < self._limit_ms < rise_ms else 0
        return self._high_for[key] >= ALARM_AFTER


def with_delay(figures: LinkVerdict, delay: Delay, alarm: bool) -> LinkVerdict:
    """A loss says more than the delay beside it."""
    if not alarm or figures.status is Status.FAULTY:
        return replace(figures, delay=delay)
    how = f", and one in twenty by {delay.p95_rise_ms:,.0f} ms"
    return replace(figures, delay=delay, status=Status.FAULTY, kind=Kind.DELAY, reason=how)
