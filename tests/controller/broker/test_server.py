"""The embedded broker's listener, in this process."""

import asyncio
import gc
import socket
import ssl
import struct
from types import SimpleNamespace

import pytest

from controller.broker.server import BrokerServer
from controller.settings import load_settings
from tests.support.controllers import Site
from tests.support.services import free_port, make_certificates


@pytest.mark.parametrize("after_handshake", [False, True])
def test_a_client_that_resets_leaves_no_traceback(tmp_path, monkeypatch, after_handshake):
    # asyncio's own remedy works only where the collector frees a connection's parts in one order.
    monkeypatch.delattr(asyncio.StreamReaderProtocol, "__del__", raising=False)
    make_certificates(tmp_path)
    port = free_port()
    broker = {"url": f"mqtts://127.0.0.1:{port}", "ca": "ca.pem", "listen": f"127.0.0.1:{port}"}
    broker |= {"certificate": "certificate.pem", "private_key": "private-key.pem"}
    tls, complaints = ssl.create_default_context(cafile=tmp_path / "ca.pem"), []
    refusals = SimpleNamespace(add=lambda *what: complaints.append(what))

    def connect():
        client = socket.create_connection(("127.0.0.1", port), 30)
        if not after_handshake:
            return client  # TLS takes a plain close in the midst of its handshake for a reset
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        return tls.wrap_socket(client, server_hostname="127.0.0.1")

    async def reset(settings):
        asyncio.get_running_loop().set_exception_handler(lambda _, what: complaints.append(what))
        server = BrokerServer(settings.config.broker.listen, settings)
        async with server.serving(refusals), asyncio.timeout(30):
            with await asyncio.to_thread(connect):
                while not server._strangers:
                    await asyncio.sleep(0.01)
            while server._strangers:
                await asyncio.sleep(0.01)
        gc.collect()

    with Site(tmp_path, broker=broker) as site:
        asyncio.run(reset(load_settings(site.config)))
    assert not complaints
