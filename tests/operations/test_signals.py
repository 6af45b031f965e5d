"""SIGTERM, SIGHUP and key rotation, over TLS, with agents that have given up root."""

import signal
import time

from pqm.config.generate.output import activate_keys, stage_keys
from pqm.config.keyfile import read_key_file
from tests.support.services import wait_for


def reload_all(lab):
    lab.controller.reload("reload")
    for node in ("c", "b", "a"):
        lab.agents[node].reload()


def only_slipped(verdict):
    """A burst that overtakes the marker cancels, but may add more noise than so few packets bear.

    Every point has then recorded the interval, and their counts differ by that burst.
    """
    counts = [point["packets"] for point in verdict["points"]]
    return (
        verdict["verdict"] == "inconclusive"
        and {point["state"] for point in verdict["points"]} == {"ok", "late"}
        and 0 < max(counts) - min(counts) < 0.1 * max(counts)
        and not any(link["missing"] or link["unexpected"] for link in verdict["links"])
    )


def assert_no_gap(lab, since):
    lab.wait()
    verdicts = lab.verdicts(after=since)
    assert {v["verdict"] for v in verdicts if not only_slipped(v)} == {"ok"}, lab.story()
    assert verdicts[-1]["interval"] - verdicts[0]["interval"] == len(verdicts) - 1
    lab.assert_no_alarm()


def test_keys_rotate_without_a_gap_and_sigterm_stops_cleanly(lab):
    lab.describe(tls=True)
    lab.start()
    since = lab.wait()[0]["ended"]
    for step in (stage_keys, activate_keys):
        step(lab.out)
        reload_all(lab)
    for agent in lab.agents.values():
        wait_for(lambda agent=agent: agent.metric("key_generation") == 2, lab.story)
    assert_no_gap(lab, since)

    lab.broker.process.send_signal(signal.SIGSTOP)  # a broker that hangs must not hold it up
    lab.callback(lab.broker.kill)
    for agent in lab.agents.values():
        assert agent.stop(signal.SIGTERM) == 0
        assert "stopped" in agent.log() and "Traceback" not in agent.log(), agent.log()
    assert read_key_file(lab.out / "a" / "keys").password not in lab.story()


def test_a_reload_changes_only_what_changed_and_a_bad_one_nothing(lab):
    lab.describe()
    lab.start()
    since = lab.wait()[0]["ended"]

    for name in ("agent.toml", "keys"):
        file, source = lab.out / "a" / name, lab.agents["a"]
        good = file.read_bytes()
        file.write_text("interval = [")
        source.reload(f"the old config stays: {file}")
        assert source.metric("config_ok") == 0
        file.write_bytes(good)

    lab.describe(more_paths=[{"name": "second", "victims": 0}])
    reload_all(lab)
    assert source.metric("config_ok") == 1
    assert lab.wait(path="second")[0]["points"][2]["packets"] > 0
    assert source.log().count("capturing") == 1  # the two paths share one ring

    lab.describe()
    reload_all(lab)
    removed = time.time()
    lab.wait(count=2)
    assert not lab.verdicts("second", after=removed)
    assert_no_gap(lab, since)
