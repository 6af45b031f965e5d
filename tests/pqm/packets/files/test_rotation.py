"""Rotated sets of files."""

import gzip
from pathlib import Path

import pytest

from pqm.compare.read.inputs import open_points
from pqm.errors import InputError
from pqm.packets.files.reader import CaptureFile
from tests.support import pcapng


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, *seconds):
    packets = b"".join(pcapng.packet(b"frame", second * 10**6) for second in seconds)
    data = pcapng.section() + pcapng.interface() + packets + pcapng.statistics(3)
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    return name


def points(files):
    """The seconds in each point's capture, by its name."""
    with open_points(files) as found:
        return {
            point.name: [int(t) // 10**9 for f in CaptureFile(point.path) for t in f.index["time"]]
            for point in found
        }


def in_turn(names):
    return [write(name, 2 * n + 1, 2 * n + 2) for n, name in enumerate(names.split())]


@pytest.mark.parametrize(
    "names",
    [
        "a.pcap a.pcap2 a.pcap10",
        "a.pcap02 a.pcap00 a.pcap01",
        "a.pcap.gz a.pcap1.gz a.pcap2",
        "a a1 a2",
        "a-2024-01-31_23:59.pcap a-2024-02-01_00:00.pcap a-2024-02-01_00:00.pcap1",
        "a_00001_20240131120000.pcapng a_00002_20240131120100.pcapng a_00003_20240131120200.pcapng",
    ],
)
def test_a_set_is_one_point_in_the_order_of_its_times(names):
    found = points([*sorted(in_turn(names)), write("b.pcap", 1)])
    assert list(found.items()) == [("a", [1, 2, 3, 4, 5, 6]), ("b", [1])]


@pytest.mark.parametrize(
    "names",
    [
        "r1.pcap r2.pcap",
        "10.0.0.1.pcap 10.0.0.2.pcap",
        "r1-20240131.pcap r2-20240201.pcap",
        "x/a.pcap y/a.pcap1",
    ],
)
def test_points_whose_clocks_are_apart_are_no_set(names):
    assert len(points([*in_turn(names), write("b.pcap", 1)])) == 3


def test_files_that_overlap_or_are_all_there_is_are_no_set():
    assert len(points([write("a.pcap1", 1, 9), write("a.pcap2", 2, 10), write("b.pcap", 1)])) == 3
    assert len(points(in_turn("a.pcap a.pcap1"))) == 2


def test_a_set_adds_up_and_may_end_in_a_file_that_was_only_just_opened():
    Path("a.pcap3").touch()
    files = [*in_turn("a.pcap a.pcap1"), write("a.pcap2"), "a.pcap3", write("b.pcap", 1)]
    with open_points(files) as (point, _):
        capture = CaptureFile(point.path)
        assert (sum(map(len, capture)), capture.frames, capture.description.dropped) == (4, 4, 9)
        assert point.path.stat().st_size == sum(Path(file).stat().st_size for file in files[:-1])
        assert "one point" in point.note


def test_a_damaged_file_of_a_set_is_named():
    Path("a.pcap2").write_bytes(bytes(100))
    with pytest.raises(InputError, match=r"in 'a\.pcap2': not a pcap"):
        points([*in_turn("a.pcap a.pcap1"), "a.pcap2", write("b.pcap", 1)])
