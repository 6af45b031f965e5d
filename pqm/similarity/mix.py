"""The traffic mix at one point: which flows were there, and how large, in about a kilobyte.

BCWS averages the Jaccards of its bins, which hides the loss of a few large flows. So these are
exact weighted MinHashes (see _darts.c). A slot stores when its dart fell rather than whose it was:
that also tells which side holds what the other lacks, and with both totals known, pure loss then
reads almost without noise.
"""

import struct
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError
from pqm.similarity import _darts
from pqm.similarity.formats import require_alike
from pqm.similarity.inputs import Floats, Ids, Weights, as_ids, as_weights, summed

_VERSION = 1
_SLOTS = 384
_HEADER = struct.Struct("<Bdd")  # version, damped total, bytes
_FLOWS_KEY, _BYTES_KEY, _SHARES_KEY = 1, 2, 3
_MOST = 2.0**64  # of one flow's packets or bytes
_MOST_TOTAL = 2.0**128
# A slot's time is near 1 / total. One byte spans from 2**-12 to 2**4 of that, in 16ths of octaves.
_STEPS_BELOW = 12 * 16
_NEVER = np.iinfo(np.int16).max


def damped(packets: Floats) -> Floats:
    """ln(1 + packets), to the same last bit on every machine."""
    weights = np.empty_like(packets)
    _darts.damp(packets, weights)
    return weights


def _steps(times: Floats) -> NDArray[np.int16]:
    steps = np.empty(len(times), np.int16)
    _darts.steps(times, steps)
    return steps


def _first_step(total: float) -> int:
    return _darts.step(1 / total) - _STEPS_BELOW


@dataclass(eq=False, slots=True)
class _Darts:
    """One weighted MinHash: the sum of the weights, and the time step of each slot's dart."""

    total: float
    steps: NDArray[np.int16]

    @staticmethod
    def pack(total: float, times: Floats) -> bytes:
        if not total:
            return bytes(_SLOTS)
        return (_steps(times) - _first_step(total)).clip(0, 255).astype(np.uint8).tobytes()

    @classmethod
    def unpack(cls, total: float, data: bytes) -> Self:
        if not total:
            return cls(0.0, np.full(_SLOTS, _NEVER, np.int16))
        if not 0.5 <= total <= _MOST_TOTAL:
            raise InputError(f"a flow mix cannot have a total of {total:g}")
        return cls(total, np.add(np.frombuffer(data, np.uint8), _first_step(total), dtype=np.int16))

    def jaccard(self, other: Self) -> float:
        if not (self.total and other.total):
            return float(self.total == other.total)
        return _darts.jaccard(self.steps, self.total, other.steps, other.total)


@dataclass(frozen=True)
class Movement:
    """How much of one point's traffic left it, and how much of that turned up at another."""

    left: float
    """The share of the first point's earlier traffic that is no longer there."""
    arrived: float
    """The share of what left that is new at the second point. Chance alone gives up to 0.04."""
    samples: int
    """How many samples `arrived` rests on. Few, where the second point is far busier."""


class FlowMix:
    """An immutable summary of per-flow volumes. Every comparison gives a number from 0 to 1.

    Two empty mixes are alike (1); an empty one shares nothing with any other (0).
    """

    LIMIT: ClassVar[int] = _HEADER.size + 3 * _SLOTS
    """The most bytes that `to_bytes` gives."""

    __slots__ = ("_bytes", "_data", "_flows", "_shares")

    def __init__(self, data: bytes) -> None:
        if data and data[0] != _VERSION:
            raise InputError(f"flow mix has version {data[0]}; this release reads {_VERSION}")
        if len(data) not in (_HEADER.size, self.LIMIT):
            raise InputError(f"a flow mix has {self.LIMIT} bytes, not {len(data)}")
        _, flows, volume = _HEADER.unpack_from(data)
        if bool(flows or volume) != (len(data) == self.LIMIT):
            raise InputError("a flow mix's totals do not fit its length")
        self._data = bytes(data)
        body = self._data[_HEADER.size :]
        self._flows = _Darts.unpack(flows, body[:_SLOTS])
        self._bytes = _Darts.unpack(volume, body[_SLOTS : 2 * _SLOTS])
        self._shares = np.frombuffer(body[2 * _SLOTS :], np.uint8)

    @staticmethod
    def of(ids: Ids, packets: Weights, bytes: Weights) -> "FlowMix":
        """The mix of these flows. The counts of a repeated id are added up."""
        builder = MixBuilder()
        builder.add(ids, packets, bytes)
        return builder.mix()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(data)

    def to_bytes(self) -> bytes:
        return self._data

    @property
    def empty(self) -> bool:
        return not (self._flows.total or self._bytes.total)

    @property
    def total_bytes(self) -> float:
        return self._bytes.total

    @property
    def total_damped(self) -> float:
        """The sum of ln(1 + packets) over the flows, which tells few flows from many."""
        return self._flows.total

    def same_flows(self, other: "FlowMix") -> float:
        """Weighted Jaccard of ln(1 + packets): every flow counts, a large one a little more."""
        require_alike(self, other)
        return self._flows.jaccard(other._flows)

    def same_bytes(self, other: "FlowMix") -> float:
        """Weighted Jaccard of bytes. For two points over the same span of time."""
        require_alike(self, other)
        return self._bytes.jaccard(other._bytes)

    def same_shares(self, other: "FlowMix") -> float:
        """Probability Jaccard of bytes, which ignores the totals. For different spans of time."""
        require_alike(self, other)
        if not (self.total_bytes and other.total_bytes):
            return float(self.total_bytes == other.total_bytes)
        matches = int(np.count_nonzero(self._shares == other._shares)) / _SLOTS
        return max(0.0, (256 * matches - 1) / 255)  # one-byte fingerprints also agree by chance

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FlowMix) and self._data == other._data

    def __hash__(self) -> int:
        return hash(self._data)

    def __repr__(self) -> str:
        return f"<FlowMix of {self.total_bytes:,.0f} bytes>"


_NO_TRAFFIC = FlowMix(_HEADER.pack(_VERSION, 0, 0))


class MixBuilder:
    """Makes a `FlowMix` chunk by chunk, in constant memory.

    The result is that of `FlowMix.of` where each flow lies in one chunk. A flow that is spread over
    several is sampled at its largest piece, though the totals count all of it.
    """

    def __init__(self) -> None:
        self._times = np.full((3, _SLOTS), np.inf)
        self._winners = np.zeros(_SLOTS, np.uint64)
        self._damped = self._volume = 0.0

    def add(self, ids: Ids, packets: Weights, bytes: Weights) -> None:
        words = as_ids(ids)
        words, (counts, volumes) = summed(
            words,
            as_weights("packets", packets, len(words)),
            as_weights("bytes", bytes, len(words)),
        )
        for name, column in (("packets", counts), ("bytes", volumes)):
            if ((column > 0) & (column < 1) | (column > _MOST)).any():
                raise InputError(f"{name} are counts: each must be 0, or from 1 to 2**64")
        nameless = self._winners[:0]
        self._damped += _darts.throw(_FLOWS_KEY, words, damped(counts), self._times[0], nameless)
        self._volume += _darts.throw(_BYTES_KEY, words, volumes, self._times[1], nameless)
        _darts.throw(_SHARES_KEY, words, volumes, self._times[2], self._winners)

    def merge(self, other: "MixBuilder") -> None:
        """Take in every chunk that `other` was given."""
        self._winners = np.where(other._times[2] < self._times[2], other._winners, self._winners)
        self._times = np.minimum(self._times, other._times)
        self._damped += other._damped
        self._volume += other._volume

    def mix(self) -> FlowMix:
        if not (self._damped or self._volume):
            return _NO_TRAFFIC
        data = _HEADER.pack(_VERSION, self._damped, self._volume)
        data += _Darts.pack(self._damped, self._times[0])
        data += _Darts.pack(self._volume, self._times[1])
        return FlowMix(data + self._winners.astype(np.uint8).tobytes())


def movement(
    origin: tuple[FlowMix, FlowMix],
    target: tuple[FlowMix, FlowMix],
    by: Literal["flows", "bytes"] = "flows",
) -> Movement:
    """Did traffic leave `origin` and show up at `target`? Each is a (before, after) pair."""
    if by not in ("flows", "bytes"):
        raise InputError(f"by must be 'flows' or 'bytes', not {by!r}")
    was, now, there_was, there_now = (
        mix._flows if by == "flows" else mix._bytes for mix in (*origin, *target)
    )
    if not was.total:
        return Movement(0.0, 0.0, 0)
    jaccard = was.jaccard(now)
    stayed = jaccard / (1 + jaccard) * (was.total + now.total) / was.total
    # A dart that left can be looked for only in slots where the target has no earlier one.
    visible = (was.steps < now.steps) & (was.steps < there_was.steps)
    visible &= was.steps <= there_now.steps
    samples = int(np.count_nonzero(visible))
    found = int(np.count_nonzero(visible & (was.steps == there_now.steps)))
    return Movement(max(0.0, 1 - stayed), found / max(samples, 1), samples)
