"""What the source can still tell when more flows lost packets than peeling recovers.

Under wide loss every cell of a link's difference table holds several flows, so none can be read
off. But the source knows its own flows, and so which cells each falls in. A flow that lost nothing
has cells like any others, while one that lost much has all its cells fuller than chance allows.
`heavy_victims` finds such flows and estimates their loss. `pattern` then groups the other flows by
protocol, port and prefix, and looks for a group whose cells hold more than its share of the loss.

All figures here are estimates, and the evidence built on them is never marked complete. No flow is
said to have lost more than it sent, and where nothing stands out clearly, nothing is said.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pqm.flows.key import PORTED, keys_of
from pqm.flows.loss.describe import Field, Trait, phrase
from pqm.flows.summary import FlowTable

# Finding heavy victims.
FALSE_NAME = 1e-6  # the chance, in one round of `heavy_victims`, of naming a flow that lost nothing
_ROUNDS = 4  # taking out one round's victims uncovers smaller ones; the limit bounds the work
_SIGMA_PER_MAD = 1.48  # turns a median absolute deviation into a normal standard deviation
_SUSPECT_SIGMAS = 2  # a cheap first filter: all of a flow's cells must be this far above the median
_OVERESTIMATE = (
    2  # cells hold other flows' loss too, so an estimate may be this times what was sent
)

# Finding a group that lost more than its share.
_MOST_LOST = 1.05  # of what was sent, allowing for estimates; beyond it the tables make no sense
_LEAST_NOISE = 1e-3  # packets; avoids dividing by zero where the loss is exactly even
# Standard deviations by which a group's loss must exceed its share. It is high because up to 2**16
# groups are tried for each kind of trait.
_CLEAR = 6.0
_LEAST_EXCESS = 0.1  # of the loss; a group with less beyond its share does not explain it
_BETTER = 1.02  # a later trait, such as a longer prefix, must do better and not just as well
_MOSTLY = 0.7  # of the loss must lie in a group for the text to say "mostly"
_BURSTINESS = 2  # times the binomial variance still counts as even, for real loss comes in bursts
_NEARLY_ALL = 0.95  # loss above this rate spares no group, and the variance test has no room left

# Common prefix lengths of IPv4 and IPv6, tried in pairs. The first tells only the two apart.
_PREFIXES = ((0, 0), (8, 32), (16, 48), (24, 64), (32, 128))
_BUCKET_BITS = 16  # prefixes are hashed to a port's width, so that both are grouped the same way
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, for multiplicative hashing

Floats = NDArray[np.float64]


class SourceFlows:
    """The source's flows, placed in the cells of one interval's tables."""

    def __init__(self, flows: NDArray[np.void], table: FlowTable) -> None:
        self._flows = flows
        self._sent = flows["packets"].astype(np.float64)
        self._cells = table.grid.locate(table.short_ids(flows["id"]), len(table.counts))

    def heavy_victims(self, rest: FlowTable) -> dict[int, int]:
        """The positions of flows that stand out above the other loss, each with an estimate."""
        lost, found = rest.counts.astype(np.float64), dict[int, int]()
        for _ in range(_ROUNDS):
            new = {at: size for at, size in self._standing_out(lost) if at not in found}
            if not new:
                break
            for at, size in new.items():
                lost.ravel()[self._cells[:, at]] -= size
            found |= new
        return found

    def pattern(self, rest: FlowTable, upstream: FlowTable, heavy: dict[int, int]) -> str:
        """How the loss outside the heavy victims lies, such as "spread evenly", if clear."""
        lost, sent = rest.counts.astype(np.float64), upstream.counts.astype(np.float64)
        among = np.ones(len(self._sent), np.bool_)
        for at, size in heavy.items():
            lost.ravel()[self._cells[:, at]] -= size
            sent.ravel()[self._cells[:, at]] -= self._sent[at]
            among[at] = False
        if not (0 < lost.sum() <= _MOST_LOST * sent.sum() and among.any()):
            return ""
        rate = min(1.0, lost.sum() / sent.sum())
        excess = lost - rate * sent
        # Each flow's loss: very noisy, but unbiased, so that the noise cancels over a group.
        each = rate * self._sent + self._mean_over_cells(excess)
        noise = max(float(excess.std()) / np.sqrt(len(lost)), _LEAST_NOISE)
        traits: list[Trait] = []
        most = _MOSTLY * each[among].sum()
        while clearest := self._clearest_group(each, noise, among, {t.field for t in traits}):
            trait, among = clearest
            if each[among].sum() < most:
                break
            traits.append(trait)
        if traits or clearest:
            return f"mostly {phrase(traits)}" if traits else ""
        even = (excess**2).sum() <= _BURSTINESS * rate * (1 - rate) * sent.sum()
        return "spread evenly" if even or rate > _NEARLY_ALL else ""

    def _standing_out(self, lost: Floats) -> Iterator[tuple[int, int]]:
        usual = np.median(lost)
        noise = _SIGMA_PER_MAD * np.median(np.abs(lost - usual))
        threshold = usual + _SUSPECT_SIGMAS * noise
        candidates = np.arange(len(self._sent))
        for row in self._cells:
            candidates = candidates[lost.ravel()[row[candidates]] > threshold]
        theirs = lost.ravel()[self._cells[:, candidates]]
        least, size = theirs.min(axis=0), np.median(theirs, axis=0) - usual
        # The chance that a flow which lost nothing would have only cells so full, times the number
        # of flows that are large enough to be suspected.
        least_sent = size / _OVERESTIMATE
        chance = len(self._sent) - np.searchsorted(self._sizes, least_sent).astype(np.float64)
        for cells in np.sort(lost):
            chance *= 1 - np.searchsorted(cells, least) / len(cells)
        sent = self._sent[candidates]
        sure = (chance <= FALSE_NAME) & (sent >= least_sent) & (size >= 1)
        sizes = np.minimum(size, sent)[sure].round().astype(np.int64)
        return zip(candidates[sure].tolist(), sizes.tolist(), strict=True)

    def _mean_over_cells(self, values: Floats) -> Floats:
        total = np.zeros(len(self._sent))
        for row in self._cells:
            total += values.ravel()[row]
        return total / len(self._cells)

    def _clearest_group(
        self, each: Floats, noise: float, among: NDArray[np.bool_], settled: set[Field]
    ) -> tuple[Trait, NDArray[np.bool_]] | None:
        """The trait whose flows lost the most beyond their share of the loss `among` some."""
        sent, lost = self._sent * among, each * among
        beyond = lost - sent * (lost.sum() / sent.sum())
        best, clearest = _CLEAR, None
        for field, bits, groups in self._groupings:
            if field in settled:
                continue
            excess, members = np.bincount(groups, beyond), np.bincount(groups, among)
            clarity = excess / (noise * np.sqrt(np.maximum(members, 1)))
            clarity[excess < _LEAST_EXCESS * lost.sum()] = 0
            group = int(clarity.argmax())
            if clarity[group] > best * _BETTER:
                best, clearest = clarity[group], (field, bits, among & (groups == group))
        if clearest is None:
            return None
        field, bits, inside = clearest
        (example,) = keys_of(self._flows[[(sent * inside).argmax()]])
        if field in ("sport", "dport") and example.proto not in PORTED:
            field = "proto"
        trait = Trait(field, example, bits[len(example.src) == 16])
        return None if field in settled else (trait, inside)

    @cached_property
    def _sizes(self) -> Floats:
        return np.sort(self._sent)

    @cached_property
    def _groupings(self) -> list[tuple[Field, tuple[int, int], NDArray[np.uint16]]]:
        """For each kind of trait, a hash of each flow's value of it."""
        flows = self._flows
        numbers: tuple[Field, ...] = ("proto", "dport", "sport")
        addresses: tuple[Field, ...] = ("dst", "src")
        return [(field, (0, 0), flows[field].astype(np.uint16)) for field in numbers] + [
            (field, bits, _prefix_hashes(flows[field], flows["version"] == 6, bits))
            for field in addresses
            for bits in _PREFIXES
        ]


def _prefix_hashes(
    addresses: NDArray[np.void], is_v6: NDArray[np.bool_], bits: tuple[int, int]
) -> NDArray[np.uint16]:
    words = np.ascontiguousarray(addresses).view(np.uint64).reshape(-1, 2)
    v4, v6 = (np.packbits(np.arange(128) < length).view(np.uint64) for length in bits)
    mixed = is_v6.astype(np.uint64)
    for word in (0, 1):
        mixed = (mixed * _GOLDEN ^ words[:, word] & np.where(is_v6, v6[word], v4[word])) * _GOLDEN
        mixed ^= mixed >> np.uint64(32)
    return (mixed * _GOLDEN >> np.uint64(64 - _BUCKET_BITS)).astype(np.uint16)
