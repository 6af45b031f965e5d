"""From a report's sketches and counts to what happened on each link, with no judgement."""

import math

import msgspec
from msgspec.structs import replace

from pqm.protocol.verdict import Kind
from pqm.sketch.estimate import Distance

SIGMAS = 4  # how far beyond its noise a figure must lie to be believed
HALF_A_PACKET = 0.5  # an estimate under this rounds to none
_CANCELLING_PAIR = 2  # two packets that differ upstream may cancel in one sketch and not the other
_MINOR = 0.1  # a share of the differences that does not change their kind


class Excused(msgspec.Struct, frozen=True, gc=False):
    """What `expected_drops` makes of the loss between the source and a point (expected.py)."""

    packets: float = 0.0
    near: float = 0.0  # more expected drops, which may belong to this interval
    lost: float = 0.0  # beyond them
    by_counts: bool = False  # whether `lost` stands in for the sketches' figure


class PointMeasure(msgspec.Struct, frozen=True, gc=False):
    distance: Distance  # from the source
    packets: float  # seen here, less orphan fragments
    shortfall: float = 0.0  # of that count, from the source's
    excused: Excused = Excused()


class LinkMeasure(msgspec.Struct, frozen=True, gc=False):
    sent: int
    differing: float  # V(i+1) − V(i), or what the counts prove where that is more
    missing: int
    unexpected: int
    slipped: int  # no more packets than this crossed a cut between the link's ends
    cut_noise: float  # the standard deviation that skewed boundaries give `differing`
    near: PointMeasure
    far: PointMeasure

    @property
    def kind(self) -> Kind:
        return kind_of(self.missing, self.unexpected, self.slipped)

    @property
    def expected(self) -> int:
        """Packets that routers dropped under `expected_drops`. They are not among the missing."""
        return round(self.far.excused.packets - self.near.excused.packets)

    @property
    def by_counts(self) -> bool:
        return self.far.excused.by_counts

    @property
    def own_cut_variance(self) -> float:
        """The part that arose on this link. Skewed boundaries carry on downstream."""
        return self.far.distance.cut_variance - self.near.distance.cut_variance

    @property
    def masked_slips(self) -> int:
        """How many slips could pass for the noise of real loss, and leave `slipped` at 0."""
        return int(self.near.distance.masked + self.far.distance.masked)

    @property
    def own_slips(self) -> float:
        return self.far.distance.slipped - self.near.distance.slipped


def kind_of(missing: int, unexpected: int, slipped: int = 0) -> Kind:
    minor = _MINOR * (missing + unexpected)
    if min(missing, unexpected) <= minor / 2:
        return Kind.DROP if missing >= unexpected else Kind.INJECT
    return Kind.MODIFY if abs(missing - unexpected) <= minor + slipped else Kind.MIXED


def measure_between(
    sent: int, near: PointMeasure, far: PointMeasure, threshold: float, allowed: float
) -> LinkMeasure:
    """`allowed` is what the links upstream of `near` may fail together without an alarm."""
    a, b = near.distance, far.distance
    cut_noise = math.sqrt(a.cut_variance + b.cut_variance)
    noise = math.sqrt(a.variance + b.variance + a.cut_variance + b.cut_variance)
    doubt = SIGMAS * noise + HALF_A_PACKET + (_CANCELLING_PAIR if a.packets > 1 else 0)
    slipped = a.slipped + b.slipped
    slipped = math.ceil(slipped + SIGMAS * cut_noise) if slipped >= HALF_A_PACKET else 0
    net, total = near.packets - far.packets, max(b.packets - a.packets, 0.0)
    # Sketches are sized for upstream links that stay under Γ. Past that, mind their noise.
    # Whoever injected packets there chose them, and repeats can make that noise as large as they
    # like. Then only the counts are firm evidence.
    injected = (
        a.packets - near.shortfall > SIGMAS * math.sqrt(a.variance) + a.slipped + _CANCELLING_PAIR
    )
    if a.packets > allowed and (total <= doubt or injected or near.shortfall < 0):
        total = 0.0
    # Slips too few to tell from the noise of real loss still upset the counts.
    proven = max(abs(net) - slipped - (SIGMAS * noise if a.packets > allowed else 0.0), 0.0)
    missing, unexpected = split(total, net, slipped, doubt)
    if missing + unexpected < threshold <= total:  # the figures must show why the link is blamed
        missing, unexpected = split(total, net, slipped, 0.0)
    measure = LinkMeasure(
        sent,
        max(total, proven),
        min(round(missing), sent),
        round(unexpected),
        slipped,
        cut_noise,
        near,
        far,
    )
    return beyond_expected(measure) if measure.by_counts else measure


def beyond_expected(measure: LinkMeasure) -> LinkMeasure:
    """Boundary skew is judged by the noise that it would make without the expected drops."""
    far = measure.far.distance
    lost = measure.far.excused.lost - measure.near.excused.lost
    modified = min(measure.missing, measure.unexpected)
    share = (far.slipped + measure.far.excused.lost) / max(far.slipped + far.packets, 1.0)
    return replace(
        measure,
        differing=lost + min(measure.differing, modified + measure.unexpected),
        missing=min(round(lost) + modified, measure.sent),
        cut_noise=measure.cut_noise * math.sqrt(min(share, 1.0)),
    )


def slip_doubt(near: PointMeasure, far: PointMeasure) -> float:
    """The most packets that may have slipped across the cuts between two points."""
    a, b = near.distance, far.distance
    noise = SIGMAS * math.sqrt(a.cut_variance + b.cut_variance)
    return a.slipped + b.slipped + max(noise, a.masked + b.masked)


def split(total: float, net: float, slipped: float, doubt: float) -> tuple[float, float]:
    """Missing and unexpected packets, by the simplest story that fits.

    The sketches give their sum to within `doubt`, and the counts their difference to within
    `slipped`. So plain loss and plain injection are counted exactly where nothing slipped.
    """
    for sign in (1, -1):
        least, most = sign * net - slipped, sign * net + slipped
        if most >= 0 and total - doubt <= most:
            count = min(max(total if total > doubt else 0.0, least), most)
            return (count, 0.0) if sign > 0 else (0.0, count)
    net = math.copysign(max(abs(net) - slipped, 0.0), net)
    return (total + net) / 2, (total - net) / 2
