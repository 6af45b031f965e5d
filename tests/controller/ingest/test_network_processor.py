"""The loop that judges a network's intervals."""

import asyncio
import time
from types import SimpleNamespace

from controller.ingest.network import NetworkProcessor
from controller.log import Log, Refusals


def test_an_interval_that_meets_a_bug_is_counted_and_the_next_is_judged():
    ready, tried, counted, lines = [(7, {}), (8, {})], [], [], []

    def judge(interval, *_):
        tried.append(interval)
        raise KeyError

    collector = SimpleNamespace(
        useless=lambda _: [], take=lambda *_: ready.pop(0) if ready else None, wrong_clocks={}
    )
    session = SimpleNamespace(collector=collector, judge=SimpleNamespace(judge=judge), network=None)
    history = SimpleNamespace(database=SimpleNamespace(shared=False))
    log, storage = Log(False, lines.append), SimpleNamespace(history=history)
    refusals = Refusals(log, counted.append, time.monotonic)
    processor = NetworkProcessor(None, lambda: True, None, storage, refusals, log)
    asyncio.run(processor._judge_what_is_ready(session))
    assert (tried, counted) == ([7, 8], ["internal-error"] * 2)
    assert b"KeyError at " in lines[0]
