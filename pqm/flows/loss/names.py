"""The source's part of the flow evidence: five-tuples for the flows that lost packets.

Tables carry only short ids. The source reads every point's table, so it can find the few flows
that differ and send their names alone.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Annotated, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError
from pqm.flows.key import KEY_BYTES, FlowKey, keys_of
from pqm.flows.loss.describe import PROFILE_BYTES, Count, Profile
from pqm.flows.loss.overload import SourceFlows
from pqm.flows.meter import FlowMeter
from pqm.flows.summary import FlowSummary, FlowTable
from pqm.flows.tables.difference import TABLES

VERSION = 1
MAX_NAMES = 60_000  # in one report; links nearer the source come first
MAX_HEAVY = 100  # estimated victims of one link
_PATTERN_LENGTH = 200
_NAME_BYTES = 28 + KEY_BYTES
_OVERLOAD_BYTES = 20 + _PATTERN_LENGTH + 19 * MAX_HEAVY

Natural = Annotated[int, msgspec.Meta(ge=0)]


class Name(msgspec.Struct, frozen=True, array_like=True, gc=False):
    key: FlowKey
    sent: Count
    sent_bytes: Natural


class Overload(msgspec.Struct, frozen=True, array_like=True):
    """What overload.py found on one link."""

    heavy: Annotated[dict[int, Count], msgspec.Meta(max_length=MAX_HEAVY)]  # short id: estimate
    pattern: Annotated[str, msgspec.Meta(max_length=_PATTERN_LENGTH, pattern=r"\A[ -~]*\Z")]


class FlowNames(msgspec.Struct, frozen=True, array_like=True):
    """`FlowNames()` names nothing."""

    flows: Annotated[dict[int, Name], msgspec.Meta(max_length=MAX_NAMES)] = {}  # by short id
    overloads: dict[bytes, Overload] = {}  # by the fingerprint of the link's difference
    profile: Profile = Profile()

    def to_bytes(self) -> bytes:
        return bytes([VERSION]) + msgspec.msgpack.encode(self)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        if data and data[0] != VERSION:
            raise InputError(f"the flow names have version {data[0]}; this pqm reads {VERSION}")
        try:
            return msgspec.msgpack.decode(data[1:], type=cls)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise InputError(f"the flow names are malformed: {error}") from None

    @staticmethod
    def limit(victims: int, points: int) -> int:
        links = points - 1
        peeled = TABLES * FlowTable.cells_for(victims)
        names = min(MAX_NAMES, links * (peeled + MAX_HEAVY))
        return 16 + names * _NAME_BYTES + links * _OVERLOAD_BYTES + PROFILE_BYTES


def name_flows(meter: FlowMeter, summaries: Sequence[FlowSummary | None]) -> FlowNames:
    """`summaries` are the points' in path order, the source's own first; None where unknown."""
    links = list(_differences(summaries))
    if not (links and meter.keep_names):
        return FlowNames()
    flows = meter.flows()
    if not len(flows):
        return FlowNames()
    ids = links[0][0].short_ids(flows["id"])
    wanted, overloads, source_flows = [], {}, None
    for upstream, difference in links:
        peeled = difference.peel()
        wanted.append(peeled.ids[peeled.counts > 0])
        if not peeled.complete:
            source_flows = source_flows or SourceFlows(flows, upstream)
            found = dict(Counter(source_flows.heavy_victims(peeled.rest)).most_common(MAX_HEAVY))
            heavy = {int(ids[at]): size for at, size in found.items()}
            pattern = source_flows.pattern(peeled.rest, upstream, found)
            overloads[difference.fingerprint()] = Overload(heavy, pattern)
            wanted.append(np.fromiter(heavy, np.uint64))
    names = _look_up(np.concatenate(wanted)[:MAX_NAMES], flows, ids)
    return FlowNames(names, overloads, Profile.of(flows) if names else Profile())


def _differences(summaries: Sequence[FlowSummary | None]) -> Iterator[tuple[FlowTable, FlowTable]]:
    for upstream, downstream in pairwise(filter(None, summaries)):
        if not (difference := upstream.table - downstream.table).empty:
            yield upstream.table, difference


def _look_up(
    wanted: NDArray[np.uint64], flows: NDArray[np.void], ids: NDArray[np.uint64]
) -> dict[int, Name]:
    found = np.flatnonzero(np.isin(ids, wanted))
    short, first, holders = np.unique(ids[found], return_index=True, return_counts=True)
    rows = flows[found[first]]
    # A short id that two flows share names neither, and a malformed frame has no five-tuple.
    sure = (holders == 1) & np.isin(rows["version"], (4, 6))
    rows = rows[sure]
    names = map(Name, keys_of(rows), rows["packets"].tolist(), rows["bytes"].tolist())
    return dict(zip(short[sure].tolist(), names, strict=True))
