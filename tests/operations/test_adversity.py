"""A clock step, a full disk, a lossy link, an overrun ring and a stalled process."""

import errno
import signal
import time
from pathlib import Path

import pytest

from tests.support import needs
from tests.support.services import wait_for


def test_a_clock_step_costs_no_interval_and_repeats_no_number(lab):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if library is None:
        needs.absent("libfaketime", "sudo apt-get install faketime")
    clock = lab.folder / "clock"

    def step(offset):
        (lab.folder / "next").write_text(offset)
        (lab.folder / "next").replace(clock)

    def later_verdicts(count):
        before = len(lab.verdicts())
        wait_for(lambda: len(lab.verdicts()) >= before + count, lab.story)
        return lab.verdicts()[before:]

    step("+0")
    for node in ("a", "b"):
        lab.agents[node].environment = {
            "LD_PRELOAD": str(library),
            "FAKETIME_TIMESTAMP_FILE": str(clock),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",
        }
    lab.describe(user="root")  # who alone can read that file
    lab.start()
    lab.wait()
    for offset, seconds in (("+1h", 3600), ("-1h", -3600)):
        step(offset)
        wait_for(lambda s=seconds: abs(lab.verdicts()[-1]["ended"] - time.time() - s) < 60, offset)
        assert "ok" in [verdict["verdict"] for verdict in later_verdicts(3)], lab.story()
    assert lab.verdicts()[-1]["interval"] - lab.verdicts()[0]["interval"] < 100
    lab.agents["a"].stop()
    with lab.agents["a"].saying("ready"):
        lab.agents["a"].start()
    assert "ok" in [verdict["verdict"] for verdict in later_verdicts(3)], lab.story()
    numbers = [verdict["interval"] for verdict in lab.verdicts()]
    assert numbers == sorted(numbers)
    lab.assert_no_alarm()


def test_a_full_disk_loses_no_report(lab):
    source, disk = lab.agents["a"], lab.folder / "disk"
    disk.mkdir()
    mount = 'mount -t tmpfs -o size=2m tmpfs "$0" && exec "$@"'
    source.wrapper = [needs.program("unshare", "util-linux"), "--mount", "sh", "-c", mount, disk]
    lab.describe(nodes={"a": {"state_dir": str(disk)}})
    lab.start()
    lab.wait()
    filler = Path(f"/proc/{source.process.pid}/root{disk}/filler")

    def fill():
        with pytest.raises(OSError) as caught, filler.open("ab") as file:
            file.write(bytes(3 << 20))
        assert caught.value.errno == errno.ENOSPC
        return "reports wait in memory" in source.log()

    wait_for(fill, lab.story)
    lab.wait()
    lab.broker.kill()
    wait_for(lambda: source.metric("spool_in_memory") >= 2, lab.story)
    filler.unlink()
    wait_for(lambda: source.metric("spool_in_memory") == 0, lab.story)
    with lab.net["a"].entered():
        lab.broker.start()
    lab.assert_resumes()
    numbers = [verdict["interval"] for verdict in lab.verdicts()]
    assert numbers == list(range(numbers[0], numbers[-1] + 1))
    lab.assert_no_alarm()


def test_a_link_that_loses_a_twentieth_of_everything_is_still_measured(lab):
    lab.describe()
    for node, way in (("b", "out"), ("c", "in")):
        lab.drop(node, f'oifname "{way}" numgen random mod 100 < 5', hook="postrouting")
    lab.start()
    lab.wait("faulty")
    verdicts = lab.wait("faulty", count=6)
    assert verdicts[-1]["interval"] - verdicts[0]["interval"] == 5, lab.story()
    assert {(tuple(each["link"]), each["kind"]) for each in verdicts} == {(("b", "c"), "drop")}
    missing, sent = (sum(each[name] for each in verdicts) for name in ("missing", "sent"))
    assert missing / sent == pytest.approx(0.05, abs=5 * (0.05 / sent) ** 0.5 + 0.005)


def test_an_overrun_is_inconclusive_with_the_count_and_what_to_tune(lab):
    lab.describe(nodes={"b": {"ring": "8 MiB"}}, hop_timeout=5)
    lab.start()
    lab.wait()
    middle, (sender, sink), since = lab.agents["b"], lab.udp(), time.time()
    middle.process.send_signal(signal.SIGSTOP)
    for _ in range(10_000):
        sender.sendto(bytes(1400), sink)
    middle.process.send_signal(signal.SIGCONT)
    middle.says("raise `ring`")
    lab.wait(count=2)
    dropped = int(middle.metric("ring_drops_total"))
    assert dropped > 3000
    spoilt = [each for each in lab.verdicts(after=since) if each["points"][1]["state"] == "overrun"]
    assert {each["verdict"] for each in spoilt} == {"inconclusive"}, lab.story()
    assert any(f"{dropped:,}" in each["reason"] and "ring" in each["reason"] for each in spoilt)
    lab.assert_no_alarm()


def test_a_hop_that_was_stalled_past_its_deadline_does_not_blame_the_next(lab):
    lab.describe(hop_timeout=0.8)
    lab.start()
    lab.wait()
    middle, last = lab.agents["b"], lab.agents["c"]
    middle.process.send_signal(signal.SIGSTOP)
    before = last.metric("intervals_total")
    wait_for(lambda: last.metric("intervals_total") >= before + 3, lab.story)
    middle.process.send_signal(signal.SIGCONT)
    lab.assert_resumes()
    assert middle.metric("onion_timeouts_total") == 0, lab.story()
    lab.assert_no_alarm()


def test_a_last_point_that_was_stalled_past_its_deadline_says_so(lab):
    lab.describe(hop_timeout=0.8)
    lab.start()
    lab.wait()
    middle, last = lab.agents["b"], lab.agents["c"]
    with lab.controller.saying("c started, stalled or lost its interface"):
        last.process.send_signal(signal.SIGSTOP)
        before = middle.metric("onion_timeouts_total")
        wait_for(lambda: middle.metric("onion_timeouts_total") >= before + 2, lab.story)
        last.process.send_signal(signal.SIGCONT)
    lab.assert_no_alarm()
