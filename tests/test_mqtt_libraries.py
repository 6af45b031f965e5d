"""What pqm assumes of the private parts of amqtt and aiomqtt. Their pins rest on these."""

import asyncio
import logging
from types import SimpleNamespace

import aiomqtt
import amqtt.broker
import pytest

from controller.broker.server import BrokerServer
from controller.settings import load_settings
from pqm.config import mqtt
from pqm.config.broker import Broker
from pqm.config.parse.address import Address
from pqm_mqtt import Login, connect, publish_all, read_in_gulps
from tests.support.controllers import Site
from tests.support.services import free_port


@pytest.fixture
def run(tmp_path):
    """Runs a scene with a way to connect to the embedded broker. No callback may fail."""
    address = f"127.0.0.1:{free_port()}"

    async def serve(scene, site):
        settings, complaints = load_settings(site.config), []
        asyncio.get_running_loop().set_exception_handler(lambda _, what: complaints.append(what))
        settings.keys.logins.update(
            dict.fromkeys([*settings.keys.logins, mqtt.CONTROLLER], mqtt.hash_password("password"))
        )
        server = BrokerServer(settings.config.broker.listen, settings)

        def client(user, came):
            user = user if user == mqtt.CONTROLLER else mqtt.node_id(user)
            login = Login(server.public, user, "password")
            return connect(login, lambda _, payload: came.append(payload), timeout=10, qos=0)

        refusals = SimpleNamespace(add=lambda *what: complaints.append(what))
        async with server.serving(refusals), asyncio.timeout(30):
            await scene(client)
        assert not complaints

    with Site(tmp_path, broker={"url": f"mqtt://{address}", "listen": address}) as site:
        yield lambda scene: asyncio.run(serve(scene, site))


def receipts(*payloads):
    return [(f"{mqtt.RECEIPTS}/{mqtt.node_id('a')}/p", payload) for payload in payloads]


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


def test_amqtt_tries_no_other_nodes_filter_and_writes_no_message_out(run, monkeypatch, caplog):
    tried, matches, came = set(), amqtt.broker.Broker._matches, []

    def recording(broker, topic, wanted):
        tried.add(wanted)
        return matches(broker, topic, wanted)

    async def scene(client):
        async with client("a", came), client("b", []), client(mqtt.CONTROLLER, []) as controller:
            monkeypatch.setattr(amqtt.broker.Broker, "_matches", recording)
            await publish_all(controller, receipts(b"the payload"))
            await until(lambda: came)

    with caplog.at_level(logging.DEBUG, "amqtt.broker"):
        run(scene)
    assert tried == {mqtt.readable(mqtt.CONTROLLER), mqtt.readable(mqtt.node_id("a"))}
    assert "Processing broadcast message: a message" in caplog.messages


def test_a_batch_comes_in_order_and_is_read_only_between_pauses(run, caplog):
    payloads, came, pauses = [b"%d" % number for number in range(50)], [], []

    def pause():
        pauses.append(len(came))
        return 0.2

    async def scene(client):
        async with client("a", came) as node, client(mqtt.CONTROLLER, []) as controller:
            reading = asyncio.create_task(read_in_gulps(node, pause))
            await publish_all(controller, receipts(*payloads), qos=1)
            while len(came) < len(payloads):
                await asyncio.sleep(0)
                assert len(came) == pauses[-1]  # aiomqtt's own reader takes none meanwhile
            node._client.disconnect()
            await reading  # it ends with the connection

    run(scene)
    assert came == payloads
    assert not [each for each in caplog.records if each.name == "mqtt"]


def test_aiomqtt_waits_on_no_socket_that_has_closed_meanwhile(run):
    async def scene(client):
        async with client("a", []) as node:
            node._client.disconnect()  # asks to wait for the socket
            node._client.loop_write()  # and closes it, in the same turn of the loop
            await asyncio.sleep(0.01)

    run(scene)


def test_a_broker_that_never_answers_is_hung_up_on():
    async def scene():
        hung_up = asyncio.Event()

        async def listen_only(reader, writer):
            await reader.read()
            writer.close()
            hung_up.set()

        async with await asyncio.start_server(listen_only, "127.0.0.1", 0) as server:
            login = Login(Broker(Address(*server.sockets[0].getsockname())), "a", "password")
            with pytest.raises(aiomqtt.MqttError, match="timed out"):
                async with connect(login, print, timeout=0.1):
                    pass
            await asyncio.wait_for(hung_up.wait(), 10)

    asyncio.run(scene())
