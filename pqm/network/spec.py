"""What the agents and the controller of a network must agree on."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from pqm.errors import InputError
from pqm.protocol import wire
from pqm.protocol.recording import flow_seed
from pqm.protocol.spec import MAX_VICTIMS, PathSpec
from pqm.sketch.sizing import Guarantee
from pqm.sketch.sketch import MAX_BINS

NAME = "network"  # where a path's name would stand in a log or a metric

# Clocks 50 ms apart and a link of 100 ms move 3% of a 10 s interval's packets across its cuts.
# With this many bins, four standard deviations of the noise that they leave are half of 1%.
_SKEW_BINS = 2048
_LONGEST_RESEND = 10.0  # seconds, as in router_agent/reports/retry.py
_LONGEST_MARGIN = 0.5  # seconds: twice what two such links and their clocks need


@dataclass(frozen=True)
class NetworkSpec:
    """Times are in seconds; a zero picks the default. Interval n starts at Unix time n × length."""

    alpha: float = 0.005
    beta: float = 0.01
    delta: float = 0.01
    interval: float = 10.0
    margin: float = 0.0
    restart_grace: float = 5.0
    bins: int = 0
    victims: int = 200
    findings: bool = False
    ignore: str = ""
    max_delay: float = 0.0  # a longer rise is a fault; 0 for none
    payload: bool = True  # False hashes headers only

    def __post_init__(self) -> None:
        if not (self.interval > 0 and self.restart_grace >= 0):
            raise InputError("interval must be above 0")
        if not 0 <= self.margin <= self.interval / 3:
            raise InputError("margin must be at most a third of the interval")
        if not 0 <= self.victims <= MAX_VICTIMS:
            raise InputError(f"victims must be from 0 to {MAX_VICTIMS}")
        needed = max(self.guarantee.bins(), _SKEW_BINS)
        if not self.margin:
            object.__setattr__(self, "margin", min(self.interval / 4, _LONGEST_MARGIN))
        if not self.bins:
            object.__setattr__(self, "bins", needed)
        if not 16 <= self.bins <= MAX_BINS:
            raise InputError(
                f"a sketch has 16 to {MAX_BINS:,} bins, and this network needs {self.bins:,}: "
                "move alpha and beta further apart, or set bins"
            )

    @cached_property
    def guarantee(self) -> Guarantee:
        """Each check has two sides, as a path of two points has."""
        return Guarantee(self.alpha, self.beta, self.delta, points=2)

    @cached_property
    def fingerprint(self) -> bytes:
        """Of the settings in which two nodes must agree for their sketches to be compared."""
        times = float(self.interval), float(self.margin)
        headers = () if self.payload else ("headers",)  # else it is as older releases have it
        return wire.fingerprint(*times, self.bins, self.victims, self.ignore, *headers)

    def end_of(self, interval: int) -> float:
        return (interval + 1) * self.interval

    def start_ns(self, interval: int) -> int:
        return interval * round(self.interval * 1e9)

    @property
    def patience(self) -> float:
        """How long a report is waited for: until its node has had time to send it once more."""
        return min(max(self.interval, 1.0), _LONGEST_RESEND) + self.restart_grace

    def flow_seed(self, interval: int) -> int:
        return flow_seed(NAME.encode(), 0, interval)

    def channel(self, node: str) -> PathSpec:
        return _Channel(NAME, (node, ""), interval=self.interval, bins=self.bins)


class _Channel(PathSpec):
    """A node's line to the controller. It uses a path's topics, spool, seals and receipts."""

    @cached_property
    def id(self) -> bytes:
        return hashlib.sha256(b"\0" + NAME.encode()).digest()[:8]  # no path's name has that byte
