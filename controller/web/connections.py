"""Keeps idle and slow clients from taking the server's connections for good.

A connection may be held in many ways: by sending nothing, by trickling a head or a body, or by not
reading the answer. They are all alike in that no request gets finished. So each connection has a
deadline that only a finished request renews. And when all places are taken a newcomer is never
turned away: the address that holds most loses the connection that has waited longest.
"""

import asyncio
from collections import Counter

from uvicorn.protocols.http.h11_impl import H11Protocol

MAX_CONNECTIONS = 256
REQUEST_SECONDS = 60.0  # to ask and be answered: enough for the largest page on a slow line


class BoundedConnection(H11Protocol):
    _expiry: asyncio.TimerHandle

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._expiry = self.loop.call_later(REQUEST_SECONDS, self._drop)
        held = [
            each
            for each in self.connections
            if isinstance(each, BoundedConnection) and not each._expiry.cancelled()
        ]
        if len(held) > MAX_CONNECTIONS:
            shares = Counter(each._address for each in held)
            min(held, key=lambda each: (-shares[each._address], each._expiry.when()))._drop()

    def on_response_complete(self) -> None:
        if not self._expiry.cancelled():
            self._expiry.cancel()
            self._expiry = self.loop.call_later(REQUEST_SECONDS, self._drop)
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._expiry.cancel()
        super().connection_lost(exc)

    @property
    def _address(self) -> str:
        return self.client[0] if self.client else ""

    def _drop(self) -> None:
        self._expiry.cancel()
        self.transport.abort()  # closing would wait for the client to read
