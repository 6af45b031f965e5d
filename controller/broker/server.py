"""Listens for MQTT clients, and hands those that log in to amqtt."""

import asyncio
import contextlib
import math
import os
import socket
import ssl
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import partial

import amqtt.broker
from amqtt.contexts import BrokerConfig, ListenerConfig, ListenerType

from controller.broker.acl import TopicAcl
from controller.broker.guard import (
    CONTROL_BYTES,
    Allowance,
    BoundedWriter,
    CheckedReader,
    Hello,
    greet,
)
from controller.broker.routing import MessageQueue, Subscriptions
from controller.log import Refusals
from controller.settings import ControllerSettings
from pqm.config import mqtt
from pqm.config.broker import Broker
from pqm.config.mqtt import CONTROLLER, node_id
from pqm.config.parse.address import Address
from pqm.errors import InputError, Refused
from pqm.joining.messages import MOST_STATE_BYTES
from pqm.network.report import message_limit
from pqm.protocol.report import report_limit
from pqm.protocol.status import status_limit

LOGIN_SECONDS = 10.0
MAX_STRANGERS = 256  # connections that have not logged in yet
MAX_PER_LOGIN = 4
_LARGEST_TO_A_NODE = 8 << 20  # bytes, as deploy/mosquitto.conf allows: a network's addresses fit
SPARE_PER_SECOND = 200.0  # packets, on top of four for each report that a node is due to send
GUEST_PER_SECOND = 5.0  # packets of a token's login

_End = Callable[[], object]
_Connections = dict[_End, None]  # the way to end each, oldest first


class _Connection(asyncio.StreamReaderProtocol):
    """Takes a reset for an ordinary end.

    asyncio would also keep the error for `wait_closed`, which nobody calls, and log it with a
    traceback whenever the garbage collector happens to free that before the connection.
    """

    def __init__(
        self, serve: Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]
    ) -> None:
        super().__init__(asyncio.StreamReader(), serve)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(None)


class BrokerServer:
    def __init__(self, listen: Address, settings: ControllerSettings) -> None:
        self._public = _bind(listen)
        # The controller's own way in, which needs no certificate for a name of its own.
        self._own = _bind(Address("127.0.0.1", 0))
        self.public = Broker(
            Address(listen.host, self._public.getsockname()[1]), bool(settings.tls)
        )
        self.own_address = Address(*self._own.getsockname())
        self._strangers: _Connections = {}
        self._clients: dict[str, _Connections] = defaultdict(dict)
        self._settings = settings
        self._allowances = _allowances(settings)

    def apply(self, settings: ControllerSettings) -> None:
        """Takes new logins and a new certificate, and shuts out those whose login has changed."""
        for user, connections in self._clients.items():
            if settings.keys.logins.get(user) != self._settings.keys.logins.get(user):
                _trim(connections, 0)
        self._settings = settings
        self._allowances |= _allowances(settings)

    @contextlib.asynccontextmanager
    async def serving(self, refusals: Refusals) -> AsyncIterator[None]:
        config = BrokerConfig(
            listeners={"default": ListenerConfig(type=ListenerType.EXTERNAL)},
            plugins={f"{TopicAcl.__module__}.{TopicAcl.__name__}": {"refuse": refusals.add}},
        )
        broker = amqtt.broker.Broker(config)
        subscriptions = Subscriptions()
        broker._broadcast_queue = MessageQueue(subscriptions)
        await broker.start()
        broker._subscriptions = subscriptions
        listen, serve = asyncio.get_running_loop().create_server, self._serve
        servers = [
            await listen(partial(_Connection, partial(serve, broker, refusals, public)), sock=sock)
            for sock, public in ((self._public, True), (self._own, False))
        ]
        try:
            yield
        finally:
            for server in servers:
                server.close()
            for connections in (self._strangers, *self._clients.values()):
                _trim(connections, 0)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(broker.shutdown(), 2)

    async def _serve(
        self,
        broker: amqtt.broker.Broker,
        refusals: Refusals,
        public: bool,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        who = (writer.get_extra_info("peername") or ["a client"])[0]
        abort = writer.transport.abort  # TCP's: the TLS transport cannot be ended twice

        def refuse(refusal: Refused) -> None:
            refusals.add(who, refusal)

        try:
            hello = await self._log_in(reader, writer, self._settings.tls if public else None)
            who = f"{hello.user} at {who}"
            checked = CheckedReader(reader, hello, lambda: self._allowances[hello.user], refuse)
            with _counted(abort, self._clients[hello.user], MAX_PER_LOGIN):
                await broker.external_connected(checked, BoundedWriter(writer, abort), "default")
        except Refused as refusal:
            refuse(refusal)
        except (OSError, EOFError, asyncio.CancelledError):
            pass  # it went away, or we do; asyncio would print a traceback for either
        finally:
            abort()

    async def _log_in(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, tls: ssl.SSLContext | None
    ) -> Hello:
        task = asyncio.current_task()
        assert task
        # Aborting its transport in the midst of start_tls would leave the writer without one.
        with _counted(task.cancel, self._strangers, MAX_STRANGERS):
            try:
                async with asyncio.timeout(LOGIN_SECONDS):
                    if tls:
                        await writer.start_tls(tls)
                    return await greet(reader, writer, self._admits)
            except ssl.SSLError as error:
                raise Refused("broker-tls", f"the TLS handshake failed ({error.reason})") from None
            except TimeoutError:
                raise Refused("broker-login", f"no login in {LOGIN_SECONDS:g} s") from None

    def _admits(self, user: str, password: str) -> bool:
        hashed = self._settings.keys.logins.get(user, "")
        return user in self._allowances and mqtt.matches(password, hashed)


@contextlib.contextmanager
def _counted(end: _End, among: _Connections, most: int) -> Iterator[None]:
    """The oldest makes room, so that idle connections cannot lock a real agent out."""
    among[end] = None
    _trim(among, most)
    try:
        yield
    finally:
        among.pop(end, None)


def _trim(connections: _Connections, most: int) -> None:
    while len(connections) > most:
        end = next(iter(connections))
        del connections[end]
        end()


def _allowances(settings: ControllerSettings) -> dict[str, Allowance]:
    allowances = {CONTROLLER: Allowance(CONTROL_BYTES, math.inf)}
    for spec in settings.config.paths:
        for hop, node in enumerate(spec.points):
            allowance = allowances.setdefault(node_id(node), Allowance(0, SPARE_PER_SECOND))
            largest = status_limit(spec) if hop else report_limit(spec)
            allowance.packet_bytes = max(allowance.packet_bytes, largest + CONTROL_BYTES)
            allowance.per_second += 4 / spec.interval
    if network := settings.network:
        for node, ports in network.topology.ports.items():
            allowance = allowances.setdefault(node_id(node), Allowance(0, SPARE_PER_SECOND))
            largest = message_limit(network.spec, ports) + CONTROL_BYTES
            allowance.packet_bytes = max(allowance.packet_bytes, largest)
            allowance.per_second += 8 / network.spec.interval  # reports, statuses and answers
        allowances[CONTROLLER].packet_bytes = _LARGEST_TO_A_NODE
    for node in settings.members.nodes if settings.members else ():
        allowance = allowances.setdefault(node_id(node), Allowance(0, SPARE_PER_SECOND))
        allowance.packet_bytes = max(allowance.packet_bytes, MOST_STATE_BYTES + CONTROL_BYTES)
        allowances[mqtt.guest_id(node)] = Allowance(CONTROL_BYTES, GUEST_PER_SECOND)
        allowances[CONTROLLER].packet_bytes = _LARGEST_TO_A_NODE
    return allowances


def _bind(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, dualstack_ipv6=address.host == "::")
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise InputError(
            f"the broker cannot listen on {address}: {cause}. Under [broker], set listen to a "
            "free port at an address of this machine"
        ) from None
