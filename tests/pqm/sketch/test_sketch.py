import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pqm.errors import InputError, MismatchError
from pqm.packets.identity import Parser
from pqm.sketch.estimate import differing, distance
from pqm.sketch.hashing import COLLISION_BOUND, PacketHasher, tokens_of
from pqm.sketch.sizing import VARIANCE_FACTOR, Guarantee
from pqm.sketch.sketch import Sketch
from tests.support.lab import Stream

quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)


def sketch_of(tokens, bins):
    sketch = Sketch(bins)
    sketch.add(tokens)
    return sketch


def tokens(random, count):
    return random.integers(2**64, size=count, dtype=np.uint64)


def test_a_token_moves_one_counter_by_one():
    sketch = Sketch(4)
    sketch.add(np.array([0, 0, 2**63 + 2**31, 2**32 - 1], np.uint64))
    sketch.add(np.array([2**30, 0], np.uint64), where=np.array([True, False]))
    assert sketch.counters.tolist() == [2, 1, -1, 1]


def test_sketches_add_and_subtract():
    both = tokens(np.random.default_rng(1), 500)
    a, b, whole = (sketch_of(part, 64) for part in (both[:200], both[200:], both))
    assert a + b == whole
    assert whole - b == a != b


@pytest.mark.parametrize("other", [Sketch(65), Sketch(64, b"keys")])
def test_a_mismatched_partner_is_refused(other):
    with pytest.raises(MismatchError):
        Sketch(64) - other
    with pytest.raises(MismatchError):
        Sketch(64) + other


@quick
@given(st.lists(st.integers(-3, 3) | st.integers(-(2**31), 2**31 - 1), min_size=1, max_size=70))
def test_any_counters_survive_the_wire(values):
    sketch = Sketch.of(np.array(values, np.int32), b"keys")
    data = sketch.to_bytes()
    assert Sketch.from_bytes(data) == sketch
    zigzags = [2 * value if value >= 0 else -2 * value - 1 for value in values]
    sizes = (
        (width * len(values) + 7) // 8 + 8 * sum(each >> width > 0 for each in zigzags)
        for width in range(33)
    )
    assert len(data) == Sketch.limit(0) + min(sizes) <= Sketch.limit(len(values))
    for broken in (data[:-1], data + b"\0", b"\2" + data[1:], data[:5]):
        with pytest.raises(InputError):
            Sketch.from_bytes(broken)


def test_one_outlier_does_not_widen_every_counter():
    sketch = sketch_of(tokens(np.random.default_rng(1), 5000), 1024)
    size = len(sketch.to_bytes())
    sketch.counters[5] = 10**9
    assert len(sketch.to_bytes()) <= size + 8


def test_both_keys_matter_and_similar_packets_spread_evenly():
    frames = Stream(np.zeros(2000, int), np.arange(2000), ()).frames()
    [batch] = Parser().parse(frames)
    a, b = bytes(16), b"\1" * 16
    first, *others = (PacketHasher(*keys).tokens(batch) for keys in ((a, a), (a, b), (b, a)))
    together = tokens_of(batch, [PacketHasher(*keys) for keys in ((a, a), (a, b), (b, a))])
    assert np.array_equal(together, [first, *others])
    assert len(np.unique([first, *others])) == 6000
    assert sketch_of(first, 4096).second_moment() == pytest.approx(2000, rel=0.07)


@pytest.mark.parametrize(("bins", "packets"), [(152, 10), (152, 200), (152, 20_000), (3024, 3000)])
def test_the_estimate_is_unbiased_and_within_its_stated_variance(bins, packets):
    random = np.random.default_rng(2)
    ratios = [differing(sketch_of(tokens(random, packets), bins)) / packets for _ in range(1500)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.015)
    assert np.var(ratios) <= 1.12 * VARIANCE_FACTOR / bins


@pytest.mark.parametrize(
    ("alike", "copies", "others"),
    [(1, 200, 0), (1, 100_000, 0), (20, 50, 500), (90, 2, 0), (1500, 4, 0)],
)
def test_repeats_count_linearly(alike, copies, others):
    random = np.random.default_rng(3)
    lost = np.append(np.repeat(tokens(random, alike), copies), tokens(random, others))
    assert differing(sketch_of(lost, 3024)) == pytest.approx(len(lost), rel=0.07)


def test_slips_cancel_against_the_margins():
    random, found = np.random.default_rng(4), []
    for _ in range(100):
        lost, slipped, skew = (sketch_of(tokens(random, n), 16384) for n in (500, 2000, 2000))
        found.append(distance(lost + slipped, skew - slipped))
    assert np.mean([d.packets for d in found]) == pytest.approx(500, rel=0.02)
    assert np.mean([d.slipped for d in found]) == pytest.approx(2000, rel=0.02)
    assert np.var([d.packets for d in found]) <= found[0].variance + found[0].cut_variance


def test_the_papers_figures():
    two, five = Guarantee(0.005, 0.01, 0.01, 2), Guarantee(0.005, 0.01, 0.01, 5)
    assert (two.threshold, five.threshold) == pytest.approx((2 / 300, 0.002))
    assert (two.four_wise_bins(), two.prf_bins(), two.bins()) == (1800, 1145, 152)
    assert five.bins() < five.prf_bins() < five.four_wise_bins()
    assert COLLISION_BOUND < two.collision_limit(10**7) == pytest.approx(2**-41.45, rel=0.01)
