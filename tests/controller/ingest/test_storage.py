"""Waiting out a database that can be read and not written."""

import asyncio
import time
from types import SimpleNamespace

import sqlalchemy as sa
from msgspec.structs import replace

from controller.history.network_reader import NetworkReader
from controller.history.network_store import NetworkHistory
from controller.history.store import History
from controller.ingest import storage as storage_module
from controller.ingest.storage import Storage
from controller.log import Log
from controller.metrics import ControllerMetrics
from tests.support.network_history import store_network, troubled_network


def test_a_full_disk_is_one_trouble_until_the_networks_verdict_is_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(storage_module, "_RETRY_SECONDS", 0.005)
    history, lines, now = History(str(tmp_path / "history.db")), [], time.time()
    topology, verdicts = troubled_network()
    store_network(history, (topology, verdicts[:1]), now - 1)
    metrics, pages = ControllerMetrics(history.database), [1]  # SQLite takes 1 for "no more"
    sa.event.listen(
        history.database.engine,
        "checkout",
        lambda connection, *_: connection.execute(f"PRAGMA max_page_count = {pages[0]}"),
    )
    uptime = SimpleNamespace(interrupt=lambda: None)
    storage = Storage(history, uptime, metrics, Log(False, lines.append))
    verdict, network = replace(verdicts[-1], ended=now), NetworkHistory(history)
    memory = b"".join(str(n**3).encode() for n in range(20_000))  # more than a free page holds

    async def story():
        storing = asyncio.create_task(
            storage.store(lambda: network.store(verdict, [], memory, now))
        )
        while not storage.failing:
            await asyncio.sleep(0.005)
        for _ in range(10):
            assert await storage.call(NetworkReader(history.database).is_configured)
            assert storage.failing
        assert len(lines) == 1 and b"full" in lines[0]
        pages[0] = 1_000_000
        await storing

    asyncio.run(asyncio.wait_for(story(), 20))
    history.close()
    assert not storage.failing
    assert len(lines) == 2 and b"works again" in lines[1]
    value = metrics.registry.get_sample_value
    assert value("pqm_store_seconds_count") == 1
    assert value("pqm_network_verdicts_total", {"status": "faulty"}) == 1
    assert value("pqm_verdicts_total", {"status": "faulty"}) == 0
