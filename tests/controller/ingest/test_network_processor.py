"""The loop that judges a network's intervals."""

import asyncio
import time
from types import SimpleNamespace

from controller.ingest.network import NetworkProcessor, _Session
from controller.log import Log, Refusals
from pqm.network.spec import NetworkSpec


class Loop:
    """Its judge has a bug, so nothing is stored."""

    def __init__(self):
        self.tried, self.counted, self.lines, self.plans_due = [], [], [], []
        collector = SimpleNamespace(useless=lambda _: [], wrong_clocks={}, ahead=0)
        judge = SimpleNamespace(judge=self._judge, await_plans=self.plans_due.append)
        network = SimpleNamespace(spec=NetworkSpec(interval=10))
        self.session = _Session(network, judge, collector, None, 0, looked=time.monotonic())
        history = SimpleNamespace(database=SimpleNamespace(shared=False))
        log, storage = Log(False, self.lines.append), SimpleNamespace(history=history)
        refusals = Refusals(log, self.counted.append, time.monotonic)
        self._processor = NetworkProcessor(None, lambda: True, None, storage, refusals, log)

    def look(self, *ready):
        waiting = iter(ready)
        self.session.collector.take = lambda *_: next(waiting, None)
        asyncio.run(self._processor._judge_what_is_ready(self.session))

    def _judge(self, interval, *_):
        self.tried.append(interval)
        raise KeyError


def test_an_interval_that_meets_a_bug_is_counted_and_the_next_is_judged():
    loop = Loop()
    loop.look((7, {}), (8, {}))
    assert (loop.tried, loop.counted) == ([7, 8], ["internal-error"] * 2)
    assert b"KeyError at " in loop.lines[0]


def test_plans_are_awaited_after_a_stall_and_after_a_nodes_first_report_only():
    loop, held = Loop(), {"a": (None, b"")}
    loop.look()
    assert not loop.plans_due
    loop.look((7, held), (8, {}), (9, held))
    assert len(loop.plans_due) == 1
    loop.session.looked -= 11
    loop.look()
    assert len(loop.plans_due) == 2 and loop.plans_due[1] > time.time() / 10
