"""Serving the app from within the controller's event loop."""

import ipaddress
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import uvicorn

from controller.history.db.database import Database
from controller.metrics import ControllerMetrics
from controller.names import NO_NAMES, Names
from controller.web.app import Problems, create_app
from controller.web.connections import MAX_CONNECTIONS, BoundedConnection
from controller.web.network.found import FindCables
from pqm.errors import InputError

# Accepted in one go. Too few to push out a newcomer before its request has been read.
_ACCEPTS = MAX_CONNECTIONS // 4
_MAX_REQUESTS = 2 * MAX_CONNECTIONS  # at work, also for clients that have gone. Past it: 503


class WebServer:
    """Binds at once, so that a bad address stops the controller before it starts work."""

    def __init__(
        self,
        database: Database,
        metrics: ControllerMetrics,
        host: str,
        port: int,
        token: str | None = None,
        problems: Problems = list,
        cables: FindCables = lambda: None,
        names: Callable[[], Names] = lambda: NO_NAMES,
    ) -> None:
        app = create_app(
            database, metrics, token=token, problems=problems, cables=cables, names=names
        )
        self._socket = _listen(host, port, guarded=bool(token))
        address, bound = self._socket.getsockname()[:2]
        address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address)
        self.url = f"http://[{address}]:{bound}" if ":" in address else f"http://{address}:{bound}"
        config = uvicorn.Config(
            app,
            lifespan="on",
            ws="none",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            http=BoundedConnection,
            backlog=_ACCEPTS,
            limit_concurrency=_MAX_REQUESTS,
            timeout_graceful_shutdown=2,
        )
        self._server = _Server(config)

    async def serve(self) -> None:
        with self._socket:
            await self._server.serve([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True


class _Server(uvicorn.Server):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        for listener in sockets or ():  # asyncio gave the kernel's queue the size of one go
            listener.listen(socket.SOMAXCONN)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they are the controller's


def _listen(host: str, port: int, guarded: bool) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(
            host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )[0]
        if not guarded and not ipaddress.ip_address(address[0]).is_loopback:
            raise InputError(
                f"the dashboard would be open to anyone who can reach {address[0]}: "
                "give it a token, or let it listen on 127.0.0.1"
            )
        both = address[0] == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(address, family=family, dualstack_ipv6=both)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(f"the dashboard cannot listen on {host} port {port}: {cause}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
    return listener
