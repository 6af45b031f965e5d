"""A broker that withholds or damages reports can delay them, and no more."""

import asyncio
import contextlib

import paho.mqtt.client as paho
import pytest

from controller.history.reader import HistoryReader
from controller.history.store import History
from controller.ingest.judges import PathJudges
from controller.ingest.report_queue import ReportQueue
from controller.settings import KeyedPath
from pqm.config.agent import load_agent
from pqm.config.keyfile import load_keys
from pqm.errors import Refused
from pqm.protocol.keys import PathKeys
from pqm.protocol.report import peek
from pqm_mqtt import Login
from router_agent.metrics import AgentMetrics
from router_agent.reports.publisher import Publisher
from router_agent.reports.retry import RetrySchedule
from router_agent.reports.spool import ReportId, Spool
from router_agent.system.state_dir import StateDir
from tests.support.controllers import Site
from tests.support.lab import SECOND, Lab
from tests.support.reports import Traffic

INTERVALS = 30


@pytest.fixture
def folder(tmp_path):
    with contextlib.closing(StateDir(tmp_path / "spool")) as opened:
        yield opened


class Deployment:
    """A source and a controller, on a clock that the test sets."""

    def __init__(self, lab, folder, history):
        self.path, self.history = KeyedPath(lab.spec, lab.keyring), history
        self.discarded = []
        self.spool = Spool(folder, 1 << 28, lambda *what: self.discarded.append(what))
        self._retries = RetrySchedule(self.spool, lab.spec.id, lab.spec.interval)
        self._queue, self._judges = ReportQueue(), PathJudges()
        history.register([lab.spec], 0)

    def add(self, report):
        self.spool.add(self._id(peek(report)), report)

    def exchange(self, now, withheld):
        for report_id in self._retries.due(now):
            if not withheld(report_id.interval):
                self._queue.put(self.path, self.spool.read(report_id))
        for queued in self._queue.take(100):
            with contextlib.suppress(Refused):
                if not self.history.known([queued.key]):
                    self._queue.check_order(queued, None, now)
                    self.history.store([self._judges.judge(queued, [], now)])
                self._queue.mark_stored(self.path.spec.name, queued.header.interval)
                self._retries.receipt(self._id(queued.header))

    def _id(self, header):
        return ReportId(header.interval, self.path.spec.id, header.run)


@pytest.mark.parametrize(
    "lossy",
    [range(5, 24, 2), range(5, 9), range(5, 17)],
    ids=["every other", "a few in a row", "more than a batch"],
)
def test_withheld_reports_hide_no_loss_and_count_once_when_they_come(lossy, folder, tmp_path):
    lab = Lab(3, rate=200, interval=10, victims=0)
    stream = lab.traffic(INTERVALS)
    hit = [time // (10 * SECOND) in lossy for time in stream.times.tolist()]
    lost = lab.some(stream, 0.05) & hit
    lab.links[1] = lambda passing: passing.only(~lost)
    reports = {peek(data).interval: data for data in lab.reports(INTERVALS, stream)}
    with contextlib.closing(History(str(tmp_path / "history.db"))) as history:
        deployment, reader = Deployment(lab, folder, history), HistoryReader(history.database)

        def incidents():
            found = reader.incidents()
            assert {(each.link, each.kind) for each in found} == {(("hop1", "hop2"), "drop")}
            return sum(each.missing for each in found)

        for now in range(20, 500):
            if now % 10 == 0 and now // 10 - 1 in reports:
                deployment.add(reports[now // 10 - 1])
            deployment.exchange(now + 0.5, lossy.__contains__)
        gaps = reader.path("lab", now).state.gaps
        assert [n for gap in gaps for n in range(gap.first, gap.last + 1)] == list(lossy)
        assert incidents() == pytest.approx(lost.sum(), rel=0.05)
        assert len(deployment.spool) == len(lossy)

        for now in range(500, 560):
            deployment.exchange(now, lambda _: False)
        assert not reader.path("lab", now).state.gaps
        assert incidents() == pytest.approx(lost.sum(), rel=0.05)
        assert sorted(each.interval for each in reader.verdicts("lab")) == sorted(reports)
    assert not deployment.discarded and not len(deployment.spool)


def test_a_refusal_discards_the_report_that_it_is_of_and_no_sound_one(
    folder, tmp_path, monkeypatch
):
    """Report 2 is under keys that the controller never had. Report 4 is damaged on its way."""
    metrics, publish = AgentMetrics(), paho.Client.publish

    def discards(reason):
        labels = {"path": "p", "reason": reason}
        return metrics.registry.get_sample_value("pqm_agent_discards_total", labels) or 0

    def damaging(client, topic, report, *options):
        if peek(report).interval == 4 and not discards("receipt-forged"):
            report = report[:100] + bytes([report[100] ^ 1]) + report[101:]
        return publish(client, topic, report, *options)

    async def send(config):
        spec, keys, traffic = config.paths[0].spec, load_keys(config), Traffic()
        keyring = keys.keyring(spec)
        ((generation, own),) = keyring.items()
        publisher = Publisher(folder, 1 << 24, metrics)
        publisher.add_path(spec, keyring)
        for interval in range(1, 6):
            sealing = PathKeys.generate(3, generation) if interval == 2 else own
            publisher.add(ReportId(interval, spec.id, 1), traffic.report(spec, sealing, interval))
        login = Login.load(config.broker, keys.user, keys.password)
        publishing = asyncio.create_task(publisher.run(login))
        async with asyncio.timeout(60):
            while len(publisher.spool):
                await asyncio.sleep(0.02)
        publishing.cancel()

    monkeypatch.setattr(paho.Client, "publish", damaging)
    with Site(tmp_path, defaults={"interval": 1}) as site:
        controller = site.controller()
        asyncio.run(send(load_agent(site.out / "a" / "agent.toml")))
        controller.stop()
    assert sorted(verdict["interval"] for verdict in controller.events("verdict")) == [1, 3, 4, 5]
    assert discards("refused") == 1 and discards("receipt-forged") >= 1
