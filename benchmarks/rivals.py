"""Who names the right link, and how soon: pqm, mtr and interface counters, on the same faults.

All watch the same Linux routers at the same time. Needs root, Mininet and mtr.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.ecmp import open_ecmp
from benchmarks.lab import POINTS, Lab, open_lab
from benchmarks.rival_tools import Answer, Counters, Mtr, Pqm
from benchmarks.table import is_quick

_CULPRIT = 2
_LINK, _BOTH_MEMBERS = POINTS[_CULPRIT : _CULPRIT + 2], (POINTS[_CULPRIT - 1], POINTS[_CULPRIT + 1])
_RATE = 3000
_FAULTS = {
    "3% random loss": "drop@hop2:3%",
    "One flow dropped": "drop-flow@hop2",
    "3% of payloads altered": "modify@hop2:3%",
    "3% of data dropped, pings spared": "drop-data@hop2:3%",
    "150 ms of delay": "delay@hop2:150ms",
    "150 ms for data, pings and pqm's messages hurried": "delay-data@hop2:150ms",
    "An outage": "outage@hop2",
    "Packets of over 1,300 bytes dropped": "drop-large@hop2:1300",
    "Healthy, with ICMP rate-limited": "",
}
_ECMP = {
    "3% loss on the ECMP member that pings take": True,
    "3% loss on the other ECMP member": False,
}
_WARM_UP = 3  # healthy intervals


@dataclass
class Score:
    read: Callable[[], Answer]
    answer: Answer = None
    since: float = 0.0  # when it came to the answer that it then kept
    alarmed: bool = False

    def update(self, now: float) -> None:
        if (answer := self.read()) != self.answer:
            self.answer, self.since, self.alarmed = answer, now, True

    def words(self, faulty: bool) -> str:
        if not faulty:
            return "false alarm" if self.alarmed else "no alarm"
        if self.answer is None:
            return "missed"
        if self.answer == _BOTH_MEMBERS:
            return "not which member"
        return f"{self.since:.1f} s" if self.answer == _LINK else "wrong link"


def contest(lab: Lab, seconds: float) -> list[str]:
    faulty = bool(lab.simulation.scenario.faults)
    for name, node in lab.network.nodes.items():
        if faulty or name != POINTS[_CULPRIT]:  # Linux rate-limits ICMP errors unless told not to
            node.tune({"ipv4/icmp_ratemask": 0})
    # A link that holds packets cuts offloaded frames up, and its ends' counters would disagree.
    lab.node(_CULPRIT).run("ethtool", "-K", lab.interface(_CULPRIT, _CULPRIT + 1), "tso", "off")
    lab.simulation.start()
    pqm, mtr = Pqm(lab), Mtr(lab)
    rivals = pqm, mtr, Mtr(lab, "--udp"), Counters(lab)
    lab.supervisor.wait("healthy verdicts", lambda: not pqm.answer() and pqm.ok_for >= _WARM_UP)
    scores = [Score(rival.answer) for rival in rivals]
    lab.begin_fault()
    began = time.monotonic()
    while (now := time.monotonic() - began) < seconds:
        for score in scores:
            score.update(now)
        time.sleep(0.1)
    assert faulty or mtr.loses(_CULPRIT - 1), "the rate limit did not bite"
    return [score.words(faulty) for score in scores]


def main() -> None:
    seconds = 6 if is_quick(__doc__) else 25
    print(f"| Within {seconds} s | pqm (1 s intervals) | mtr | mtr --udp | Interface counters |")
    print("|---|---|---|---|---|")
    labs = {name: open_lab(fault, rate=_RATE) for name, fault in _FAULTS.items()}
    labs |= {name: open_ecmp("drop@hop2:3%", _RATE, pinged) for name, pinged in _ECMP.items()}
    for name, opening in labs.items():
        with opening as lab:
            print("|", " | ".join([name, *contest(lab, seconds)]), "|", flush=True)


if __name__ == "__main__":
    main()
