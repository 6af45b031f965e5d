"""Real routers' traffic and other people's files, with known answers."""

import csv
import json
import subprocess

import pytest

from pqm.compare.options import Options
from pqm.compare.run import compare
from pqm.errors import InputError
from pqm.packets.files.reader import CaptureFile
from tests.support import needs
from tests.support.recordings import assert_agree, differences

CLEAN = ["clean", "clean-fragment", "clean-nat", "clean-offload", "clean-remark"]
FAULTS = {
    "drop": "drop",
    "drop-identical": "drop",
    "drop-offload": "drop",
    "drop-one-flow": "drop",
    "drop-reverse": "drop",
    "duplicate": "inject",
    "modify": "modify",
}


def case(name):
    folder = needs.shared_captures() / "paths" / name
    fault = json.loads((folder / "truth.json").read_text())["fault"]
    return [str(folder / f"hop{hop}.pcap.gz") for hop in range(4)], fault


def public(pattern):
    return sorted(map(str, (needs.shared_captures() / "public").glob(pattern)))


def expected(name, fault):
    if not fault:
        return {}
    return {(fault["from"], fault["to"]): (FAULTS[name], fault["missing"], fault["unexpected"])}


@pytest.mark.parametrize("name", [*CLEAN, *FAULTS])
def test_a_recorded_path_matches_its_routers_counters(name):
    files, fault = case(name)
    result = compare(files, Options(nat=name == "clean-nat"))
    assert differences(result) == expected(name, fault)
    assert result.status == ("faulty" if fault else "ok")
    assert [link.status for link in result.links].count("ok") == 6 - bool(fault)
    assert not result.warnings
    assert not result.one_sided


def test_the_flow_that_was_dropped_comes_first():
    files, fault = case("drop-one-flow")
    (flow,) = compare(files[1:3], Options()).links[0].flows
    assert {name: getattr(flow, name) for name in fault["flow"]} == fault["flow"]
    assert flow.missing == 64


def test_undeclared_masquerading_is_named():
    result = compare(case("clean-nat")[0], Options())
    assert result.status == "inconclusive"
    assert "hop2 and hop3" in result.reason
    assert "--nat" in result.reason


@pytest.mark.parametrize("name", ["clean-offload", "clean-fragment", "drop-offload", "drop"])
def test_skewed_clocks_snap_lengths_and_pcapng_change_nothing(name, tmp_path):
    files, fault = case(name)
    edits = (["-t", "300"], ["-s", "128"], ["-t", "-0.25", "-s", "200"], [])
    edited = [str(tmp_path / f"hop{hop}.pcapng") for hop in range(4)]
    for edit, source, target in zip(edits, files, edited, strict=True):
        subprocess.run([needs.program("editcap", "tshark"), *edit, source, target], check=True)
    assert differences(compare(edited, Options())) == expected(name, fault)


def test_a_lossy_transfer_seen_at_both_ends(tmp_path):
    result = compare(public("pair_*"), Options(save_diff=tmp_path))
    client, server = "pair_tcploss_client", "pair_tcploss_server"
    assert differences(result) == {
        (client, server): ("drop", 26, 0),
        (server, client): ("drop", 11, 0),
    }
    assert [file.frames for file in result.saved] == [17, 11]


def test_staggered_windows_lose_nothing():
    assert_agree(compare(public("overlap_*"), Options()))


def test_unrelated_files_are_inconclusive():
    for files in (public("mixed_*"), [case("clean")[0][0], case("drop")[0][1]]):
        result = compare(files, Options())
        assert result.status == "inconclusive"
        assert "in common" in result.reason


def test_each_public_file_gives_its_counts_and_agrees_with_itself():
    (manifest,) = public("MANIFEST.tsv")
    with open(manifest) as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    for row in rows:
        (file,) = public(row["file"])
        if row["ip_packets"] == "0":
            assert sum(map(len, CaptureFile(file))) == int(row["frames"])
            with pytest.raises(InputError, match=r"no IP packets.*Netlink"):
                compare([file, file], Options())
            continue
        result = compare([file, file], Options())
        counts = {(point.frames, point.ip_frames) for point in result.points}
        assert counts == {(int(row["frames"]), int(row["ip_packets"]))}, file
        assert (result.status, differences(result)) == ("ok", {}), (file, result.reason)
