"""The treatment of a host pair that only one end saw, beside a conversation that crosses."""

from ipaddress import ip_network

import pytest

from pqm.compare.align.matching import match_scans
from pqm.compare.align.selection import Treatment, select_host_pairs
from pqm.compare.options import Options
from tests.support.recordings import CLIENT, SERVER, datagrams, echoes, host_pair, in_order, path

NEIGHBOUR, UNKNOWN, GROUP = "10.1.0.9", "10.3.0.3", "239.1.1.1"
ECHOES = in_order(echoes(CLIENT, SERVER, 20))


def treatment(scans, captures, src, dst, options=None):
    matching = match_scans(*scans(*captures), nat=False)
    selection = select_host_pairs(matching, options or Options(), timed=True)
    number = host_pair(matching, src, dst)
    return selection.treatments[number], selection.directions[number]


def with_first_end_only(packets):
    near, far = path(ECHOES)
    return in_order(near, packets), far


@pytest.mark.parametrize(
    ("dst", "count", "expected"),
    [
        pytest.param(SERVER, 3, Treatment.JUDGED, id="a few to a host across the link"),
        pytest.param(SERVER, 4, Treatment.SUSPECT, id="more to such a host"),
        pytest.param("10.2.0.77", 3, Treatment.ELSEWHERE, id="to a lone host's neighbour"),
        pytest.param(UNKNOWN, 3, Treatment.ELSEWHERE, id="to a host on neither side"),
        pytest.param(GROUP, 3, Treatment.LOCAL, id="multicast"),
    ],
)
def test_unanswered_packets(scans, dst, count, expected):
    captures = with_first_end_only(datagrams(NEIGHBOUR, dst, count))
    assert treatment(scans, captures, NEIGHBOUR, dst) == (expected, 1)


def test_packets_answered_at_the_same_end_went_elsewhere(scans):
    captures = with_first_end_only(echoes(NEIGHBOUR, SERVER, 3))
    assert treatment(scans, captures, NEIGHBOUR, SERVER)[0] == Treatment.ELSEWHERE


def test_replies_that_all_vanish_are_judged(scans):
    captures = path(ECHOES, lost=[p for p in ECHOES if not p.forward])
    assert treatment(scans, captures, SERVER, CLIENT) == (Treatment.JUDGED, -1)


@pytest.mark.parametrize(("dst", "lost"), [(UNKNOWN, 10), (GROUP, 5)])
def test_the_users_choice_overrules_the_traffic(scans, dst, lost):
    chosen = datagrams(CLIENT, dst, 10)
    captures = path(in_order(ECHOES, chosen), lost=chosen[:lost])
    options = Options(dst=(ip_network(dst),))
    assert treatment(scans, captures, CLIENT, dst, options) == (Treatment.JUDGED, 1)
    assert treatment(scans, captures, CLIENT, SERVER, options)[0] == Treatment.UNSELECTED


def test_the_order_of_the_files_decides_where_nothing_else_does(scans):
    assert treatment(scans, (ECHOES, ECHOES), CLIENT, SERVER) == (Treatment.JUDGED, 1)
