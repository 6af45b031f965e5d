"""Traffic that never crosses a link is not its loss; traffic that should have is."""

from dataclasses import replace
from ipaddress import ip_network

import pytest
from scapy.layers.inet import ICMP, IP, UDP

from pqm.compare.read import scan
from tests.support.recordings import (
    CLIENT,
    CLIENT6,
    SERVER,
    SERVER6,
    Packet,
    assert_agree,
    assert_dropped,
    datagrams,
    differences,
    echoes,
    in_order,
    left_out,
    packet,
    path,
    seen_at,
    some,
    talk,
    transfer,
)


def nets(*prefixes):
    return tuple(map(ip_network, prefixes))


def crowd(count, spread=1):
    """One packet from each of many hosts to one of `spread` others."""
    ip = datagrams(CLIENT, SERVER, 1)[0].ip
    return [
        Packet(
            n / 1000,
            ip[:12]
            + (0x64400000 + n).to_bytes(4)
            + (0x0B000001 + n % spread * 4099).to_bytes(4)
            + ip[20:],
        )
        for n in range(count)
    ]


def test_a_hosts_other_traffic_is_left_out_and_shown(bench):
    first, second = path(talk())
    first = in_order(
        first,
        echoes(CLIENT, "10.1.0.53", 100, start=1),
        datagrams(CLIENT, "10.1.0.255", 50, start=1),
        datagrams(CLIENT, "224.0.0.251", 30, start=1),
        datagrams("fe80::1", "fe80::2", 20, start=1),
    )
    second = in_order(second, echoes("10.2.0.7", SERVER, 60, start=1))
    result = bench.compare([first, second])
    assert_agree(result, sent=[800, 800])
    assert left_out(result, "local") == {"hop0": 50}
    assert left_out(result, "one-end") == {"hop0": 250, "hop1": 120}
    worst = result.one_sided[0]
    assert (worst.dst, worst.packets, worst.answered) == ("10.1.0.255", 50, False)
    assert result.reason.endswith("others were left out")


def test_a_conversation_is_judged_on_the_links_that_it_crosses(bench):
    first, second, third = path(talk(), 3)
    joining = echoes("10.5.0.1", SERVER, 300)
    middle, end = path(joining, lost=some(joining, 12))
    result = bench.compare([first, in_order(second, middle), in_order(third, end)])
    assert_dropped(result, 12, ("hop1", "hop2"))
    assert [link.sent for link in result.links] == [800, 1100, 1100, 800]


def test_traceroute_is_neither_loss_nor_injection(bench):
    probes = [
        packet(1 + n / 50, IP(src=CLIENT, dst=SERVER, ttl=1 + n % 5) / UDP(dport=33434 + n))
        for n in range(50)
    ]
    errors = [
        packet(p.time, IP(src=f"10.0.{p.ip[8]}.1", dst=CLIENT) / ICMP(type=11) / p.ip, False)
        for p in probes
        if p.ip[8] <= 3
    ]
    first = in_order(seen_at(talk(), 0, 3), probes, errors)
    second = seen_at(in_order(talk(), (p for p in probes if p.ip[8] > 3)), 3, 3)
    for selection in ({}, {"src": nets(CLIENT)}):
        result = bench.compare([first, second], **selection)
        assert_agree(result)
        assert left_out(result, "expiring") == {"hop0": 30}


def test_a_blackholed_conversation_is_shown_and_a_selection_settles_it(bench):
    doomed = datagrams(CLIENT, "10.3.0.3", 100, start=1)
    captures = path(in_order(talk(), doomed), 3, doomed, link=1)
    result = bench.compare(captures)
    assert result.status == "ok"
    assert [(s.dst, s.point, s.other) for s in result.one_sided] == [("10.3.0.3", "hop1", "hop2")]
    for selection in ({"dst": nets("10.3.0.0/16")}, {"src": nets(CLIENT)}):
        assert_dropped(bench.compare(captures, **selection), 100, ("hop1", "hop2"))


def test_a_blackholed_source_of_a_known_destination_is_not_called_ok(bench):
    doomed = datagrams("10.1.0.66", SERVER, 100, start=1)
    captures = path(in_order(talk(), doomed), lost=doomed)
    result = bench.compare(captures)
    assert result.status == "inconclusive"
    assert "--src and --dst" in result.reason
    assert_dropped(bench.compare(captures, dst=nets(SERVER)), 100)


def test_a_link_that_passes_nothing(bench):
    captures = [datagrams(CLIENT, SERVER, 100), datagrams("fe80::1", "ff02::1", 5, gap=0.3)]
    assert "passes nothing" in bench.compare(captures).reason
    assert_dropped(bench.compare(captures, dst=nets(SERVER)), 100)


def test_a_direction_that_is_dropped_whole(bench):
    result = bench.compare(path(talk(), lost=[p for p in talk() if not p.forward]))
    assert (result.status, result.links[1].kind) == ("faulty", "drop")
    assert result.links[1].missing == pytest.approx(800, abs=3)


def test_acknowledgements_that_take_another_route_are_not_blamed(bench):
    _, wire = transfer([1] * 30)
    result = bench.compare(path(wire, lost=[p for p in wire if not p.forward]))
    assert result.status == "inconclusive"
    assert "another route" in result.reason


def test_a_stranger_that_only_the_far_end_saw_is_injected_once_selected(bench):
    first, second = path(talk())
    second = in_order(second, datagrams("10.1.0.66", SERVER, 50, start=1))
    assert_agree(bench.compare([first, second]))
    result = bench.compare([first, second], src=nets("10.1.0.0/16"))
    assert differences(result) == {("hop0", "hop1"): ("inject", 0, 50)}


def test_a_selection_keeps_both_directions_of_its_conversations_only(bench):
    lost = some([p for p in talk() if p.ip[0] == 0x60], 20, False)
    captures = path(talk(), lost=lost)
    captures[0] = in_order(captures[0], echoes(CLIENT, "10.1.0.53", 100, start=1))
    result = bench.compare(captures, src=nets("10.1.0.0/16"))
    assert_agree(result, sent=[400, 400])
    assert left_out(result, "unselected") == {"hop0": 780, "hop1": 800}
    chosen = {"src": nets(CLIENT6), "dst": nets(SERVER6)}
    assert_dropped(bench.compare(captures, **chosen), 20, ("hop1", "hop0"))


def test_a_selection_of_nothing_is_not_ok(bench):
    result = bench.compare(path(talk()), src=nets("192.0.2.0/24"))
    assert result.status == "inconclusive"
    assert "--src and --dst" in result.reason


def test_multicast_is_judged_where_both_ends_saw_it_or_it_is_selected(bench):
    stream = datagrams(CLIENT, "239.1.1.1", 300)
    captures = path(in_order(talk(), stream), lost=some(stream, 10))
    assert_dropped(bench.compare(captures), 10)
    assert_dropped(bench.compare(captures, dst=nets("239.0.0.0/8")), 10)
    captures = path(in_order(talk(), stream[20:]), lost=stream)
    assert_agree(bench.compare(captures))
    assert_dropped(bench.compare(captures, dst=nets("239.1.1.1")), 280)


def test_a_receiver_that_joins_a_group_late_has_lost_nothing(bench):
    stream = datagrams(CLIENT, "239.1.1.1", 280, start=0.2)
    result = bench.compare(path(in_order(talk(), stream), lost=stream[:100]))
    assert_agree(result)
    assert left_out(result, "not-joined") == {"hop0": 100}


def test_files_of_nothing_but_broadcasts_can_agree_but_not_accuse(bench):
    packets = datagrams("0.0.0.0", "255.255.255.255", 100)
    assert_agree(bench.compare([packets, packets]))
    assert bench.compare(path(packets, lost=some(packets, 10))).status == "inconclusive"


def test_conversations_of_one_packet_are_lost_like_any_other(bench):
    packets = crowd(2000)
    assert_dropped(bench.compare(path(packets, lost=some(packets, 60))), 60)


def test_loss_among_scattered_single_packets_is_not_called_ok(bench):
    packets = crowd(2000, spread=2000)
    assert bench.compare(path(packets, lost=some(packets, 60))).status == "inconclusive"


@pytest.mark.parametrize("forked", [False, True])
def test_more_conversations_than_fit_are_taken_in_rounds(bench, monkeypatch, tmp_path, forked):
    monkeypatch.setattr("pqm.compare.read.file_pass._WORTH_FORKING", 0 if forked else 1 << 30)
    monkeypatch.setattr(scan, "MAX_IFACE_PAIRS", 512)
    packets = in_order(talk(), crowd(3000))
    first, second = path(packets, lost=some(packets, 90))
    first = in_order(first, (replace(p, time=2) for p in echoes(CLIENT, "10.1.0.53", 7)))
    result = bench.compare([first, second], save_diff=tmp_path / "diff")
    assert_dropped(result, 90)
    assert [link.sent for link in result.links] == [3800, 800]
    assert left_out(result, "one-end") == {"hop0": 14}
    assert [file.frames for file in result.saved] == [90]
