"""Whole agents on Linux routers, with and without the right to load BPF."""

import pwd
import re
from pathlib import Path

from tests.support import needs
from tests.support.services import wait_for


def as_a_user(lab, node, capabilities):
    """As the unit starts it, but able to read a checkout that may be root's alone."""
    user, given = pwd.getpwnam("nobody").pw_uid, f"+net_raw,+dac_override{capabilities}"
    lab.agents[node].wrapper = [
        *(needs.program("setpriv", "util-linux"), f"--reuid={user}", "--clear-groups"),
        *(f"--regid={user}", f"--inh-caps={given}", f"--ambient-caps={given}"),
    ]


def wait_for_cause(lab, cause):
    def found():
        causes = [each for v in lab.verdicts() if v["causes"] for each in v["causes"][:1]]
        return next((each for each in causes if each["cause"] == cause), None)

    return wait_for(found, lab.story)


def test_bpf_is_given_up_and_still_follows_a_reload_and_counters_stand_in_without_it(lab):
    lab.describe(path={"dst": "10.9.0.0/16"})
    as_a_user(lab, "b", ",+bpf,+perfmon")
    as_a_user(lab, "c", "")
    lab.start()
    b = lab.agents["b"]
    assert "drops are counted by BPF" in b.log()
    assert "read from counters, because the agent lacks CAP_BPF" in lab.agents["c"].log()
    for task in Path(f"/proc/{b.process.pid}/task").iterdir():
        sets = re.findall(r"Cap(?:Inh|Prm|Eff|Amb):\s*(\w+)", (task / "status").read_text())
        assert not any(int(each, 16) >> 38 for each in sets)

    lab.describe()
    for agent in lab.agents.values():
        agent.reload()
    lab.drop("b", "udp dport != 7470 numgen inc mod 10 == 0")
    assert wait_for_cause(lab, "filter")["node"] == "b"

    b.stop()
    lab.net["b"].run("nft", "flush ruleset")
    as_a_user(lab, "b", "")
    with b.saying("ready"):
        b.start()
    lab.net["b"].run(
        *[
            "tc",
            "qdisc",
            "add",
            "dev",
            "out",
            "root",
            "tbf",
            "rate",
            "100kbit",
            "burst",
            "4k",
            "latency",
            "5ms",
        ]
    )
    assert wait_for_cause(lab, "queue")["command"] == "tc -s qdisc show dev out"
