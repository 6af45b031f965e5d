"""Faults that hide under the threshold or at a capture's end, and patterns that are no fault."""

from dataclasses import replace

import pytest

from pqm.compare.examine import rows, triage
from pqm.compare.options import Options
from pqm.compare.run import compare
from tests.support.conversations import (
    RST,
    SYN,
    WINDOW_SCALE,
    Connection,
    edited,
    header_size,
    pings,
    session,
    too_big,
)
from tests.support.recordings import (
    CLIENT,
    SERVER,
    START,
    assert_agree,
    assert_dropped,
    between,
    datagrams,
    differences,
    finding_kinds,
    in_order,
    left_out,
    path,
    said,
    shifted,
    some,
    talk,
)

LAX = {"alpha": 0.2, "beta": 0.4}  # so that only a finding can make a link faulty


def test_a_blocked_port_on_the_second_link(bench, hosts):
    syns = Connection(*hosts, dport=5432).retry(1, flags=SYN)
    first, second, third = path(in_order(talk(), syns), 3, syns, link=1)
    captures = [first, shifted(second, -300, 1e-4), third]
    result = bench.compare(captures, **LAX)
    assert_dropped(result, 5, ("hop1", "hop2"))
    assert finding_kinds(result) == ["black-hole"]
    assert "5432" in result.reason
    assert "5 SYNs got no answer" in result.reason
    lenient = bench.compare(captures, findings=False, **LAX)
    assert (lenient.status, "black hole" in lenient.reason) == ("ok", True)
    ignored = bench.compare(captures, ignore="tcp port 5432", **LAX)
    assert_agree(ignored)
    assert left_out(ignored, "ignored") == {"hop0": 5, "hop1": 5}


@pytest.mark.parametrize(
    ("client", "server", "status"),
    [
        ("10.1.0.66", SERVER, "faulty"),
        (CLIENT, "10.2.0.66", "faulty"),
        (CLIENT, "10.9.0.9", "inconclusive"),
    ],
)
def test_a_blocked_host_is_lost_if_the_link_leads_to_it(bench, client, server, status):
    syns = Connection(client, server).retry(1, flags=SYN)
    neighbour = datagrams(CLIENT, "10.2.0.3", 9, start=1)
    result = bench.compare(path(in_order(talk(), neighbour, syns), lost=syns))
    assert (result.status, result.links[0].missing) == (status, 5 * (status == "faulty"))
    assert "5 SYNs got no answer" in result.reason


def test_an_empty_far_capture(bench, hosts):
    assert_dropped(bench.compare([Connection(*hosts).retry(0, flags=SYN), []]), 5)
    chatter = datagrams("fe80::1", "ff02::1", 5, gap=0.3)
    assert_dropped(bench.compare([Connection(*hosts).retry(0, flags=SYN), chatter]), 5)
    result = bench.compare([Connection(*hosts).retry(0, flags=SYN), session("10.7.0.1").packets])
    assert (result.status, "5 SYNs got no answer" in result.reason) == ("inconclusive", True)
    result = bench.compare([session(*hosts).packets, []])
    assert result.status == "inconclusive"
    assert "hop1's capture holds no IP packets" in result.reason


@pytest.mark.parametrize("busy", [False, True])
def test_a_path_mtu_black_hole(bench, hosts, busy):
    connection = session(*hosts, count=3)
    large = connection.retry(0.5, size=1440)
    first, second = path(in_order(connection.packets, talk() * busy), lost=large)
    result = bench.compare([shifted(second, 50), first][::-1], **LAX)
    assert_dropped(result, 5)
    assert finding_kinds(result) == ["size"]


@pytest.mark.parametrize("heeded", [True, False])
def test_path_mtu_discovery_is_a_finding_only_if_it_fails(bench, hosts, heeded):
    connection = session(*hosts, count=3)
    large = connection.retry(0.5, 4, size=1440)
    connection.upload(1.3, 20 * heeded, size=1300)
    router = "2001:db8:9::9" if ":" in hosts[0] else "10.9.9.9"
    first, second = path(in_order(talk(), connection.packets), lost=large)
    first = in_order(first, (too_big(p, router, hosts[0], 1400) for p in large))
    result = bench.compare([first, second], **LAX)
    assert finding_kinds(result) == ([] if heeded else ["size"])
    assert f"{router} answered" in said(result)
    assert "MTU 1400" in said(result)


def test_a_ping_that_dies_differs_from_a_capture_that_stops(bench, hosts):
    asked, replies = pings(*hosts, 30, range(15))
    result = bench.compare(path(in_order(asked, replies), lost=asked[15:]))
    assert_dropped(result, 15)
    assert "15 echo requests got no reply" in result.reason
    for answered in (range(30), range(0), range(8)):
        first, second = path(in_order(*pings(*hosts, 30, answered)))
        assert_agree(bench.compare([first, between(second, 0, 7.2)]))


def test_a_connection_that_dies_amid_healthy_traffic(bench):
    connection = session(count=40)
    lost = connection.retry(1.5, size=100)
    result = bench.compare(path(in_order(talk(), connection.packets), lost=lost), **LAX)
    assert_dropped(result, 5)
    assert "died at 1.50 s, and lost the last 5 of its 47 packets" in result.reason


@pytest.mark.parametrize("large", [False, True])
def test_outages_in_reverse_have_their_times(bench, monkeypatch, large):
    if large:
        monkeypatch.setattr(triage, "SMALL", 0)
        monkeypatch.setattr(rows, "BLOCK_ROWS", 64)
        monkeypatch.setattr("pqm.compare.examine.rows._CORE_BLOCKS", 1)
    stream = datagrams(SERVER, CLIENT, 9000, forward=False, gap=0.001)
    lost = {*between(stream, 2.0, 2.2), *between(stream, 6.1, 6.15), *some(stream, 20, False)}
    first, second = path(
        in_order(talk(), stream),
        lost=lost | {p for p in between(talk(), 2.0, 2.2) if not p.forward},
    )
    result = bench.compare([first, shifted(second, 77, 2e-4)], **LAX)
    assert result.links[1].missing == len(lost) + 40
    times = [t - START for f in result.links[1].findings for t in (f.start, f.end)]
    assert times == pytest.approx([2.0, 2.2, 6.1, 6.15], abs=0.003)
    assert sum(result.details[1].timeline.missing) == len(lost) + 40


def test_a_queue_that_overflows_makes_a_burst_and_no_finding(bench):
    stream = datagrams(CLIENT, SERVER, 500, start=1.0041, gap=1e-5, sport=9)
    result = bench.compare(path(in_order(talk(), stream), lost=stream[200:212]), **LAX)
    assert result.status == "ok"
    assert "12 packets in a row were lost in 0.12 ms (a burst), at 1.01 s" in said(result)


def test_random_loss_among_small_flows_is_no_finding(bench):
    base = datagrams(CLIENT, SERVER, 3000, gap=0.001)
    packets = [edited(p, 0, (1024 + n % 1500).to_bytes(2)) for n, p in enumerate(base)]
    result = bench.compare(path(packets, lost=some(packets, 150)), **LAX)
    assert (result.status, result.links[0].missing, said(result)) == ("ok", 150, "")


def test_a_forged_reset(bench, hosts):
    connection = session(*hosts, count=50)
    first, second = path(in_order(talk(), connection.packets))
    reset = connection.segment(1.5, False, RST)
    result = bench.compare([in_order(first, [reset]), second])
    assert differences(result) == {("hop1", "hop0"): ("inject", 0, 1)}
    assert finding_kinds(result) == ["forged-reset"]


def test_forged_resets_that_end_both_captures(bench):
    connection = session(count=50)
    first, second = path(connection.packets)
    resets = [connection.segment(1.5, forward, RST) for forward in (False, True)]
    result = bench.compare([[*first, resets[0]], [*second, resets[1]]])
    assert finding_kinds(result) == ["forged-reset"] * 2
    assert_agree(bench.compare([[*first, resets[0]], second]))


def spoil(p):
    at = header_size(p) + 16
    return replace(p, ip=p.ip[:at] + bytes([p.ip[at] ^ 1]) + p.ip[at + 1 :])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (spoil, "the checksum was right at hop0 and wrong at hop1 in 9 packets"),
        (lambda p: edited(p, 20 + 33, b"!"), "the payload changed at offset 33 in 9 packets"),
        (lambda p: edited(p, 14, b"\0\1"), "the TCP window or urgent pointer changed in 9 packets"),
        (lambda p: edited(p, 4, b"1234"), "the sequence number changed in 9 packets"),
    ],
)
def test_what_was_modified_is_named(bench, hosts, change, words):
    first, second = path(session(*hosts).packets)
    victims = some([p for p in second if len(p.ip) > 100], 9)
    result = bench.compare([first, [change(p) if p in victims else p for p in second]])
    assert differences(result) == {("hop0", "hop1"): ("modify", 9, 9)}
    assert result.reason.endswith(words)


def test_a_stripped_option_is_a_finding(bench, hosts):
    sessions = [session(*hosts, 40000 + n, start=n / 3, count=20).packets for n in range(4)]
    first, second = path(in_order(*sessions))
    second = [
        edited(p, 20, b"\1" * 4) if p.forward and p.ip.endswith(WINDOW_SCALE) else p for p in second
    ]
    result = bench.compare([first, second], **LAX)
    assert differences(result) == {("hop0", "hop1"): ("modify", 4, 4)}
    assert "the window-scale option was removed from 4 SYNs" in result.reason


def test_a_rise_in_delay_has_its_direction_and_times(bench):
    first, second = path(talk(), delay=0.01)
    first = in_order(
        replace(p, time=p.time + 0.08 * (not p.forward and 1 < p.time < 2)) for p in first
    )
    result = bench.compare([first, shifted(second, -500, 1e-4)])
    assert_agree(result)
    assert "hop1 → hop0: delay rose by 80 ms from 1.09 s to 2.01 s" in said(result)
    assert [link.delay.p95_rise_ms for link in result.links] == pytest.approx([0, 80], abs=0.1)
    assert result.links[0].delay.round_trip_ms == pytest.approx(20, abs=0.1)


def test_large_files_are_examined_only_where_something_needs_explaining(bench, monkeypatch):
    monkeypatch.setattr(triage, "SMALL", 0)
    stream = datagrams(CLIENT, SERVER, 2000, gap=0.001)
    cases = ([], False), (some(stream, 40), False), (stream[900:940], True), (stream[900:920], True)
    for lost, examined in cases:
        result = compare(bench.files(path(stream, lost=lost)), Options())
        assert result.links[0].missing == len(lost)
        assert result.details[0].timeline.estimated is not examined
