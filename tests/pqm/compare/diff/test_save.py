"""--save-diff writes exactly the frames that differ."""

import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6
from scapy.utils import RawPcapNgReader

from pqm.compare.options import Options
from pqm.compare.run import compare
from pqm.errors import InputError
from tests.support import needs
from tests.support.recordings import (
    CLIENT,
    CLIENT6,
    SERVER,
    SERVER6,
    START,
    between,
    datagrams,
    frame,
    in_order,
    packet,
    path,
    seen_at,
    some,
    talk,
    transfer,
)


def saved(folder):
    def frames(file):
        with RawPcapNgReader(str(file)) as reader:
            return [data for data, _ in reader]

    return {file.stem: frames(file) for file in folder.iterdir()}


def tshark(file, field):
    command = [needs.program("tshark"), "-r", file, "-Tfields", "-e", field]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()


def test_the_missing_and_unexpected_frames_of_each_link(bench, tmp_path):
    inner = between(talk(), 1, 3)
    lost, replies = some(inner, 12), some(inner, 9, False)
    first, second, third = path(talk(), 3, [*lost, *replies])
    extra = datagrams(CLIENT, SERVER, 7, start=2, sport=666)
    captures = [first, between(second, 0.5, 9), in_order(third, extra)]
    result = bench.compare(captures, save_diff=tmp_path / "new" / "diff")
    assert saved(tmp_path / "new" / "diff") == {
        "hop0-to-hop1-missing": list(map(frame, seen_at(lost, 0, 2))),
        "hop1-to-hop0-missing": list(map(frame, seen_at(replies, 1, 2))),
        "hop1-to-hop2-unexpected": list(map(frame, extra)),
    }
    assert sorted(file.frames for file in result.saved) == [7, 9, 12]


def test_among_identical_packets_timing_picks_the_lost_ones(bench, tmp_path):
    one = datagrams(CLIENT, SERVER, 1, sport=9)[0]
    stream = [replace(one, time=n / 100) for n in range(400)]
    lost = in_order(some(stream, 25))
    (file,) = bench.compare(path([*talk(), *stream], lost=lost), save_diff=tmp_path / "d").saved
    times = [float(time) - START for time in tshark(file.path, "frame.time_epoch")]
    assert times == pytest.approx([p.time for p in lost], abs=1e-5)


def test_an_offloaded_frame_is_written_once_and_says_how_much_of_it_is_meant(bench, tmp_path):
    frames, wire = (
        [p for p in each if p.forward or p.time < 0.01] for each in transfer([2, 10, 2])
    )
    lost = between([p for p in wire if p.forward], 0.02, 0.021)[3:6]
    captures = [seen_at(frames, 0, 1), path(wire, lost=lost)[1]]
    (file,) = bench.compare(captures, save_diff=tmp_path / "d").saved
    assert tshark(file.path, "frame.comment") == ["3 of this frame's 10 wire segments"]


def test_a_lost_datagram_is_written_with_all_its_fragments(bench, tmp_path):
    def pieces(n):
        body = UDP() / (b"%4d" % n * 800)
        if n % 2:
            return fragment(IP(src=CLIENT, dst=SERVER, id=n) / body, 1200)
        return fragment6(IPv6(src=CLIENT6, dst=SERVER6) / IPv6ExtHdrFragment(id=n) / body, 1280)

    groups = [
        [packet(n / 100 + k * 0.015, piece) for k, piece in enumerate(pieces(n))] for n in range(20)
    ]
    lost = in_order(*groups[8:12])
    bench.compare(path(in_order(*groups), lost=lost), save_diff=tmp_path / "d")
    assert sorted(saved(tmp_path / "d")["hop0-to-hop1-missing"]) == sorted(map(frame, lost))


def test_an_earlier_runs_files_go_and_no_others(bench, tmp_path):
    bench.compare(path(talk(), lost=some(talk(), 9)), save_diff=tmp_path / "d")
    (tmp_path / "d" / "notes.txt").touch()
    assert not bench.compare(path(talk()), save_diff=tmp_path / "d").saved
    assert [file.name for file in (tmp_path / "d").iterdir()] == ["notes.txt"]


def test_no_input_is_overwritten(bench, tmp_path):
    files = bench.files(path(talk()))
    Path(tmp_path / "hop0-to-hop1-missing.pcapng").symlink_to(files[0])
    with pytest.raises(InputError, match="would overwrite"):
        compare(files, Options(save_diff=tmp_path))
    with pytest.raises(InputError, match="not a folder"):
        compare(files, Options(save_diff=Path(files[0])))
