"""Each kind of evidence for a host pair's direction, and which of them wins."""

from dataclasses import replace

import pytest

from pqm.compare.align.direction import find_directions, router_hops
from pqm.compare.align.matching import match_scans
from pqm.packets.frames import LinkType
from tests.support.recordings import (
    CLIENT,
    LEAVING,
    SERVER,
    datagrams,
    echoes,
    host_pair,
    in_order,
    path,
    shifted,
)

ECHOES = in_order(echoes(CLIENT, SERVER, 30))
ONE_WAY = datagrams(CLIENT, SERVER, 30)


def direction(ends, timed=True, src=CLIENT, dst=SERVER):
    matching = match_scans(*ends, nat=False)
    return find_directions(matching, timed)[host_pair(matching, src, dst)]


def test_the_ttl_overrules_the_clocks(scans):
    ends = scans(*path(ONE_WAY, delay=-0.01))
    assert (direction(ends), direction(ends[::-1])) == (1, -1)


def test_the_packet_type_tells_where_no_router_does(scans):
    leaving = [replace(p, packet_type=LEAVING) for p in ONE_WAY]
    ends = scans(leaving, ONE_WAY, link=LinkType.SLL)
    assert (direction(ends, timed=False), direction(ends[::-1], timed=False)) == (1, -1)


@pytest.mark.parametrize("offset", [-100, 0, 100])
def test_round_trips_tell_whatever_the_clock_offset(scans, offset):
    near, far = path(ECHOES, routed=False)
    ends = scans(near, shifted(far, offset))
    assert (direction(ends), direction(ends, src=SERVER, dst=CLIENT)) == (1, -1)
    assert direction(ends, timed=False) == 0


def test_unanswered_traffic_follows_its_hosts_other_traffic(scans):
    packets = in_order(ECHOES, datagrams(SERVER, "10.3.0.3", 10, forward=False))
    assert direction(scans(*path(packets, routed=False)), src=SERVER, dst="10.3.0.3") == -1


def test_the_lag_alone_reverses_the_files_only_if_the_counts_agree(scans):
    near, far = path(ONE_WAY, routed=False)
    assert direction(scans(far, near)) == 0
    assert direction(scans(far[:-5], near)) == -1


def test_two_captures_of_one_interface_tell_nothing(scans):
    assert direction(scans(ECHOES, ECHOES)) == 0


def test_routers_on_the_link_are_counted(scans):
    first, *_, last = path(ECHOES, points=4)
    matching = match_scans(*scans(first, last), nat=False)
    assert router_hops(matching, find_directions(matching, timed=True)).tolist() == [3, 3]
