"""The webhook against receivers that never accept."""

import asyncio
import contextlib
import socket
import time

import pytest

from controller import webhook
from controller.history.model.values import Entry
from controller.history.store import History
from controller.log import Log
from controller.metrics import ControllerMetrics
from pqm.protocol.judging.judge import Judge
from pqm.protocol.keys import PathKeys
from pqm.protocol.report import open_report
from pqm.protocol.spec import PathSpec
from tests.support.reports import Traffic


@pytest.mark.parametrize(
    ("listens", "url", "cause"),
    [
        (True, "http://127.0.0.1:{}/hunter2", "no answer in 0.2 s"),
        (False, "http://127.0.0.1:{}/hunter2", "ConnectError"),
        (False, "http://127.0.0.1:{}x/hunter2", "InvalidURL"),
    ],
)
def test_a_notice_is_kept_for_a_day_and_the_url_stays_secret(
    tmp_path, monkeypatch, listens, url, cause
):
    async def post_until_empty():
        lines, log = [], Log(False, lambda line: lines.append(line.decode()))
        hook = webhook.Webhook(
            history.webhooks, lambda: url, ControllerMetrics(history.database), log
        )
        running = asyncio.create_task(hook.run())
        while not lines and not running.done():
            await asyncio.sleep(0.01)
        assert history.webhooks.pending() == 1
        monkeypatch.setattr(webhook, "GIVE_UP_AFTER", 0)
        while history.webhooks.pending() and not running.done():
            await asyncio.sleep(0.05)
        hook.stop()
        await running
        return lines

    monkeypatch.setattr(webhook, "TIMEOUT", 0.2 if listens else 10)
    with (
        socket.socket() as receiver,
        contextlib.closing(History(str(tmp_path / "history.db"), webhooks=True)) as history,
    ):
        receiver.bind(("127.0.0.1", 0))
        if listens:
            receiver.listen()
        url = url.format(receiver.getsockname()[1])
        spec = PathSpec("p", ("a", "b"))
        history.register([spec], time.time())
        history.store([Entry(lossy_verdict(spec), time.time())])
        first, last = asyncio.run(post_until_empty())
    assert cause in first
    assert "Gave up" in last
    assert "hunter2" not in first + last


def lossy_verdict(spec):
    keys = PathKeys.generate(2)
    report = Traffic().report(spec, keys, 0, lossy_link=0)
    return Judge(spec).judge(open_report(spec, {1: keys}, report))
