"""What a path will cost on the wire and in memory, for each way of sizing its sketches."""

import math
from dataclasses import dataclass

import numpy as np

from pqm.flows.summary import FlowSummary
from pqm.protocol.spec import PathSpec
from pqm.sketch.hashing import HASHER_BYTES
from pqm.sketch.packing import pack
from pqm.sketch.samples import SAMPLE_BYTES, SAMPLES
from pqm.sketch.sketch import Sketch

_SAMPLE = 8192
_LAYER_FRAMING = 110  # with its totals
_OPEN_INTERVALS = 3  # the one that is closing, the present one and the next


@dataclass(frozen=True, slots=True)
class Cost:
    sizing: str
    bins: int
    sketch_bytes: int
    report_bytes: int  # without the flow side
    hop_memory: int
    source_memory: int


def costs(spec: PathSpec, packets: int) -> list[Cost]:
    guarantee = spec.guarantee
    return [
        _cost(spec, packets, "default", spec.bins),
        _cost(spec, packets, "prf", guarantee.prf_bins()),
        _cost(spec, packets, "4-wise", guarantee.four_wise_bins()),
    ]


def flow_bytes(spec: PathSpec) -> int:
    """The most that the points' flow summaries add to a report."""
    return len(spec.points) * FlowSummary.limit(spec.victims) if spec.victims else 0


def _cost(spec: PathSpec, packets: int, sizing: str, bins: int) -> Cost:
    links = len(spec.points) - 1
    sketch = _sketch_bytes(bins, packets)
    margin = _sketch_bytes(bins, packets * 2 * spec.margin / spec.interval)
    memory = _OPEN_INTERVALS * (2 * 4 * bins + HASHER_BYTES)
    timed = min(packets, SAMPLES) * SAMPLE_BYTES
    report = 2 * links * (sketch + margin + timed) + _LAYER_FRAMING * (links + 2)
    return Cost(sizing, bins, sketch, report, memory, links * memory)


def _sketch_bytes(bins: int, packets: float) -> int:
    """By packing a sample of counters, each the difference of two Poisson counts."""
    up, down = np.random.default_rng(0).poisson(packets / bins / 2, (2, _SAMPLE))
    per_bin = len(pack((up - down).astype(np.int32))) / _SAMPLE
    return len(Sketch(1).to_bytes()) + math.ceil(per_bin * bins)
