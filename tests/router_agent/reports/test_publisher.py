import asyncio

import aiomqtt

from pqm.config.broker import Broker
from pqm.config.mqtt import receipt_topic, report_topic
from pqm.config.parse.address import Address
from pqm.protocol.keys import PathKeys
from pqm.protocol.report import receipt
from pqm.protocol.spec import PathSpec
from pqm_mqtt import Login
from router_agent.metrics import AgentMetrics
from router_agent.reports.publisher import Publisher
from router_agent.reports.spool import ReportId
from tests.support.services import Mosquitto

SPEC = PathSpec("p", ("a", "b"), interval=1.0)
KEYS = PathKeys.generate(2, 1)


def login(port):
    return Login(Broker(Address("127.0.0.1", port)), "a", "password")


def test_only_a_genuine_receipt_takes_a_report_from_the_spool(folder):
    async def scene(port):
        metrics = AgentMetrics()
        publisher = Publisher(folder, 1 << 20, metrics)
        publisher.add_path(SPEC, {1: KEYS})
        publisher.add(ReportId(9, SPEC.id, 7), b"report")
        async with asyncio.timeout(60), aiomqtt.Client("127.0.0.1", port) as controller:
            await controller.subscribe(report_topic(SPEC), qos=1)
            publishing = asyncio.create_task(publisher.run(login(port)))
            assert (await anext(controller.messages)).payload == b"report"
            forged = receipt(SPEC, PathKeys.generate(2, 1), 7, 9)
            for wrong in (b"", b"noise", forged, receipt(SPEC, KEYS, 8, 9)):
                await controller.publish(receipt_topic(SPEC), wrong, qos=1)
            await controller.publish("pqm/v1/receipts/a/no-path", b"", qos=1)
            assert (await anext(controller.messages)).payload == b"report"
            await controller.publish(receipt_topic(SPEC), receipt(SPEC, KEYS, 7, 9), qos=1)
            while len(publisher.spool):
                await asyncio.sleep(0.01)
            publishing.cancel()
        (discards,) = (m for m in metrics.registry.collect() if m.name == "pqm_agent_discards")
        return {sample.labels["reason"]: sample.value for sample in discards.samples}

    with Mosquitto() as broker:
        reasons = asyncio.run(scene(broker.port))
    assert reasons == {"receipt-malformed": 2, "receipt-forged": 1, "receipt-unknown-path": 1}
    assert folder.names() == []
