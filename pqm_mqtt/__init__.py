"""Connecting to the MQTT broker, the same way for agents and controllers.

This is a package of its own because `pqm` opens no sockets, and neither daemon imports the other.
Where aiomqtt has no public way, this uses its private parts: so pyproject.toml pins its version,
and tests/test_mqtt_libraries.py checks each use.
"""

import asyncio
import contextlib
import secrets
import select
import socket
import ssl
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import aiomqtt

from pqm.config import mqtt
from pqm.config.broker import Broker
from pqm.config.parse.address import Address
from pqm.config.parse.lenient_toml import read_text
from pqm.errors import InputError

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 2.0  # seconds between two attempts to connect
_GULP = 200  # packets read before other tasks get a turn

Deliver = Callable[[str, bytes], None]  # takes a message's topic and payload


@dataclass(frozen=True)
class Login:
    broker: Broker
    user: str
    password: str | None = field(repr=False)
    authorities: str | None = None  # the text of the `ca` file, which may be out of reach later

    @classmethod
    def load(cls, broker: Broker, user: str, password: str | None) -> "Login":
        if broker.ca is None:
            return cls(broker, user, password)
        text = read_text(broker.ca).encode("ascii", "ignore").decode()  # comments may hold names
        try:
            ssl.create_default_context(cadata=text or " ")
        except (ssl.SSLError, ValueError):
            raise InputError(f"{broker.ca}: holds no certificate in PEM form") from None
        return cls(broker, user, password, text)

    @cached_property
    def tls_context(self) -> ssl.SSLContext | None:
        """Checks the broker's certificate, and its name."""
        return ssl.create_default_context(cadata=self.authorities) if self.broker.tls else None


def server_certificate(broker: Address, timeout: float, tls: ssl.SSLContext | None = None) -> bytes:
    """In DER. Without `tls` it is not checked. Nothing is sent but the handshake."""
    if tls is None:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    try:
        with (
            socket.create_connection(broker, timeout) as plain,
            tls.wrap_socket(plain, server_hostname=broker.host) as secured,
        ):
            return secured.getpeercert(binary_form=True) or b""
    except ssl.SSLError as error:
        raise InputError(f"{broker} answers, but TLS fails ({error.reason})") from None
    except OSError as error:
        raise InputError(
            f"cannot reach {broker}: {error.strerror or 'no answer'}. Check that the controller "
            f"and its broker run, and that no firewall blocks TCP port {broker.port}"
        ) from None


class _Client(aiomqtt.Client):
    """aiomqtt starts to wait for a socket one turn of the loop late, when it may be closed."""

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def start() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(start)


@contextlib.asynccontextmanager
async def connect(
    login: Login, deliver: Deliver, timeout: float, qos: int = 1
) -> AsyncIterator[aiomqtt.Client]:
    """Subscribes to all that the login may read, and hands each message to `deliver` at once.

    The session is clean: the spools and receipts do end to end what a stored one would.
    """

    class Passing(asyncio.Queue[aiomqtt.Message]):
        """aiomqtt reads faster than it yields, so in a flood its own queue would drop messages."""

        def put_nowait(self, item: aiomqtt.Message) -> None:
            deliver(item.topic.value, item.payload)

    client = _Client(
        *login.broker.address,
        username=login.user,
        password=login.password,
        # Nobody can take over a session whose name they cannot guess. MQTT promises 23 characters.
        identifier=f"pqm{secrets.token_hex(10)}",
        clean_session=True,
        keepalive=max(round(2 * timeout), 15),
        timeout=timeout,
        queue_type=Passing,
        tls_context=login.tls_context,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = sys.maxsize  # it would log a warning for each of a batch
    async with contextlib.AsyncExitStack() as stack:
        # After a CONNACK that came late or a read that failed, aiomqtt leaves the socket open.
        stack.callback(client._client.disconnect)
        await stack.enter_async_context(client)
        # A refused subscription is a return code, not an exception.
        granted = await client.subscribe(mqtt.readable(login.user), qos=qos)
        if any(getattr(code, "is_failure", False) for code in granted):
            raise aiomqtt.MqttError("it refuses this login's subscription. Check its access rules")
        raise_if_cancelled()
        yield client


async def until_disconnected(client: aiomqtt.Client) -> None:
    """Raises MqttError when the connection breaks."""
    await anext(client.messages)


async def read_in_gulps(client: aiomqtt.Client, pause: Callable[[], float]) -> None:
    """From now on, reads all that has come and then pauses, for as long as the connection lasts.

    aiomqtt turns the event loop once for each packet, which costs more than reading a small one.
    """
    paho = client._client
    if (sock := paho.socket()) is None:
        return
    asyncio.get_running_loop().remove_reader(sock.fileno())
    waiting = select.poll()
    waiting.register(sock.fileno(), select.POLLIN)
    while paho.socket() is sock:
        for _ in range(_GULP):
            if not (waiting.poll(0) or (isinstance(sock, ssl.SSLSocket) and sock.pending())):
                await asyncio.sleep(pause())
                break
            try:
                paho.loop_read()
            except Exception as error:  # whatever a broker's bytes raise, as aiomqtt has it
                raise aiomqtt.MqttError("the connection broke") from error
            if paho.socket() is not sock:
                return
        else:
            await asyncio.sleep(0)


async def publish_all(
    client: aiomqtt.Client, messages: Sequence[tuple[str, bytes]], qos: int = 0
) -> None:
    """Topics and payloads. They travel in order, so only the last needs the QoS."""
    first = [client.publish(*each) for each in messages[:-1]]
    await asyncio.gather(*first, *(client.publish(*last, qos) for last in messages[-1:]))


def raise_if_cancelled() -> None:
    """Call it after any of aiomqtt's calls that a loop repeats.

    They use `asyncio.wait_for`, which on Python 3.11 swallows a cancellation that comes together
    with the answer. The loop would then run on, and its program would never stop.
    """
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
