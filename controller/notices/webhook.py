"""Posting and reading JSON, and the webhook, which takes a notice's body as it is."""

import asyncio
import contextlib
import functools
import ssl
from collections.abc import AsyncIterator
from typing import TypeVar

import httpx
import msgspec

from controller.notices import destination
from controller.notices.notice import Failure, Notice
from pqm import __version__
from pqm.config.parse.address import Address

_HEADERS = {"Content-Type": "application/json", "User-Agent": f"pqm/{__version__}"}
# httpx lets a TLS error after the handshake through, as an OSError. The last two come from a
# host name or a proxy variable that it cannot use.
_ERRORS = (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError, ImportError)
_T = TypeVar("_T")


class Webhook(destination.Destination):
    def __init__(self, name: str, url: str) -> None:
        super().__init__(name)
        self._url = url

    async def send(self, notice: Notice) -> Failure | None:
        return await post(self._url, notice.body)


async def post(url: str, body: bytes, **headers: str) -> Failure | None:
    """The answer's body is never read."""
    try:
        async with (
            _client(url) as client,
            client.stream("POST", url, content=body, headers=headers) as answer,
        ):
            return None if answer.is_success else Failure.of_http(answer.status_code)
    except TimeoutError:
        return Failure(f"no answer in {destination.TIMEOUT:g} s")
    except _ERRORS as error:
        return Failure(f"the request failed ({type(error).__name__})")


async def get(url: str, kind: type[_T]) -> _T | None:
    """None if there is no answer of that kind."""
    try:
        async with _client(url) as client:
            answer = await client.get(url)
        return msgspec.json.decode(answer.raise_for_status().content, type=kind)
    except (*_ERRORS, msgspec.DecodeError):
        return None


@contextlib.asynccontextmanager
async def _client(url: str) -> AsyncIterator[httpx.AsyncClient]:
    local = Address(httpx.URL(url).host, 0).is_loopback  # which a proxy could not reach
    async with (
        # httpx's own time limit is for each read, which a trickle never reaches.
        asyncio.timeout(destination.TIMEOUT),
        httpx.AsyncClient(
            headers=_HEADERS, timeout=None, verify=system_trust(), trust_env=not local
        ) as client,
    ):
        yield client


@functools.cache
def system_trust() -> ssl.SSLContext:
    """The system's authorities, a company's own too. Reading them takes longer than a post."""
    return ssl.create_default_context()
