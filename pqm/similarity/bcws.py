"""Bin-wise consistent weighted sampling, and one-permutation MinHash, its form for plain sets.

Li, Li and Zhang, "Re-randomized Densification for One Permutation Hashing and Bin-wise Consistent
Weighted Sampling". With no dimension to permute, an id's bin comes from its hash.
"""

import enum

import numpy as np

from pqm.errors import InputError
from pqm.similarity import _sampling
from pqm.similarity.inputs import Floats, Ids, Weights, Words, as_ids, as_seed, as_sparse, whole
from pqm.similarity.jaccard import MOST_BINS, MOST_SAMPLES, JaccardSketch, stored


class Slots(enum.IntFlag):
    """How a slot finds its sample. With no flag, it copies that of a random filled bin."""

    KEEP_OWN = 1
    RESAMPLE = 2
    BY_WEIGHT = 4


_SCHEMES = {
    "rs": Slots(0),
    "rsre": Slots.RESAMPLE,
    "den": Slots.KEEP_OWN,
    "denre": Slots.KEEP_OWN | Slots.RESAMPLE,
}


def slots_of(scheme: str) -> Slots:
    if not isinstance(scheme, str) or scheme.lower() not in _SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(_SCHEMES)}, not {scheme!r}")
    return _SCHEMES[scheme.lower()]


class Binwise:
    """The settings of a method that hashes ids into bins and samples within them."""

    def __init__(self, method: str, slots: Slots, samples: int, bins: int, seed: int) -> None:
        self.samples = whole("samples", samples, 1, MOST_SAMPLES)
        self.bins = whole("bins", bins, 1, MOST_BINS)
        self.seed = as_seed(seed)
        self._method, self._slots = method, slots

    def __repr__(self) -> str:
        return f"<{self._method}: samples={self.samples}, bins={self.bins}, seed={self.seed}>"

    def slots(self, ids: Words, weights: Floats) -> Words:
        """The bare samples, for arrays that need no checks: distinct ids, and weights above 0."""
        out = np.empty(self.samples if len(ids) else 0, np.uint64)
        if len(ids):
            _sampling.binwise(self.seed, self.bins, self._slots, ids, weights, out)
        return out

    def _sample(self, ids: Words, weights: Floats) -> JaccardSketch:
        values = stored(self.slots(ids, weights))
        return JaccardSketch(self._method, self.samples, self.bins, self.seed, values)


class WeightedBinwise(Binwise):
    def sketch(self, ids: Ids, weights: Weights) -> JaccardSketch:
        """The weights of a repeated id are added up, and a weight of 0 is an absent id."""
        return self._sample(*as_sparse(ids, weights))


class BCWS(WeightedBinwise):
    """Weighted Jaccard in one pass over the input.

    It estimates the mean of the bins' Jaccards. Where a few ids hold most of the weight that is
    far from the whole's: take fewer bins, or `CWS`.
    """

    def __init__(
        self, samples: int = 256, bins: int = 256, scheme: str = "denre", seed: int = 1
    ) -> None:
        slots = slots_of(scheme)
        self.scheme = scheme.lower()
        super().__init__(f"bcws-{self.scheme}", slots, samples, bins, seed)


class MinHash(Binwise):
    """Jaccard of plain sets by one-permutation hashing, unbiased in all four schemes."""

    def __init__(
        self, samples: int = 256, bins: int = 256, scheme: str = "denre", seed: int = 1
    ) -> None:
        super().__init__(f"minhash-{str(scheme).lower()}", slots_of(scheme), samples, bins, seed)

    def sketch(self, ids: Ids) -> JaccardSketch:
        """A repeated id counts once."""
        return self._sample(as_ids(ids), np.empty(0))
