"""Files out of path order are noticed, and sorted by what their packets show."""

from itertools import pairwise, permutations

import pytest

from pqm.compare.align.file_order import true_order, turning_host_pairs
from pqm.compare.align.plan import plan_link
from pqm.compare.options import Options
from tests.support.recordings import CLIENT, SERVER, echoes, in_order, path

ECHOES = in_order(echoes(CLIENT, SERVER, 20))


def turning(files):
    return turning_host_pairs([plan_link(*ends, Options(), timed=True) for ends in pairwise(files)])


@pytest.mark.parametrize("given", list(permutations(range(3))))
def test_only_the_path_order_and_its_reverse_are_right(scans, given):
    captures = path(ECHOES, points=3)
    files = scans(*(captures[hop] for hop in given))
    assert bool(len(turning(files))) == (given[1] != 1)


@pytest.mark.parametrize(
    ("given", "expected"), [((0, 2, 1, 3), [0, 1, 2, 3]), ((3, 1, 2, 0), [3, 2, 1, 0])]
)
def test_the_order_found_is_the_one_nearer_to_that_given(scans, given, expected):
    captures = path(ECHOES, points=4)
    files = scans(*(captures[hop] for hop in given))
    order = true_order(files, turning(files), nat=False, timed=True)
    assert [given[number] for number in order] == expected


def test_assumed_directions_are_no_evidence(scans):
    assert not len(turning(scans(ECHOES, ECHOES, ECHOES)))
