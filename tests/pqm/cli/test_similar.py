import gzip
import json
import math
import struct

import numpy as np
import pytest

from pqm.cli import similar
from pqm.cli.main import main
from tests.support import needs


def capture(path, ports, repeats=4, link=101):
    """Raw IP: one UDP flow for each port."""
    addresses = bytes([192, 0, 2, 1, 198, 51, 100, 2])
    records = [
        struct.pack("<IIII", 1, 0, 28, 28)
        + struct.pack("!BBHIBBH8sHHHH", 0x45, 0, 28, 0, 64, 17, 0, addresses, port, 9, 8, 0)
        for port in ports
    ]
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link)
    data = header + b"".join(records) * repeats
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return str(path)


def result(capsys, *files):
    assert main(["similar", "--json", *map(str, files)]) == 0
    out, err = capsys.readouterr()
    return json.loads(out), err


def test_the_matrices_estimate_the_true_overlap(tmp_path, capsys):
    found, warnings = result(
        capsys,
        capture(tmp_path / "a.pcap", range(1000, 1300)),
        capture(tmp_path / "b.pcap.gz", range(1100, 1400)),
        capture(tmp_path / "c.pcap", range(2000, 2300)),
        capture(tmp_path / "long.pcap", range(1000, 1300), repeats=16),
    )
    assert not warnings
    assert found["captures"][1] == {"name": "b", "frames": 1200, "ip_frames": 1200}
    for measure, longer in (
        ("same_flows", math.log(5) / math.log(17)),
        ("same_bytes", 0.25),
        ("same_shares", 1),
    ):
        matrix = np.array(found[measure])
        assert matrix[0] == pytest.approx([1, 0.5, 0, longer], abs=0.08)
        assert (matrix == matrix.T).all()
        assert (matrix.diagonal() == 1).all()


def test_the_table_has_a_numbered_row_for_each_capture(tmp_path, capsys):
    files = [capture(tmp_path / name, [1000]) for name in ("monday.pcap", "\x1b[2J.pcap")]
    assert main(["similar", *files]) == 0
    assert capsys.readouterr().out.splitlines()[1:4] == [
        "              1     2",
        "1 monday   1.00  1.00",
        "2 \\x1b[2J  1.00  1.00",
    ]


def test_a_cut_file_and_too_many_flows_draw_warnings(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(similar, "_MOST_FLOWS", 100)
    cut = tmp_path / "cut.pcap"
    capture(cut, range(1000, 1010))
    cut.write_bytes(cut.read_bytes()[:-5])
    found, warnings = result(capsys, cut, capture(tmp_path / "wide.pcap", range(1000, 1300)))
    assert found["captures"][0]["frames"] == 39
    assert "cut.pcap: the last record is cut short" in warnings
    assert "wide.pcap: it has over 100 flows" in warnings


def test_unusable_input_names_the_file(tmp_path, capsys):
    good = capture(tmp_path / "good.pcap", [1000])
    for files, cause in (
        ([good], "at least two"),
        ([good, str(tmp_path / "absent.pcap")], "absent.pcap: No such file"),
        ([good, capture(tmp_path / "empty.pcap", [])], "empty.pcap: it holds no packets"),
        ([good, capture(tmp_path / "usb.pcap", [1], link=220)], "usb.pcap: no IP packets"),
    ):
        assert main(["similar", *files]) == 2
        out, err = capsys.readouterr()
        assert not out
        assert cause in err


def test_offloaded_frames_weigh_as_their_segments_do(capsys):
    folder = needs.shared_captures() / "paths" / "clean-offload"
    found, _ = result(capsys, folder / "hop0.pcap.gz", folder / "hop1.pcap.gz")
    assert min(found["same_flows"][0][1], found["same_bytes"][0][1]) > 0.97


def test_bcws_estimates_same_flows_and_groups_the_captures_that_are_alike(tmp_path, capsys):
    starts = {"mon": 1000, "web": 3000, "wed": 1140, "odd": 5000, "tue": 1070, "www": 3000}
    files = [capture(tmp_path / f"{name}.pcap", range(n, n + 300)) for name, n in starts.items()]
    found, _ = result(capsys, "--method", "bcws", *files)
    assert found["same_flows"][0] == pytest.approx([1, 0, 160 / 440, 0, 230 / 370, 0], abs=0.08)
    assert found["same_flows"] != result(capsys, *files)[0]["same_flows"]
    assert found["groups"] == [["mon", "wed", "tue"], ["web", "www"], ["odd"]]

    assert main(["similar", "--method", "bcws", "--alike", "0.9", *files]) == 0
    assert capsys.readouterr().out.endswith(
        "Group 1: web, www\nLike no other: mon, wed, odd, tue\n"
    )
    for wrong in ["--alike", "0.5"], ["--method", "bcws", "--alike", "nan"]:
        assert main(["similar", *wrong, *files]) == 2
        assert "--alike" in capsys.readouterr().err
