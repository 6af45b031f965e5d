import contextlib
import math

import numpy as np
import pytest

from pqm.errors import InputError, MismatchError
from pqm.flows import DifferenceTable, MultipleHashTable
from pqm.flows.summary import FlowTable


def as_dict(peeled):
    return dict(zip(peeled.ids.tolist(), peeled.counts.tolist(), strict=True))


def test_subtraction_leaves_exactly_what_differs():
    rng = np.random.default_rng(1)
    ids, counts = rng.integers(0, 2**64, 50_000, np.uint64), rng.integers(1, 10**9, 50_000)
    changes = np.zeros(len(ids), int)
    changes[:100] = rng.choice([-1, 1], 100) * rng.integers(1, 1000, 100)
    here, there = DifferenceTable.sized_for(100, seed=7), DifferenceTable.sized_for(100, seed=7)
    here.add(ids, counts)
    there.add(ids, counts - changes)
    peeled = (here - there).peel()
    assert peeled.complete
    assert as_dict(peeled) == dict(zip(ids[:100].tolist(), changes[:100].tolist(), strict=True))
    assert peeled.counts.tolist() == sorted(peeled.counts, reverse=True)
    assert ((here - there) + there).to_bytes() == here.to_bytes()


def test_extreme_ids_and_counts_survive_bytes_and_peeling():
    truth = {0: 2**62, 1: -(2**40), 2**63: 64, 2**64 - 1: 1 - 2**63, 2**64 - 59: 3}
    table = DifferenceTable(100)
    table.add(list(truth), list(truth.values()))
    assert as_dict(DifferenceTable.from_bytes(table.to_bytes()).peel()) == truth


@pytest.mark.parametrize("kind", [DifferenceTable, FlowTable])
def test_an_overfull_table_says_so_and_invents_nothing(kind):
    ids, proven = np.arange(600), 0
    for seed in range(100):
        counts = np.random.default_rng(seed).choice([-2, -1, 1, 1, 2, 4, 1024], len(ids))
        table = kind(128, seed=seed)
        table.add(ids, counts)
        peeled = table.peel()
        assert not peeled.complete
        assert (counts[peeled.ids] == peeled.counts).all()
        proven += len(peeled.ids)
    assert proven > 500


def test_an_id_that_a_forger_put_in_one_table_only_is_not_peeled():
    table = FlowTable(128)
    table.add([5], [3])
    table._counts[128:], table._sums[128:] = 0, 0
    peeled = table.peel()
    assert not len(peeled.ids)
    assert not peeled.complete


def test_ids_that_cancel_in_a_count_still_show():
    table = DifferenceTable(2, tables=1)
    table.add(range(40), [1, -1] * 20)
    assert not DifferenceTable.from_bytes(table.to_bytes()).empty


def test_an_empty_table_is_small_and_complete():
    table = DifferenceTable.sized_for(500)
    table.add([])
    assert table.peel().complete
    assert len(table.to_bytes()) < 300


@pytest.mark.parametrize(
    "other",
    [DifferenceTable(11), DifferenceTable(10, 4), DifferenceTable(10, seed=1), FlowTable(10), 3],
)
def test_a_mismatched_partner_is_refused(other):
    with pytest.raises(MismatchError):
        DifferenceTable(10) - other
    with pytest.raises(MismatchError):
        DifferenceTable(10) + other


@pytest.mark.parametrize(
    ("ids", "counts"),
    [
        ([-1], None),
        (np.array([-1]), None),
        ([2**64], None),
        ([1.5], None),
        (["1"], None),
        ([[1, 2]], None),
        (7, None),
        ([1], [math.nan]),
        ([1], np.array([2**63], np.uint64)),
        ([1, 2], [1]),
    ],
)
def test_bad_input_is_refused(ids, counts):
    with pytest.raises(InputError):
        DifferenceTable(10).add(ids, counts)


def test_foreign_bytes_are_refused_by_cause():
    data = DifferenceTable(10).to_bytes()
    for bad, cause in (
        (b"\x09" + data[1:], "version 9"),
        (data[:5], "cut short"),
        (data + b"x", "length"),
        (data[:4] + b"\xff\xff\xff\x01" + data[8:], "cut short"),
        (MultipleHashTable(10, 3).to_bytes(), "another kind"),
    ):
        with pytest.raises(InputError, match=cause):
            DifferenceTable.from_bytes(bad)


def test_damaged_bytes_are_refused_or_peel_to_true_ids():
    rng = np.random.default_rng(2)
    table = DifferenceTable(20)
    table.add(range(12))
    data, read = table.to_bytes(), 0
    for at in range(len(data)):
        with pytest.raises(InputError):
            DifferenceTable.from_bytes(data[:at])
        damaged = bytearray(data)
        damaged[at] ^= rng.integers(1, 256)
        with contextlib.suppress(InputError):
            assert set(DifferenceTable.from_bytes(bytes(damaged)).peel().ids) <= set(range(12))
            read += 1
    assert read > len(data) / 2
