"""Captures start and stop when they like, by clocks that disagree. None of that is loss."""

import random
import struct
from dataclasses import replace

import pytest
from scapy.layers.inet import IP, UDP

from pqm.compare.options import Options
from pqm.compare.read import scan
from pqm.compare.run import compare
from tests.support.recordings import (
    CLIENT,
    SERVER,
    assert_agree,
    assert_dropped,
    between,
    datagrams,
    differences,
    echoes,
    in_order,
    left_out,
    packet,
    path,
    seen_at,
    shifted,
    some,
    talk,
)


def chatter(*times):
    return [packet(t, IP(src="10.9.9.9", dst="224.0.0.5") / UDP() / str(t)) for t in times]


@pytest.mark.parametrize("seed", range(16))
def test_staggered_captures_with_packets_in_flight(bench, monkeypatch, seed):
    if seed % 2:  # as if the files were far larger than what a scan keeps
        monkeypatch.setattr(scan, "MAX_SAMPLES", 512)
        monkeypatch.setattr(scan, "EDGE_PACKETS", 256)
    dice = random.Random(seed)
    jitter = dice.choice([0, 0.001, 0.03])
    captures = []
    for seen in path(talk(), 3, routed=seed % 3 > 0, delay=dice.choice([0.04, 0.15])):
        seen = in_order(replace(p, time=p.time + dice.uniform(0, jitter)) for p in seen)
        seen = between(seen, dice.uniform(0, 1.5), dice.uniform(2.5, 4.5))
        captures.append(shifted(seen, dice.uniform(-600, 600), dice.uniform(-2e-4, 2e-4)))
    result = bench.compare(captures)
    assert_agree(result)
    assert min(link.sent for link in result.links) > 150
    assert left_out(result, "outside-span")


def test_loss_inside_the_overlap_counts_and_the_rest_is_reported(bench):
    lost = some(between(talk(), 1.1, 2.9), 15)
    first, second = path(talk(), lost=lost, delay=0)
    result = bench.compare([between(first, 0, 3), shifted(between(second, 1, 9), 240)])
    assert_dropped(result, 15)
    assert result.links[0].sent == 400
    assert left_out(result, "outside-span") == {"hop0": 400, "hop1": 400}


def test_packets_that_were_overtaken_as_a_capture_began(bench):
    packets = datagrams(CLIENT, SERVER, 400, gap=0.001)
    delays = [0.0 if number == 100 else 0.02 for number in range(400)]
    arrived = in_order(replace(p, time=p.time + d) for p, d in zip(packets, delays, strict=True))
    assert_agree(bench.compare([packets[100:], seen_at(arrived, 1, 1, delay=0)]), sent=[300, 0])


@pytest.mark.parametrize("seed", range(4))
def test_captures_of_headers_alone_where_most_packets_look_alike(bench, seed):
    dice = random.Random(seed)
    flows = (echoes(CLIENT, SERVER, 150, n / 997, 0.02, sport=n) for n in range(6))
    unique = (datagrams(CLIENT, SERVER, 1, start=n / 20, size=50 + n)[0] for n in range(60))
    captures = [
        shifted(between(seen, dice.uniform(0, 1), dice.uniform(2, 3)), dice.uniform(-99, 99))
        for seen in path(in_order(*flows, unique))
    ]
    assert_agree(bench.compare(captures, snaps=[54, None]))


def test_a_stream_of_identical_packets_over_staggered_windows(bench):
    one = datagrams(CLIENT, SERVER, 1, sport=9)[0]
    stream = [replace(one, time=n / 500) for n in range(2000)]
    first, second = path(in_order(talk(), stream))
    assert_agree(bench.compare([between(first, 0, 3.1), shifted(between(second, 0.7, 9), -50)]))
    first, second = path(stream)
    assert_agree(bench.compare([between(first, 0, 3.1), between(second, 0.7, 9)]))


@pytest.mark.parametrize("part", [slice(40), slice(-40, None), slice(150, None)])
def test_losing_the_first_or_last_packets_is_loss_where_the_capture_ran(bench, part):
    packets = datagrams(CLIENT, SERVER, 400)
    first, second = path(packets, lost=packets[part])
    assert_dropped(bench.compare([first, in_order(second, chatter(-1, 5))]), len(packets[part]))


def test_replies_show_that_the_capture_ran(bench):
    lost = [p for p in talk() if p.forward and p.time > 2]
    result = bench.compare(path(talk(), lost=lost))
    assert result.links[0].kind == "drop"
    assert result.links[0].missing == pytest.approx(len(lost), rel=0.05)


@pytest.mark.parametrize("outage", [(2, 9), (0, 2)])
def test_silence_in_both_directions_is_not_taken_for_a_short_capture(bench, outage):
    down = between(talk(), *outage)
    packets = [p for p in talk() if p.forward or p not in down]
    result = bench.compare(path(packets, lost=down))
    assert result.status == "inconclusive"
    assert "got no replies" in result.reason


def test_captures_that_never_overlap(bench):
    first, second = path(talk())
    result = bench.compare([between(first, 0, 1), between(second, 3, 9)])
    assert result.status == "inconclusive"
    assert "one ended 0:00:02 before the other began" in result.reason
    assert differences(result) == {}


def test_a_clock_that_steps_forward(bench):
    first, second = path(talk(), lost=some(between(talk(), 1, 3), 15))
    second = [*between(second, 0.5, 2), *shifted(between(second, 2, 3.5), 100)]
    assert_dropped(bench.compare([first, second]), 15)


def test_a_file_merged_out_of_order_is_never_blamed_for_its_overlap(bench):
    first, second = path(talk())
    assert_agree(bench.compare([first, [*between(second, 2, 9), *between(second, 0, 2)]]))
    result = bench.compare([first, [*between(second, 2, 3), *between(second, 0, 2)]])
    assert result.status == "inconclusive"
    assert "reordercap" in result.reason


def test_files_without_timestamps(bench):
    first, second = path(talk(), lost=some(between(talk(), 1, 3), 15))
    result = bench.compare([first, [replace(p, time=0) for p in between(second, 0.5, 3.5)]])
    assert_dropped(result, 15)
    assert "no timestamps" in result.notes[0]


def test_a_file_that_grows_between_the_passes(bench, monkeypatch):
    first, second = path(talk())
    files = bench.files([first, between(second, 0, 2)])
    scan_files = scan.scan_files

    def scan_then_grow(*arguments):
        scans = scan_files(*arguments)
        bench.files([first, second])
        return scans

    monkeypatch.setattr("pqm.compare.captures.scan_files", scan_then_grow)
    assert_agree(compare(files, Options()))


def test_a_last_record_cut_short_is_a_warning(bench):
    files = bench.files(path(talk()))
    with open(files[1], "ab") as file:
        file.write(struct.pack("<4I", 0, 0, 100, 100) + bytes(30))
    result = compare(files, Options())
    assert_agree(result, sent=[800, 800])
    assert result.warnings == (
        f"{files[1]}: the last record is cut short; kept 1,600 whole frames",
    )
