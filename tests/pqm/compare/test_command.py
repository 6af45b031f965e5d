"""`pqm compare` as scripts and operators meet it."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path
from threading import Thread

import pytest

from pqm.cli.main import main
from pqm.compare.output.progress import ProgressLine
from pqm.compare.read.inputs import name_points
from tests.support.recordings import (
    CLIENT,
    SERVER,
    between,
    datagrams,
    echoes,
    in_order,
    path,
    some,
    talk,
)


@pytest.fixture
def lossy(bench):
    victim = datagrams(CLIENT, SERVER, 20, start=1, sport=6000)
    return bench.files(path(in_order(talk(), victim), 3, victim))


def test_the_json_that_scripts_rely_on(lossy, capsys):
    assert main(["compare", "--json", *lossy]) == 1
    output = capsys.readouterr()
    result = json.loads(output.out)
    assert (result["verdict"], output.err) == ("faulty", "")
    assert (
        result["points"][1].items() >= {"name": "hop1", "frames": 1600, "ip_frames": 1600}.items()
    )
    names = ("from", "to", "status", "kind", "sent", "missing", "unexpected")
    assert [tuple(link[name] for name in names) for link in result["links"]] == [
        ("hop0", "hop1", "faulty", "drop", 820, 20, 0),
        ("hop1", "hop2", "ok", None, 800, 0, 0),
        ("hop2", "hop1", "ok", None, 800, 0, 0),
        ("hop1", "hop0", "ok", None, 800, 0, 0),
    ]
    flow = {"src": CLIENT, "sport": 6000, "dst": SERVER, "dport": 7, "proto": 17, "missing": 20}
    assert result["links"][0]["flows"][0].items() >= flow.items()
    assert result["links"][1]["flows"] == []
    main(["compare", "--json", *lossy])
    assert capsys.readouterr().out == output.out


def test_the_text_ends_in_one_plain_sentence(lossy, capsys):
    assert main(["compare", *lossy]) == 1
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[1].startswith("hop0 → hop1 FAULTY (drop) 820 20 0")
    assert "20 of 20 UDP 10.1.0.1:6000 → 10.2.0.2:7" in lines
    assert lines[-1] == "FAULTY: hop0 → hop1 dropped 20 of 820 packets (2.4%)"


def test_the_text_tells_what_was_left_out(bench, capsys):
    first, second = path(talk(), delay=0)
    first = in_order(first, echoes(CLIENT, "10.1.0.53", 30, start=1))
    assert main(["compare", *bench.files([first, between(second, 0, 3)])]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Outside the time that both ends captured 400 at hop0" in text
    assert "30 10.1.0.1 → 10.1.0.53 at hop0, not hop1 answered" in text


def test_inconclusive_is_status_3_and_warnings_go_to_standard_error(bench, capsys):
    files = bench.files(path(talk(), 3, some(talk(), 2)))
    assert main(["compare", "--json", "--alpha=.1%", "--beta=.002", *files[1:], files[0]]) == 3
    output = capsys.readouterr()
    assert json.loads(output.out)["verdict"] == "inconclusive"
    assert "wrong order" in output.err


@pytest.mark.parametrize("shares", [("2%", "9%"), ("0.02", "0.09"), (" 2 %", "9e-2")])
def test_shares_read_in_either_form(lossy, shares):
    assert main(["compare", "--alpha", shares[0], "--beta", shares[1], *lossy]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["A"], "give 2 to 32 captures"),
        (["A", "absent.pcap"], "absent.pcap: No such file"),
        (["A", "."], ".: Is a directory"),
        (["A", __file__], "test_command.py: not a pcap or pcapng capture"),
        (["--alpha", "2%", "A", "A"], "0 < alpha < beta"),
        (["--beta", "5", "A", "A"], "--beta: 5 is ambiguous"),
        (["--src", "10.1.0.0/40", "A", "A"], "--src: '10.1.0.0/40' is not a prefix"),
    ],
)
def test_wrong_usage_is_status_2_with_the_cause(lossy, capsys, arguments, message):
    assert main(["compare", *(lossy[0] if word == "A" else word for word in arguments)]) == 2
    output = capsys.readouterr()
    assert not output.out
    assert message in output.err


def test_pipes_and_standard_input(lossy, tmp_path):
    os.mkfifo(pipe := tmp_path / "far.pcap")
    Thread(target=pipe.write_bytes, args=[Path(lossy[1]).read_bytes()], daemon=True).start()
    command = [Path(sys.executable).with_name("pqm"), "compare", "-", pipe]
    result = subprocess.run(command, input=Path(lossy[0]).read_bytes(), capture_output=True)
    assert (result.returncode, result.stderr) == (1, b"")
    assert "stdin → far dropped 20 of 820" in result.stdout.decode()


@pytest.mark.parametrize(
    ("files", "names"),
    [
        (["x/hop0.pcap.gz", "10.0.0.1.PCAPNG", "r1.eth0", "a.dump"], "hop0 10.0.0.1 r1.eth0 a"),
        (["near/eth0.pcap", "far/eth0.pcap", "eth1.pcap"], "near/eth0 far/eth0 eth1"),
        (["a.pcap", "a.pcapng", "a-2.pcap", "a.pcap"], "a a-3 a-2 a-4"),
        (["\033[2J.pcap", "caf\udce9.pcap", ".pcap"], r"\x1b[2J caf\udce9 .pcap"),
    ],
)
def test_points_get_distinct_and_harmless_names(files, names):
    assert name_points(files) == names.split()


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_long_run_shows_progress(terminal):
    out = io.StringIO()
    out.isatty = lambda: terminal
    with ProgressLine(out) as progress:
        progress.show("Reading", 0.1)
        assert not out.getvalue()
        for _ in range(20):
            progress.show("Comparing", 0.5)
    assert "50%" in out.getvalue()
    assert out.getvalue().endswith("\r\033[K" if terminal else "\n")
