"""The way from the history's queue to the destinations."""

import asyncio
from contextlib import closing

import pytest

from controller.history.store import History
from controller.log import Log
from controller.metrics import ControllerMetrics
from controller.notices import delivery
from controller.notices.destination import Destination
from controller.notices.notice import Failure
from tests.support.histories import START, Feed, spec


class Scripted(Destination):
    def __init__(self, name, *statuses):
        super().__init__(name)
        self.statuses, self.events = list(statuses), []

    async def send(self, notice):
        self.events.append(notice.event)
        return Failure.of_http(self.statuses.pop(0)) if self.statuses else None


@pytest.fixture
def deliver(tmp_path, monkeypatch):
    """Stores a story's verdicts, delivers until `finished(queue)`, and gives the log."""

    async def run(story, destinations, finished):
        lines = []
        log = Log(False, lambda line: lines.append(line.decode()))
        worker = delivery.NoticeSender(history, ControllerMetrics(history.database), log)
        worker.apply({each.name: each for each in destinations})
        history.register([spec()], 0)
        history.store(Feed(spec(), START - 1e9).entries(story))
        running = asyncio.create_task(worker.run())
        async with asyncio.timeout(60):
            while not finished(history.notices) and not running.done():
                await asyncio.sleep(0.01)
        worker.stop()
        await running
        return "".join(lines)

    monkeypatch.setattr(delivery, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(delivery, "LONGEST_PAUSE", 0.01)
    monkeypatch.setattr(delivery, "GIVE_UP_AFTER", 1e10)
    with closing(History(str(tmp_path / "history.db"))) as history:
        yield lambda *arguments: asyncio.run(run(*arguments))


def empty(queue):
    return not queue.pending()


def test_a_passing_fault_is_retried_in_order_and_a_refusal_is_not(deliver):
    busy, refusing = Scripted("busy", 503, 429), Scripted("webhook", 400)
    log = deliver(".d. ... ... ...", [busy, refusing], empty)
    assert busy.events == ["opened", "opened", "opened", "closed"]
    assert refusing.events == ["opened", "closed"]
    assert log.count("Trying again") == log.count("busy: it works again") == 1
    assert "ERROR   webhook: the answer was HTTP 400. It refused the notice that incident 1" in log


def test_a_destination_that_hangs_delays_no_other(deliver):
    class Hanging(Scripted):
        async def send(self, notice):
            while len(quick.events) < 2:
                await asyncio.sleep(0.01)
            return await super().send(notice)

    slow, quick = Hanging("slow"), Scripted("quick")
    deliver(".d. ... ... ...", [slow, quick], empty)
    assert slow.events == quick.events == ["opened", "closed"]


def test_a_notice_is_given_up_after_a_day(deliver, monkeypatch):
    monkeypatch.setattr(delivery, "GIVE_UP_AFTER", 86400)
    down = Scripted("down", 503, 503)
    assert "Gave up the notice that incident 1 opened" in deliver(".d.", [down], empty)
    assert down.events == ["opened"]


def test_notices_outlive_a_restart(deliver):
    deliver(".d.", [down := Scripted("pager", *[503] * 9999)], lambda _: down.events)
    deliver("", [back := Scripted("pager")], empty)
    assert back.events == ["opened"]


def test_an_open_incident_is_repeated_where_it_must_be_unless_it_was_refused(deliver):
    class Forgetful(Scripted):
        repeat = 0.001

    forgetful, refusing, other = Forgetful("a"), Forgetful("b", *[400] * 99), Scripted("c")
    deliver(".d.", [forgetful, refusing, other], lambda q: empty(q) and len(forgetful.events) > 6)
    assert (refusing.events, other.events) == (["opened"], ["opened"])
