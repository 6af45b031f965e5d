"""What the agents and the controller of one path must agree on."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from pqm.errors import InputError
from pqm.protocol.drops import ExpectedDrops
from pqm.sketch.sizing import Guarantee
from pqm.sketch.sketch import MAX_BINS

MAX_POINTS = 32
MAX_VICTIMS = 20_000
MOST_PATHS_CACHED = 1 << 14  # by functions of a spec that a controller calls for every message


@dataclass(frozen=True)
class PathSpec:
    """One direction of a path. Times are in seconds; a zero picks the default."""

    name: str
    points: tuple[str, ...]
    alpha: float = 0.005
    beta: float = 0.01
    delta: float = 0.01
    interval: float = 10.0
    margin: float = 0.0  # how far a packet may slip across a cut; default: a fifth, up to 0.25
    hop_timeout: float = 1.0  # how much longer each hop waits for the onion than the next one
    restart_grace: float = 5.0  # how long a point may be silent before its link is blamed
    bins: int = 0  # default: from the guarantee
    victims: int = 200  # flows with loss that one link can name; 0 turns the flow side off
    nat: bool = False
    findings: bool = False  # whether a finding makes its link faulty under the threshold too
    max_delay: float = 0.0  # the rise in a link's delay that makes it faulty; 0: none does
    ignore: str = ""  # packets that no point counts, in tcpdump's words
    expected_drops: ExpectedDrops = frozenset()  # only the controller knows them
    payload: bool = True  # False hashes headers only

    def __post_init__(self) -> None:
        if not 2 <= len(self.points) <= MAX_POINTS:
            raise InputError(f"a path has 2 to {MAX_POINTS} points, not {len(self.points)}")
        if len(set(self.points)) < len(self.points):
            raise InputError("a path names each point once")
        if not (self.interval > 0 and self.hop_timeout > 0 and self.restart_grace >= 0):
            raise InputError("interval and hop_timeout must be above 0")
        if not 0 <= self.margin <= self.interval / 3:
            raise InputError("margin must be at most a third of the interval")
        if not 0 <= self.victims <= MAX_VICTIMS:
            raise InputError(f"victims must be from 0 to {MAX_VICTIMS}")
        guarantee = self.guarantee
        if not self.margin:
            object.__setattr__(self, "margin", min(self.interval / 5, 0.25))
        if not self.bins:
            object.__setattr__(self, "bins", guarantee.bins())
        if not 16 <= self.bins <= MAX_BINS:
            raise InputError(
                f"a sketch has 16 to {MAX_BINS:,} bins, and this path needs {self.bins:,}: "
                "move alpha and beta further apart, or set bins"
            )

    @cached_property
    def guarantee(self) -> Guarantee:
        return Guarantee(self.alpha, self.beta, self.delta, len(self.points))

    @cached_property
    def id(self) -> bytes:
        """Eight bytes that stand for the name on the wire."""
        return hashlib.sha256(self.name.encode()).digest()[:8]

    def min_ttl(self, hop: int) -> int:
        """The TTL that a packet needs at this point to reach the last, if each point routes it."""
        return len(self.points) - max(hop, 1)

    def onion_timeout(self, hop: int) -> float:
        """How long after its own cut a hop waits for the layers behind it."""
        return 2 * self.margin + self.hop_timeout * (len(self.points) - 1 - hop)
