import asyncio
import contextlib

import pytest

from controller.ingest.mqtt_client import LONGEST_LULL, RECONNECT_SECONDS, BrokerUptime, MqttClient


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
