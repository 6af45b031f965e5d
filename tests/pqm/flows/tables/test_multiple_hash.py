import math

import numpy as np
import pytest
from scipy import stats

from pqm.errors import InputError
from pqm.flows import Dimensions, MultipleHashTable

EDGES = [0, 1, 2**63, 2**64 - 1]


def test_pointers_come_back_for_any_64_bit_key():
    table = MultipleHashTable(cells=50, tables=6, seed=3)
    table.add(EDGES, EDGES[::-1])
    pointers, found = table.retrieve([*EDGES, 77])
    assert pointers.tolist() == [*EDGES[::-1], 0]
    assert found.tolist() == [True] * 4 + [False]
    assert len(table) == 4


def test_removal_frees_the_keys_that_shared_cells():
    table = MultipleHashTable(cells=8, tables=2)
    table.add(range(200))
    assert not table.retrieve([0])[1][0]
    table.remove(range(1, 200))
    assert table.retrieve([0])[1][0]


def test_removing_a_stranger_is_refused_and_changes_nothing():
    table = MultipleHashTable(cells=100, tables=4)
    table.add([5], [50])
    before = table.to_bytes()
    for keys, pointers in (([6], [60]), ([5], [51]), ([5, 5], [50, 50])):
        with pytest.raises(InputError, match="not added"):
            table.remove(keys, pointers)
    assert table.to_bytes() == before


@pytest.mark.parametrize("refined", [False, True])
def test_each_rule_accepts_all_keys_and_the_predicted_share_of_strangers(refined):
    size = Dimensions(items=2000, cells=2886, tables=4)
    shares = []
    for seed in range(10):
        table = MultipleHashTable(size.cells, size.tables, seed)
        table.add(np.arange(2000))
        assert table.accepts(np.arange(2000), refined=refined).all()
        shares.append(table.accepts(np.arange(2000, 42_000), refined=refined).mean())
    assert np.mean(shares) == pytest.approx(size.false_acceptance(refined=refined), rel=0.08)


def test_irretrievable_counts_are_poisson_within_the_bound():
    size = Dimensions.plan(200, irretrievable=0.01)
    keys, trials = np.arange(size.items), 4000
    counts = []
    for seed in range(trials):
        table = MultipleHashTable(size.cells, size.tables, seed)
        table.add(keys)
        counts.append(size.items - table.retrieve(keys)[1].sum())
    seen = np.bincount(counts, minlength=30) / trials
    distance = np.abs(seen - stats.poisson.pmf(range(len(seen)), size.irretrievable_mean)).sum() / 2
    assert distance <= size.poisson_bound < 0.25
    assert distance < 0.04  # what sampling alone explains, so far tighter than the bound
    assert np.mean(counts) == pytest.approx(size.irretrievable_mean, rel=0.05)


def test_the_plan_has_the_papers_table_size_and_no_table_to_spare():
    size = Dimensions.plan(500, irretrievable=0.01)
    assert (size.cells, size.tables) == (math.ceil(500 / math.log(2)), 7)
    assert size.irretrievable_share <= 0.01 < Dimensions(500, size.cells, 6).irretrievable_share


def test_the_formulas_on_a_case_small_enough_to_count():
    size = Dimensions(items=2, cells=2, tables=2)
    assert size.irretrievable_share == pytest.approx(1 / 4)
    assert size.false_acceptance() == pytest.approx(9 / 16)
    # The refined rule also refuses a key that meets one item alone here and the other there.
    assert size.false_acceptance(refined=True) == pytest.approx(9 / 16 - 2 / 16)
    assert Dimensions.plan(1).irretrievable_mean == Dimensions.plan(1).poisson_bound == 0


def test_a_table_survives_its_bytes():
    table = MultipleHashTable(cells=30, tables=3, seed=2**64 - 1)
    table.add(range(20), range(100, 120))
    again = MultipleHashTable.from_bytes(table.to_bytes())
    assert np.array_equal(again.retrieve(range(40)), table.retrieve(range(40)))
    assert again.retrieve(range(20))[1].sum() > 10


def test_no_keys_give_no_answers():
    table = MultipleHashTable(4, 2)
    table.add([])
    table.remove([])
    assert table.accepts([], refined=True).size == table.retrieve([])[0].size == 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: MultipleHashTable(1, 3),
        lambda: MultipleHashTable(10, 0),
        lambda: MultipleHashTable(2**40, 3),
        lambda: MultipleHashTable(10.5, 3),
        lambda: MultipleHashTable(10, 3, seed=-1),
        lambda: MultipleHashTable(10, 3).add([1, 2], [1]),
        lambda: Dimensions.plan(0),
        lambda: Dimensions.plan(math.nan),
        lambda: Dimensions.plan(10, irretrievable=0),
        lambda: Dimensions.plan(10, irretrievable=math.nan),
    ],
)
def test_nonsense_is_refused(make):
    with pytest.raises(InputError):
        make()
