"""Which flows should have crossed, and why the lost packets were the ones lost."""

import struct
from dataclasses import replace
from ipaddress import ip_address

import pytest
from scapy.layers.inet import IP

from pqm.compare.examine import rows, tally, triage
from pqm.compare.examine.link import Examination
from pqm.packets.frames import LinkType
from tests.support import recordings
from tests.support.conversations import RST, SYN, Connection, edited, pings, session, without_df
from tests.support.recordings import (
    CLIENT,
    SERVER,
    Packet,
    assert_agree,
    assert_dropped,
    between,
    datagrams,
    echoes,
    finding_kinds,
    in_order,
    packet,
    path,
    said,
    shifted,
    some,
    talk,
)

PUBLIC, GROUP = "203.0.113.1", "239.1.1.1"
SMALL = in_order(echoes(CLIENT, SERVER, 200, gap=0.02))


def masqueraded(packets):
    old, new = ip_address(CLIENT).packed, ip_address(PUBLIC).packed
    moved = (replace(p, ip=p.ip[:12] + p.ip[12:20].replace(old, new) + p.ip[20:]) for p in packets)
    return [edited(p, 0, b"") for p in moved]


def marked(p, traffic_class):
    return replace(p, ip=p.ip[:1] + bytes([traffic_class]) + p.ip[2:])


@pytest.fixture
def gateway(monkeypatch):
    """Every frame goes to the same next hop."""
    plain = recordings.frame
    monkeypatch.setattr(recordings, "frame", lambda p, link: b"\2" + plain(p, link)[1:])


@pytest.mark.parametrize(
    ("networks", "bypass", "status"),
    [(4, False, "faulty"), (4, True, "inconclusive"), (1, False, "inconclusive")],
)
def test_a_dead_service_behind_a_gateway(bench, gateway, networks, bypass, status):
    others = [p for n in range(networks) for p in echoes(CLIENT, f"10.{20 + n}.0.1", 40, gap=0.1)]
    syns = Connection(CLIENT, "10.99.0.1").retry(1, flags=SYN)
    near, far = path(in_order(others, syns), lost=syns)
    result = bench.compare([in_order(near, echoes(CLIENT, "10.8.0.1", 5 * bypass, start=1)), far])
    assert result.status == status
    assert "10.99.0.1" in result.reason


def test_unanswered_dns_queries_are_named(bench):
    queries = [edited(p, 2, (53).to_bytes(2)) for p in datagrams(CLIENT, "10.9.0.9", 4, gap=0.5)]
    result = bench.compare(path(in_order(SMALL, queries), lost=queries))
    assert (result.status, "10.9.0.9:53" in result.reason) == ("inconclusive", True)


def test_a_servers_capture_says_nothing_of_its_neighbours(bench):
    strays = [datagrams(CLIENT, f"10.2.0.{n}", 1, start=n / 9)[0] for n in range(9, 20)]
    assert_agree(bench.compare(path(in_order(SMALL, strays), lost=strays)))


def beside_traffic_of_unknown_direction(dst):
    """Equal TTLs, no replies, clocks apart. Three senders are on the same side as `dst`."""
    heard = [replace(p, forward=False) for p in datagrams("10.1.0.7", dst, 100)]
    near, far = path(heard, routed=False)
    own = [datagrams(f"10.1.0.{n}", dst, 1, start=n / 50)[0] for n in (20, 21, 22)]
    return [in_order(near, own), shifted(far, 60)]


@pytest.mark.parametrize("mac", [b"\xff" * 6, b"\2" * 6, None], ids=["to all", "to one", "raw IP"])
def test_a_subnets_broadcasts_are_not_lost(bench, monkeypatch, mac):
    plain = recordings.frame
    if mac:
        monkeypatch.setattr(
            recordings, "frame", lambda p, link: (mac, bytes(6))[p.ip[19] != 255] + plain(p)[6:]
        )
    near, far = beside_traffic_of_unknown_direction("10.1.0.255")
    others = path(datagrams("10.5.0.1", "10.6.0.1", 100), routed=False)
    captures = [in_order(near, others[0]), in_order(far, shifted(others[1], 60))]
    assert_agree(bench.compare(captures, [] if mac else [LinkType.RAW] * 2))


def test_broadcasts_do_not_offset_a_source_that_vanishes(bench):
    gone = datagrams("10.1.0.66", SERVER, 50, start=1) + datagrams(
        CLIENT, "10.1.0.255", 60, start=1
    )
    assert bench.compare(path(in_order(SMALL, gone), lost=gone)).status == "inconclusive"


def test_a_guessed_direction_does_not_put_a_host_across_the_link(bench):
    captures = beside_traffic_of_unknown_direction("10.1.0.9")
    result = bench.compare(captures)
    assert (result.status, result.links[0].missing) == ("inconclusive", 0)
    assert "--src and --dst" in result.reason


@pytest.mark.parametrize("inside_first", [True, False])
def test_strangers_at_a_nat_routers_address_even_if_they_retry(bench, inside_first):
    inside, outside = path(SMALL)
    noise = [
        p for n in range(9) for p in Connection(f"10.7.{n}.1", PUBLIC).retry(1, 1 + n % 4, SYN)
    ]
    own = datagrams(PUBLIC, SERVER, 9, start=1, sport=123, size=48)
    captures = [inside, in_order(masqueraded(outside), noise, own)]
    assert_agree(bench.compare(captures[:: 1 if inside_first else -1], nat=True))


def test_a_few_untranslated_packets_do_not_hide_the_translation(bench):
    resets = [Connection(sport=n).segment(n / 2, True, RST) for n in (1, 2, 3)]
    inside, outside = path(SMALL, lost=some(SMALL, 10))
    leaked = path(resets)[1]
    captures = [in_order(inside, resets), in_order(masqueraded(outside), leaked)]
    assert_dropped(bench.compare(captures, nat=True), 10)


@pytest.mark.parametrize("nat", [False, True])
@pytest.mark.parametrize("host", ["127.0.0.1", SERVER])
def test_a_relay_on_loopback(bench, host, nat):
    near, far = path(SMALL)
    far = [replace(p, packet_type=4 * (not p.forward), interface=2) for p in far]
    relayed = echoes(host, host, 200, start=0.001, gap=0.02, sport=6000)
    links = [LinkType.ETHERNET, LinkType.SLL2]
    assert_agree(bench.compare([near, in_order(far, relayed)], links, nat=nat), sent=[200, 200])


def test_connections_that_advance_were_answered_by_another_server(bench):
    both = [session(sport=n, count=40).packets for n in (1000, 2000)]
    near, far = path([p for p in in_order(*both) if p.forward], lost=both[1])
    assert_agree(bench.compare([near, far]))


def test_a_stall_after_the_far_capture_stopped(bench):
    connection = session()
    connection.retry(3.2, size=100)
    near, far = path(connection.packets)
    assert_agree(bench.compare([near, between(far, 0, 2)]))


def igmp(time, version, joins):
    group = ip_address(GROUP).packed
    two = bytes([0x16 if joins else 0x17, 0, 0, 0]) + group
    three = struct.pack(">BxHxxHBxH", 0x22, 0, 1, 4 if joins else 3, 0) + group
    header = IP(src=SERVER, dst="224.0.0.22", proto=2, ttl=1)
    return packet(time, header / (two if version == 2 else three), False)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("stop", "joined", "lost"), [(2, True, 150), (2, False, 0), (0, True, 250)]
)
def test_a_group_that_stops_is_lost_unless_it_was_left(bench, version, stop, joined, lost):
    stream = datagrams(CLIENT, GROUP, 250, start=1.005)
    near, far = path(in_order(SMALL, stream), lost=between(stream, stop, 9))
    result = bench.compare(
        [near, in_order(far, [igmp(0, version, True), igmp(2, version, joined)])]
    )
    assert (result.status, result.links[0].missing) == ("faulty" if lost else "ok", lost)


def test_a_flow_that_stops_for_a_while_is_no_outage_of_the_link(bench):
    stream = datagrams(CLIENT, GROUP, 400)
    result = bench.compare(
        path(in_order(pings(CLIENT, SERVER, 21, (), 0.2)[0], stream), lost=stream[100:250])
    )
    assert finding_kinds(result) == ["black-hole"]
    assert "stopped from 1.00 s to 2.49 s, and lost 150 of its 400 packets" in result.reason


def test_a_proxy_is_named(bench):
    def connection(client, sport):
        made = Connection(client, sport=sport)
        made.open(0)
        sent = made.upload(0.01, 20)
        own = [edited(p, 20, b"%d" % sent.index(p)) if p in sent else p for p in made.packets]
        return [edited(p, 14, sport.to_bytes(2)) for p in own]  # each has its own window

    near, far = connection(CLIENT, 1000), connection(PUBLIC, 2000)
    assert "a proxy" in bench.compare([near, far]).reason
    result = bench.compare([in_order(*each) for each in zip(path(SMALL), (near, far), strict=True)])
    assert (result.status, "a proxy" in result.notes[0]) == ("ok", True)


@pytest.mark.parametrize(
    ("traffic_class", "every", "words"),
    [
        (2, 1, "all 40 ECN-capable packets were lost"),
        (46 << 2, 1, "all 40 packets with DSCP 46 were lost"),
        (8 << 2, 2, "only packets with DSCP 8 were lost: 20 of 40"),
    ],
)
def test_the_header_field_that_sets_the_lost_packets_apart(bench, traffic_class, every, words):
    special = [marked(p, traffic_class) for p in datagrams(CLIENT, SERVER, 400)[200::5]]
    special = [replace(p, time=p.time - 1.003) for p in special]
    assert words in bench.compare(path(in_order(SMALL, special), lost=special[::every])).reason


def test_random_loss_has_no_cause(bench):
    packets = in_order(talk(), session().packets)
    for seed in range(3):
        assert (
            said(bench.compare(path(packets, lost=some(packets, 30, seed=seed)))).count("were lost")
            == 0
        )


def test_regular_outages_are_one_finding(bench):
    stream = datagrams(CLIENT, SERVER, 1000)
    lost = [p for n in range(8) for p in stream[100 * n + 50 :][:20]]
    result = bench.compare(path(stream, lost=lost))
    assert finding_kinds(result) == ["outage"]
    assert "about 200 ms every 1.0 s, which lost 160 packets (8 outages)" in result.reason


@pytest.mark.parametrize("scattered", [0, 1])
def test_a_long_outage_in_large_files(bench, monkeypatch, scattered):
    """It has its true times past every limit. The rest is examined only if it lost packets too."""
    monkeypatch.setattr(tally, "MAX_LOST", 50)
    monkeypatch.setattr(rows, "BLOCK_ROWS", 500)
    monkeypatch.setattr(triage, "SMALL", 0)
    monkeypatch.setattr(triage, "_MARGIN", 50)
    monkeypatch.setattr("pqm.packets.files.stream._BATCH", 64)
    monkeypatch.setattr("pqm.compare.read.scan.MAX_SAMPLES", 512)
    runs, run = [], Examination.run
    monkeypatch.setattr(Examination, "run", lambda *given: runs.append(run(*given)))
    stream = datagrams(CLIENT, SERVER, 5000)
    result = bench.compare(path(stream, lost=[*stream[2000:4400], *stream[300:][:scattered]]))
    assert_dropped(result, 2400 + scattered)
    assert result.reason.endswith("for 24.0 s, which lost 2,400 packets (an outage), from 20.00 s")
    assert (result.links[0].sent, len(runs)) == (5000, 1 + scattered)


def test_three_pings_give_a_round_trip(bench):
    asked, replies = pings(CLIENT, SERVER, 3, range(3), gap=1)
    replies = [Packet(p.time + 0.125, p.ip, False) for p in replies]
    result = bench.compare(path(in_order(asked, replies), delay=0.125))
    assert result.links[0].delay.round_trip_ms == pytest.approx(250)


def test_rewritten_packets_are_not_saved_as_missing(bench, tmp_path):
    packets = in_order(SMALL, session(count=40).packets)
    inside, outside = path(packets, lost=some(SMALL, 7, False))
    outside = masqueraded(without_df(p) if p.forward else p for p in outside)
    result = bench.compare([inside, outside], nat=True, save_diff=tmp_path / "diff")
    assert [link.missing for link in result.links] == [0, 7]
    assert [file.frames for file in result.saved] == [7]
