import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

from pqm.config.generate.description import load_description
from pqm.config.generate.output import write_folder
from router_agent.doctor import checks
from tests.support.routers import BROKER_HOST
from tests.support.services import make_certificates


def doctor(lab, node):
    command = [sys.executable, "-m", "router_agent", "doctor", lab.config(node)]
    with lab.net[node].entered():
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.stderr == ""
    failures = [line for line in done.stdout.splitlines() if line.startswith("FAIL")]
    assert done.returncode == bool(failures)
    return done.stdout, "\n".join(failures)


def test_a_sound_node_passes_and_each_fault_gets_its_remedy(lab):
    lab.describe(tls=True)
    lab.start()
    said, failures = doctor(lab, "a")
    assert not failures and "holds the same keys" in said and "accepts the login" in said
    assert "of its packets leaving on out" in said
    assert "ok    drop reasons: counted by BPF" in said
    assert "the agent runs" in said and said.endswith("Ready to run.\n")

    make_certificates(lab.folder)
    shutil.copy(lab.folder / "ca.pem", lab.out / "a")
    write_folder(load_description(lab.folder / "lab.toml"), lab.folder / "other")
    shutil.copy(lab.folder / "other" / "a" / "keys", lab.out / "a")
    (lab.out / "a" / "keys").chmod(0o644)
    failures = doctor(lab, "a")[1]
    assert "chmod 600" in failures and "Set broker.ca" in failures
    assert "neighbour b: no answer" in failures

    lab.agents["c"].stop()
    lab.net["b"].ip("link set in down", "link set in name renamed")
    failures = doctor(lab, "b")[1]
    assert "there is no in. Name one of:" in failures and "renamed" in failures
    assert "neighbour c: nothing listens" in failures

    (lab.out / "b" / "keys").unlink()
    assert str(lab.out / "b" / "keys") in doctor(lab, "b")[1]


def test_a_description_that_does_not_fit_the_network_is_found_out(lab):
    def points(arriving):
        middle = {"node": "b", "in": arriving}
        return [{"node": "a", "out": "out"}, middle, {"node": "c", "in": "in"}]

    paths = [
        {"name": "swapped", "points": points("out")},
        {"name": "astray", "points": points("lo"), "marker_to": BROKER_HOST},
        {"name": "wide", "dst": "10.0.0.0/16"},
        {"name": "idle", "dst": "10.9.0.0/16"},
    ]
    lab.describe(more_paths=paths)
    lab.send_steadily()
    sender = lab.udp()[0]
    lab.repeat(lambda _: sender.sendto(b"for b itself", ("10.0.1.2", 9)))

    said = doctor(lab, "b")[0]
    assert "ok    main, interface" in said
    assert "FAIL  swapped, interface: its packets are leaving on out and arriving on in" in said
    assert "note  astray, interface: its packets are arriving on in and leaving on out" in said
    assert "note  wide, interface: some of its packets are for 10.0.1.2" in said
    assert "note  idle, interface: none of its packets" in said

    said = doctor(lab, "a")[0]
    assert "ok    main, marker" in said
    assert f"FAIL  astray, marker: markers for {BROKER_HOST}:7470 do not leave on out" in said

    shutil.copytree(lab.out / "c", lab.out / "b", dirs_exist_ok=True)
    assert "is this machine, but this is the folder of c" in doctor(lab, "b")[1]


@pytest.mark.parametrize(
    ("release", "mark", "words"),
    [
        ("4.9.0-19-amd64", "FAIL", "too old"),
        ("4.19.0", "note", "can hang"),
        ("5.10.0-33-arm64", "ok", "offloaded UDP"),
        ("6.12+deb13", "ok", "Linux 6.12"),
    ],
)
def test_the_kernel_is_judged_by_its_release(release, mark, words, monkeypatch):
    monkeypatch.setattr(os, "uname", lambda: SimpleNamespace(release=release))
    found = checks._outcome(checks._Check("kernel", checks._kernel))
    assert found[0] == mark and words in found[1]
