"""A short, seeded form of benchmarks/guarantee.py, and a check of its short cut."""

import numpy as np
import pytest

from benchmarks.guarantee import CASES, cell, numbered, tally, upper_bound
from pqm.protocol.keys import PathKeys
from pqm.protocol.recording import IntervalSketcher
from pqm.protocol.spec import PathSpec


@pytest.mark.parametrize(
    ("points", "case"), [*((2, name) for name in list(CASES)[:3]), *((5, name) for name in CASES)]
)
def test_errors_at_the_edges_stay_near_delta(points, case):
    assert cell(points, case, 200).total() <= 5


def test_the_edges_are_close_enough_to_catch_a_sketch_that_is_too_small(monkeypatch):
    monkeypatch.setattr("pqm.sketch.sizing.Guarantee.bins", lambda self: 24)
    assert cell(2, next(iter(CASES)), 200)["false alarm"] > 10


def test_packets_that_both_ends_see_cancel():
    spec, keys = PathSpec("edge", ("a", "b"), victims=0), PathKeys.generate(2)
    source, hop = (IntervalSketcher(spec, keys, end, 1, 5) for end in (0, 1))
    for sketcher, first in ((source, 0), (hop, 2500)):
        for batch in numbered(np.arange(first, 30_000)):
            sketcher.add(batch)
    whole = source.finish().sketches[1] - hop.finish().sketches[1]
    assert whole.within == tally(spec, keys, 1, 5, 0, 2500).within


def test_the_confidence_bound():
    assert upper_bound(0, 10_000) == pytest.approx(0.0003, rel=0.01)
