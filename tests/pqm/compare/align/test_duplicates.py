"""A packet that one capture holds several times counts once."""

from dataclasses import replace

import pytest

from pqm.compare.align.duplicates import counted_iface_pairs, repeats
from pqm.packets.frames import LinkType
from tests.support.recordings import (
    ARRIVING,
    CLIENT,
    LEAVING,
    SERVER,
    aged,
    datagrams,
    in_order,
    shifted,
)

SENT = datagrams(CLIENT, SERVER, 40)


def on(packets, interface, packet_type=ARRIVING, hops=0):
    return [replace(aged(p, hops), interface=interface, packet_type=packet_type) for p in packets]


@pytest.mark.parametrize(
    ("groups", "interfaces"),
    [
        pytest.param([on(SENT, 1), on(SENT, 2, LEAVING, 1)], [1], id="forwarded"),
        pytest.param([on(SENT, 2, LEAVING)], [2], id="sent by this host"),
        pytest.param([on(SENT, 1, hops=1), on(SENT, 2)], [2], id="in series"),
        pytest.param([on(SENT[::2], 1), on(SENT[1::2], 2)], [1, 2], id="ports of a bond"),
    ],
)
def test_which_interfaces_count(scans, groups, interfaces):
    (scan,) = scans(in_order(*groups), link=LinkType.SLL2)
    counted = scan.iface_pairs[counted_iface_pairs(scan, nat=False)]
    assert sorted(counted["interface"]) == interfaces


@pytest.mark.parametrize(
    ("again", "link", "copies", "by_capture"),
    [
        pytest.param([], LinkType.ETHERNET, 1, False, id="once"),
        pytest.param(on(SENT, 1, hops=1), LinkType.ETHERNET, 2, True, id="across a router"),
        pytest.param(SENT, LinkType.SLL, 2, True, id="cooked v1 hides the interface"),
        pytest.param(SENT, LinkType.ETHERNET, 2, False, id="duplicated by the network"),
        pytest.param(shifted(SENT, 0.2), LinkType.ETHERNET, 1, False, id="sent again later"),
        pytest.param(SENT[:10], LinkType.SLL, 1, True, id="only a few repeated"),
    ],
)
def test_repeats_within_one_interface(scans, again, link, copies, by_capture):
    (scan,) = scans(in_order(SENT, again), link=link)
    assert [found.tolist() for found in repeats(scan)] == [[copies], [by_capture]]
