"""A point's flows in one interval, in a form that a database can index.

"Where else is this traffic?" must not cost a comparison with every path. So each point reports a
BCWS sample of its flows, weighted by ln(1 + packets), on which BCWS is accurate. Two signatures
agree in a slot as often as their flows are alike, and an agreeing slot can be found by its value.
A *band* is one or two slots made into one integer key.

Damped weights make little of one large flow, so the ids of the flows with the most bytes follow the
slots. Every point uses the same seed, so signatures of any place and time can be compared.
"""

import struct
from collections.abc import Sequence
from typing import ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError
from pqm.flows.meter import FlowMeter
from pqm.similarity.bcws import BCWS
from pqm.similarity.mix import damped

Bands: TypeAlias = NDArray[np.int64]  # none is negative

SLOTS = 256  # which gives a similarity to about 0.03
HEAVIEST = 64  # flows: enough to hold each one that has over 1.6% of the bytes
# Bands of two slots. With 64, traffic that is 0.25 alike shares one 98 times in 100, and traffic
# that is 0.02 alike under 3 times.
_PAIRS = 64

_VERSION = 1
_HEADER = struct.Struct("<B?2x")  # version, whether flows were left out
_BCWS = BCWS(samples=SLOTS, bins=SLOTS, scheme="denre", seed=1)
_SLOT_NUMBERS = np.arange(SLOTS + HEAVIEST, dtype=np.int64).clip(max=SLOTS) << 32


class Signature:
    """Immutable. That of no flows is empty, and takes no bytes."""

    LIMIT: ClassVar[int] = _HEADER.size + 4 * (SLOTS + HEAVIEST)

    __slots__ = ("_data", "_slots", "partial")

    def __init__(self, data: bytes = b"") -> None:
        """The bytes may be anything."""
        words, odd = divmod(len(data) - _HEADER.size, 4)
        if data and data[0] != _VERSION:
            raise InputError(f"the flow signature has version {data[0]}; this pqm reads {_VERSION}")
        if data and (odd or not SLOTS < words <= SLOTS + HEAVIEST):
            raise InputError(f"a flow signature cannot have {len(data):,} bytes")
        self._data = data
        self._slots = np.frombuffer(data, "<u4", SLOTS, _HEADER.size) if data else np.empty(0, "u4")
        self.partial = bool(data and data[1])  # its meter overflowed, and forgot light flows

    @classmethod
    def of(
        cls,
        ids: NDArray[np.uint64],
        packets: NDArray[np.uint64],
        volumes: NDArray[np.uint64],
        partial: bool = False,
    ) -> Self:
        """Each id comes once, with at least one packet."""
        if not len(ids):
            return cls()
        ids = np.ascontiguousarray(ids)
        slots = _BCWS.slots(ids, damped(packets.astype(np.float64)))
        if len(ids) > HEAVIEST:
            # Ties go by id, so that points which saw the same packets name the same flows.
            rank = np.minimum(volumes, (1 << 44) - 1) << 20 | ids >> 44
            ids = ids[np.argpartition(rank, -HEAVIEST)[-HEAVIEST:]]
        words = np.concatenate((slots >> 32, np.sort(ids) >> 32)).astype("<u4")
        return cls(_HEADER.pack(_VERSION, partial) + words.tobytes())

    @classmethod
    def of_meter(cls, meter: FlowMeter) -> Self:
        flows = meter.flows()
        return cls.of(flows["id"], flows["packets"], flows["bytes"], meter.forgotten > 0)

    @classmethod
    def reported(cls, data: bytes | None) -> Self | None:
        """It changes no verdict, so a spoilt one is just absent."""
        try:
            return None if data is None else cls(data)
        except InputError:
            return None

    def to_bytes(self) -> bytes:
        return self._data

    @property
    def empty(self) -> bool:
        return not self._data

    def same_flows(self, other: Self) -> float:
        """Two empty signatures give 1, and one gives 0."""
        if not (self._data and other._data):
            return float(self._data == other._data)
        return int(np.count_nonzero(self._slots == other._slots)) / SLOTS

    def wide_bands(self) -> Bands:
        """For finding traffic that is largely the same."""
        if self.empty:
            return np.empty(0, np.int64)
        pairs = self._slots[: 2 * _PAIRS].astype(np.int64)
        return pairs[::2] << 31 ^ pairs[1::2]

    def narrow_bands(self, unless_in_all: Sequence[Self] = ()) -> Bands:
        """For finding a few of its flows among many: each slot alone, and each heavy flow."""
        bands = self._narrow()
        if self.empty or not unless_in_all or any(other.empty for other in unless_in_all):
            return bands
        slots = np.all([other._slots == self._slots for other in unless_in_all], axis=0)
        heavy = set(bands[SLOTS:].tolist())
        lasting = heavy.intersection(*(other._narrow()[SLOTS:].tolist() for other in unless_in_all))
        return np.concatenate((bands[:SLOTS][~slots], np.fromiter(heavy - lasting, np.int64)))

    def _narrow(self) -> Bands:
        words = np.frombuffer(self._data[_HEADER.size :], "<u4")
        bands: Bands = _SLOT_NUMBERS[: len(words)] | words
        return bands
