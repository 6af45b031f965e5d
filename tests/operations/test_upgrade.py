"""A running deployment of the first release, upgraded one program at a time."""

import os
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support import needs

RELEASE = "250aee6"
PROJECT = Path(__file__).resolve().parents[2]
PQM = "import sys; from pqm.cli.main import main; sys.exit(main())"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, check=False, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def build(source, root):
    flags = ["-O1", "-std=gnu11", "-ffp-contract=off", "-fwrapv", "-DPy_LIMITED_API=0x030B0000"]
    includes = [f"-I{root}/pqm/packets/native", f"-I{sysconfig.get_path('include')}"]
    output = ["-shared", "-fPIC", "-o", source.with_suffix(".abi3.so")]
    run(needs.program("gcc"), *flags, *includes, *output, source, "-lm")


@pytest.fixture
def old():
    """The environment in which Python runs the first release."""
    needs.root()
    git = [needs.program("git"), "-c", f"safe.directory={PROJECT}", "-C", PROJECT]
    archive = subprocess.run([*git, "archive", RELEASE], capture_output=True, check=False)
    if archive.returncode:
        needs.absent(f"commit {RELEASE}", "run the tests in a full clone")
    with tempfile.TemporaryDirectory(prefix="pqm-release-") as folder:
        root = Path(folder)
        root.chmod(0o755)  # an agent gives up root
        run("tar", "-x", "-C", root, input=archive.stdout)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda source: build(source, root), root.rglob("_*.c")))
        environment = {"PYTHONPATH": folder, "PYTHONSAFEPATH": "1"}
        where = "import router_agent; print(router_agent.__file__)"
        assert folder.encode() in run(sys.executable, "-c", where, env=os.environ | environment)
        yield environment


def init(lab, description, environment):
    command = [sys.executable, "-c", PQM, "init", description, "--out", lab.out]
    run(*command, env=os.environ | environment)


def upgrade(lab, program):
    try:
        assert program.stop(signal.SIGTERM) == 0, program.log()
    except subprocess.TimeoutExpired:
        # The first release's controller misses a stop that comes together with a broker's packet.
        # It has stored everything by then, and systemd would end it in the same way.
        assert program is lab.controller
        program.stop(signal.SIGKILL)
    program.environment = {}
    with program.saying('"ready"' if program is lab.controller else "ready"):
        program.start()
    lab.assert_resumes()


def lose_packets(lab):
    """Gives the time from the start of the loss to the end of its incident."""
    began, before = time.time(), len(incidents(lab, "closed"))
    lab.drop("b", "udp dport > 10000 numgen random mod 10 == 0")
    for verdict in lab.wait("faulty", 3):
        assert (verdict["link"], verdict["kind"]) == (["b", "c"], "drop"), lab.story()
    assert 0.05 < verdict["missing"] / verdict["sent"] < 0.15 and verdict["flows"], verdict
    lab.stop_dropping("b")
    while len(incidents(lab, "closed")) == before:
        lab.wait()
    return began, time.time()


def incidents(lab, change):
    return [event["incident"] for event in lab.events("incident") if event["change"] == change]


@pytest.mark.timeout(400)  # it compiles a release, and starts programs five times over
def test_an_upgrade_keeps_the_history_and_the_verdicts_and_raises_no_alarm(old, lab):
    description = lab.description()
    init(lab, description, old)
    programs = [lab.controller, *lab.agents.values()]
    for program in programs:
        program.environment = old
    lab.start()
    lab.wait()
    losses = [lose_packets(lab)]
    assert "notice" not in lab.verdicts()[-1]  # a field that came later

    upgrade(lab, lab.controller)
    upgrade(lab, lab.agents["b"])
    losses.append(lose_packets(lab))  # an old source and an old last point, around a new one
    upgrade(lab, lab.agents["a"])
    losses.append(lose_packets(lab))  # a new source, and an old last point
    upgrade(lab, lab.agents["c"])

    init(lab, description, {})
    lab.broker.process.send_signal(signal.SIGHUP)
    for program in programs:
        program.reload()
    lab.assert_resumes()
    lab.wait(count=3)

    logged = lab.verdicts()
    for verdict in (each for each in logged if each["verdict"] == "faulty"):
        assert verdict["link"] == ["b", "c"], lab.story()
        assert any(start < verdict["ended"] < end for start, end in losses), lab.story()
    for change in ("opened", "closed"):
        found = [(each["id"], each["link"], each["kind"]) for each in incidents(lab, change)]
        assert found == [(number, ["b", "c"], "drop") for number in (1, 2, 3)], lab.story()
    assert not lab.events("gap"), lab.story()
    # A new run's first report skips numbers, so it is turned away once.
    assert {event["reason"] for event in lab.events("refused")} <= {"busy"}
    assert "Traceback" not in lab.story()

    stored = [(each.interval, each.status, each.reason) for each in lab.stored()]
    assert stored[: len(logged)] == [(v["interval"], v["verdict"], v["reason"]) for v in logged]
    kept = [(each.id, each.missing) for each in lab.stored_incidents()]
    assert kept == [(each["id"], each["missing"]) for each in incidents(lab, "closed")]
