"""`pqm-sim run`, as a user runs it."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from sim.cli import main
from tests.support.services import wait_for
from tests.support.simulator import (
    EXAMPLES,
    OK,
    PQM_SIM,
    answers,
    blames,
    need,
    pqm_sim,
    reasons,
)

FIVE = ("--hops", 5, "--intervals", 4, "--seed", 1)


def test_loss_on_linux_routers_is_named_in_every_interval():
    need("mininet")
    verdicts = pqm_sim("run", "--backend", "mininet", *FIVE, "--fault", "drop@hop2:3%")["intervals"]
    assert answers(verdicts) == blames("hop2", "hop3", "drop"), reasons(verdicts)
    first = verdicts[0]["interval"]
    assert [verdict["interval"] for verdict in verdicts] == list(range(first, first + 4))
    others = [link for v in verdicts for link in v["links"] if link["from"] != "hop2"]
    assert {link["status"] for link in others} == {"ok"}


def test_healthy_linux_routers_are_ok_throughout():
    need("mininet")
    verdicts = pqm_sim("run", "--backend", "mininet", *FIVE)["intervals"]
    assert len(verdicts) == 4
    assert answers(verdicts) == OK, reasons(verdicts)
    assert all(verdict["points"][-1]["packets"] > 500 for verdict in verdicts)


def test_a_capture_crosses_the_first_and_last_links_with_a_fault_on_each():
    faults = ("--fault", "drop@hop0:4%", "--fault", "inject@hop2:4%")
    pcap = EXAMPLES / "captures" / "client.pcap"
    verdicts = pqm_sim("run", "--hops", 4, "--intervals", 2, "--pcap", pcap, *faults)["intervals"]
    assert answers(verdicts) == blames("hop0", "hop1", "drop"), reasons(verdicts)
    for verdict in verdicts:
        assert [link["kind"] for link in verdict["links"]] == ["drop", None, "inject"]
    assert any(flow["sport"] == 16384 for verdict in verdicts for flow in verdict["flows"])


@pytest.mark.parametrize(
    ("backend", "sent", "status"),
    [
        ("local", signal.SIGINT, 130),
        ("mininet", signal.SIGTERM, 143),
        ("mininet", signal.SIGKILL, -9),
    ],
)
def test_nothing_outlives_the_simulator(backend, sent, status, tmp_path_factory):
    need(backend)
    scratch = tmp_path_factory.mktemp("s")
    command = [*PQM_SIM, "run", "--backend", backend, "--hops", "2", "--intervals", "100"]
    with subprocess.Popen(
        command,
        env={**os.environ, "TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as simulator:
        try:
            wait_for(lambda: list(scratch.glob("*/agent-on-hop0.log")), "the last agent")
            assert len(processes_using(scratch)) >= 5
        finally:
            simulator.send_signal(sent)
        assert "Traceback" not in simulator.stderr.read()
    assert simulator.returncode == status
    wait_for(lambda: not processes_using(scratch), "every child to end")
    assert not list(scratch.iterdir())


def processes_using(scratch):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if f"TMPDIR={scratch}\0".encode() in (process / "environ").read_bytes():
                found.append(process.name)
        except OSError:
            continue
    return found


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--fault drop", "KIND@NODE[:RATE]"),
        ("--fault dorp@hop1", "did you mean drop?"),
        ("--fault drop@hop9", "no node 'hop9'; choose from hop0"),
        ("--fault drop@hop1:3", "such as 3% or 0.03"),
        ("--fault drop@hop1:nan", "such as 3% or 0.03"),
        ("--fault delay@hop1:5%", "such as 150ms"),
        ("--fault delay@hop1:150", "a time of up to 10 s"),
        ("--fault drop-large@hop1:5%", "from 256 to 65,535 bytes"),
        ("--fault drop@hop4", "use drop@hop3"),
        ("--fault lie@hop0", "the source, which is trusted"),
        ("--hops 1", "--hops must be from 2"),
        ("--intervals 0", "--intervals must be from 1"),
        ("--rate 0", "the rate must be from 1"),
        ("--pcap absent.pcap", "absent.pcap: No such file"),
        (f"--pcap {__file__}", "test_run.py"),
        ("--pcap any.pcap --backend mininet", "never sent to an interface"),
        ("--pcap any.pcap --fault drop-flow@hop1", "cannot use a pcap"),
    ],
)
def test_wrong_usage_is_explained(arguments, message, capsys, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    assert main(["run", *arguments.split(" ", 1 if __file__ in arguments else -1)]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out
