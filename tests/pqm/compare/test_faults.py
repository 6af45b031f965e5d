"""The right link, direction, kind and count."""

from dataclasses import replace

import pytest

from pqm.packets.frames import LinkType
from tests.support.recordings import (
    ARRIVING,
    CLIENT,
    LEAVING,
    SERVER,
    assert_agree,
    assert_dropped,
    datagrams,
    differences,
    echoes,
    in_order,
    path,
    shifted,
    some,
    talk,
)


def test_a_healthy_path_agrees_on_every_packet(bench):
    result = bench.compare(path(talk(), 3))
    assert_agree(result, sent=[800] * 4)
    assert result.reason == "every point agrees on 1,600 packets"
    assert {(link.same_flows, link.same_bytes) for link in result.links} == {(1, 1)}


@pytest.mark.parametrize("count", [1, 2, 5])
def test_captures_that_agree_are_ok_however_short(bench, count):
    assert_agree(bench.compare(path(datagrams(CLIENT, SERVER, count))), sent=[count, 0])


def test_one_difference_in_a_short_capture_is_too_little_to_blame(bench):
    packets = datagrams(CLIENT, SERVER, 10)
    result = bench.compare(path(packets, lost=[packets[4]]))
    assert (result.status, result.links[0].missing) == ("inconclusive", 1)


@pytest.mark.parametrize("forward", [True, False])
def test_loss_is_laid_to_its_link_and_direction(bench, forward):
    result = bench.compare(path(talk(), 4, some(talk(), 20, forward), link=1))
    link = ("hop1", "hop2") if forward else ("hop2", "hop1")
    assert_dropped(result, 20, link)
    assert result.reason == f"{link[0]} → {link[1]} dropped 20 of 800 packets (2.5%)"


def test_altered_and_repeated_packets(bench):
    first, second, third = path(talk(), 3)
    second = in_order(second, some(second, 30))
    third = in_order(third, some(third, 30))
    victims = some(third, 25, seed=9)
    third = [replace(p, ip=p.ip[:-5] + b"!" + p.ip[-4:]) if p in victims else p for p in third]
    altered = sum(p.ip[-5:-4] == b"!" for p in third)
    assert differences(bench.compare([first, second, third])) == {
        ("hop0", "hop1"): ("inject", 0, 30),
        ("hop1", "hop2"): ("modify", altered, altered),
    }


def test_each_faulty_link_is_counted_exactly(bench):
    first, second, _ = path(talk(), 3, some(talk(), 200))
    lost = set(some(talk(), 200)) | set(some([p for p in talk() if p.ip[0] == 0x60], 30, seed=2))
    third = path(talk(), 3, lost)[2]
    result = bench.compare([first, second, third])
    assert [link.missing for link in result.links] == [200, len(lost) - 200, 0, 0]
    assert result.reason.endswith("also faulty: hop1 → hop2")


def test_the_threshold_is_that_of_the_whole_path(bench):
    lost = some(talk(), 4)
    assert bench.compare(path(talk(), 2, lost)).status == "ok"
    result = bench.compare(path(talk(), 3, lost))
    assert result.status == "faulty"
    assert result.links[0].threshold == pytest.approx(800 * 0.01 * 0.02 / 0.025 / 2)
    assert bench.compare(path(talk(), 3, lost), alpha=0.02, beta=0.05).status == "ok"


def test_the_worst_flow_comes_first(bench):
    victim = datagrams(CLIENT, SERVER, 40, start=1, sport=6000)
    result = bench.compare(path(in_order(talk(), victim), 2, [*victim, *some(talk(), 6)]))
    flow = result.links[0].flows[0]
    assert (flow.src, flow.sport, flow.dst, flow.missing) == (CLIENT, 6000, SERVER, 40)


def test_identical_packets_count_one_each(bench):
    one = datagrams(CLIENT, SERVER, 1)[0]
    stream = [replace(one, time=n / 100) for n in range(400)]
    assert_dropped(bench.compare(path(stream, lost=some(stream, 50))), 50)


@pytest.mark.parametrize("forward", [True, False])
def test_without_a_ttl_the_packet_type_gives_the_direction(bench, forward):
    packets = datagrams(CLIENT, SERVER, 300, forward)
    seen = path(packets, lost=some(packets, 9, forward), routed=False, delay=0)
    typed = [
        [replace(p, packet_type=LEAVING if p.forward == (hop == 0) else ARRIVING) for p in capture]
        for hop, capture in enumerate(seen)
    ]
    link = ("hop0", "hop1") if forward else ("hop1", "hop0")
    assert_dropped(bench.compare(typed, links=[LinkType.SLL, LinkType.SLL2]), 9, link)


@pytest.mark.parametrize(("offset", "drift"), [(0, 0), (-400, 0), (90, 3e-4)])
def test_without_either_the_timing_does(bench, offset, drift):
    syslog = datagrams("10.2.0.9", "10.1.0.9", 100, forward=False, start=1)
    packets = in_order(talk(), syslog)
    lost = {*some(talk(), 12, False), *some(syslog, 5, False)}
    first, second = path(packets, lost=lost, routed=False, delay=0.002)
    result = bench.compare([first, shifted(second, offset, drift)])
    assert_dropped(result, 17, ("hop1", "hop0"))


def test_without_any_sign_the_files_order_does(bench):
    packets = echoes(CLIENT, SERVER, 300)
    lost = {*some(packets, 6), *some(packets, 6, False)}
    original = in_order(packets)
    assert_dropped(bench.compare([original, [p for p in original if p not in lost]]), 12)


def test_one_way_traffic_is_not_turned_round_by_a_slow_clock(bench):
    packets = datagrams(CLIENT, SERVER, 300)
    first, second = path(packets, lost=some(packets, 9), routed=False)
    assert_dropped(bench.compare([first, shifted(second, -0.02)]), 9)
