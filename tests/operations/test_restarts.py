"""kill -9 of each program, and interfaces that go and come back."""

import select
import socket
import time

from tests.support.routers import ADDRESSES
from tests.support.services import wait_for


def states(verdicts, node):
    return {p["state"] for verdict in verdicts for p in verdict["points"] if p["name"] == node}


def await_traffic(lab):
    """The kernel takes up to a second to use a link again."""
    with lab.net["c"].socket(socket.AF_INET, socket.SOCK_DGRAM) as sink:
        sink.bind((ADDRESSES[4]["c"], 0))
        sender, _ = lab.udp()

        def arrives():
            sender.sendto(b"hello", sink.getsockname())
            return select.select([sink], [], [], 0)[0]

        wait_for(arrives, "traffic")


def test_any_agent_may_be_killed(lab):
    lab.describe()
    lab.start()
    lab.wait()
    for node in ("b", "c", "a"):
        killed = time.time()
        lab.agents[node].stop()
        with lab.agents[node].saying("ready"):
            lab.agents[node].start()
        lab.assert_resumes()
        assert node == "a" or "restarted" in states(lab.verdicts(after=killed), node)
    numbers = [verdict["interval"] for verdict in lab.verdicts()]
    assert numbers == sorted(numbers)
    assert len({verdict["run"] for verdict in lab.verdicts()}) == 2
    lab.assert_no_alarm()


def test_reports_wait_on_disk_for_the_controller_and_the_broker(lab):
    source = lab.agents["a"]

    def await_backlog():
        wait_for(lambda: source.metric("spool_reports") >= 3, lab.story)

    lab.describe()
    lab.start()
    lab.wait()
    lab.controller.stop()
    await_backlog()
    with lab.controller.saying('"ready"'):
        lab.controller.start()
    lab.assert_resumes()

    lab.broker.kill()
    await_backlog()
    assert source.metric("broker_connected") == 0
    source.stop()
    spooled = {int(file.name[:16], 16) for file in lab.out.glob("a/state/agent/*.report")}
    source.start()
    with lab.net["a"].entered():
        lab.broker.start()
    source.says("ready", 2)
    lab.assert_resumes()

    stored = lab.stored()
    assert len(spooled) >= 3 and spooled <= {verdict.interval for verdict in stored}
    for run in {verdict.run for verdict in stored}:
        numbers = [verdict.interval for verdict in stored if verdict.run == run]
        assert numbers == list(range(numbers[0], numbers[-1] + 1))
    lab.assert_no_alarm()


def test_the_spool_keeps_to_its_bound_and_says_what_it_lost(lab):
    lab.describe(spool="12 KiB", interval=0.2, margin=0.05, victims=0, bins=64)
    lab.start(traffic=False)
    lab.broker.kill()
    source = lab.agents["a"]
    source.says("discarded (spool-full)")
    assert source.metric("discards_total", path="main", reason="spool-full") >= 1
    assert source.metric("spool_reports") in (3, 4)
    source.stop()
    assert len(list(lab.out.glob("a/state/agent/*.report"))) <= 3


def test_an_interface_may_go_down_or_be_made_again(lab):
    lab.describe(nodes={"c": {"workers": 2}})
    lab.start()
    lab.wait()

    since = time.time()
    with lab.agents["b"].saying("waiting for it"):
        lab.net["b"].ip("link set in down")
    assert lab.agents["b"].metric("capture_up") == 0
    with lab.agents["b"].saying("capturing"):
        lab.address("a", "b")
    await_traffic(lab)
    lab.assert_resumes()
    assert "restarted" in states(lab.verdicts(after=since), "b")

    for left, right, ends in (("b", "c", "c"), ("a", "b", "a")):
        with lab.agents[ends].saying("there is no such interface"):
            lab.net[left].ip("link delete out")
        with lab.agents[ends].saying("capturing"):
            lab.connect(left, right)
        await_traffic(lab)
        lab.assert_resumes()
    blamed = {(tuple(v["link"]), v["kind"]) for v in lab.verdicts() if v["link"]}
    assert (("a", "b"), "drop") in blamed, lab.story()
    assert blamed <= {(tuple(link), "drop") for link in ("ab", "bc", "ac")}, lab.story()
