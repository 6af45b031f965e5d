import asyncio
import contextlib

import pytest

from controller.ingest.mqtt_client import LONGEST_LULL, RECONNECT_SECONDS, BrokerUptime, MqttClient
from controller.log import Log
from controller.settings import load_settings
from pqm.config.mqtt import from_any_node, report_topic
from tests.support.controllers import Site
from tests.support.services import Mosquitto, free_port


@pytest.mark.parametrize("later", [102 + LONGEST_LULL, 50.0], ids=["lull", "clock step back"])
def test_uptime_ends_at_the_last_proof_and_starts_again_after_any_break(later):
    uptime = BrokerUptime()
    assert uptime.span is None
    uptime.mark_alive(100.0)
    uptime.mark_alive(101.0)
    assert uptime.span == (100 + RECONNECT_SECONDS, 101)
    uptime.mark_alive(later)
    assert uptime.span == (later + RECONNECT_SECONDS, later)
    uptime.interrupt()
    assert uptime.span is None


def test_it_stops_though_the_cancellation_comes_with_the_brokers_answer():
    class Answering:
        """As aiomqtt's calls do on Python 3.11, it answers and drops the cancellation."""

        calls = 0

        async def unsubscribe(self, topic):
            self.calls += 1
            with contextlib.suppress(asyncio.CancelledError):
                asyncio.current_task().cancel()
                await asyncio.sleep(0)
            assert self.calls == 1

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(MqttClient(None, None, None)._probe(Answering(), None))


def test_the_broker_sends_only_the_reports_and_statuses_of_the_paths_listened_to(tmp_path):
    port, came = free_port(), []

    async def heard(client, nodes, specs):
        """The paths and hops whose messages come, once the subscriptions are as wanted."""
        for _ in range(3):  # each turn of the probe is a round trip behind them
            span = client.uptime.span
            while client.uptime.span in (None, span):
                await asyncio.sleep(0.01)
        came.clear()
        for spec in specs:
            for hop, node in enumerate(nodes):
                node.client.publish(
                    report_topic(spec, hop), f"{spec.name}{hop}", 1
                ).wait_for_publish(30)
        while "last1" not in came or "last0" not in came:
            await asyncio.sleep(0.01)
        return sorted(came)[2:]

    async def listen(settings, nodes):
        def deliver(_topic, payload):
            came.append(payload.decode())

        client, specs = MqttClient(settings.login, Log(True, len), deliver), settings.config.paths
        running = asyncio.create_task(client.run())
        async with asyncio.timeout(60):
            for share, expected in (specs[1:], "q"), (specs[::2], "p"), (None, "pq"):
                client.listen_to(share and [from_any_node(report_topic(spec)) for spec in share])
                assert await heard(client, nodes, specs) == [p + n for p in expected for n in "01"]
        running.cancel()

    with (
        Site(tmp_path, ["p", "q", "last"], 2, broker={"url": f"mqtt://127.0.0.1:{port}"}) as site,
        Mosquitto(port, logins=site.out / "broker"),
    ):
        nodes = site.source("a"), site.source("b")
        assert all(node.subscribed.wait(30) for node in nodes)
        asyncio.run(listen(load_settings(site.config), nodes))
