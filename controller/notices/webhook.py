"""Posting JSON, and the webhook, which takes a notice's body as it is."""

import asyncio
import functools
import ssl

import httpx

from controller.notices import destination
from controller.notices.notice import Failure, Notice
from pqm import __version__
from pqm.config.parse.address import Address

_HEADERS = {"Content-Type": "application/json", "User-Agent": f"pqm/{__version__}"}


class Webhook(destination.Destination):
    def __init__(self, name: str, url: str) -> None:
        super().__init__(name)
        self._url = url

    async def send(self, notice: Notice) -> Failure | None:
        return await post(self._url, notice.body)


async def post(url: str, body: bytes, **headers: str) -> Failure | None:
    """The answer's body is never read."""
    try:
        local = Address(httpx.URL(url).host, 0).is_loopback  # which a proxy could not reach
        async with (
            # httpx's own time limit is for each read, which a trickle never reaches.
            asyncio.timeout(destination.TIMEOUT),
            httpx.AsyncClient(timeout=None, verify=system_trust(), trust_env=not local) as client,
            client.stream("POST", url, content=body, headers=_HEADERS | headers) as answer,
        ):
            return None if answer.is_success else Failure.of_http(answer.status_code)
    except TimeoutError:
        return Failure(f"no answer in {destination.TIMEOUT:g} s")
    # httpx lets a TLS error after the handshake through, as an OSError. The last two come from a
    # host name or a proxy variable that it cannot use.
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError, ImportError) as error:
        return Failure(f"the request failed ({type(error).__name__})")


@functools.cache
def system_trust() -> ssl.SSLContext:
    """The system's authorities, a company's own too. Reading them takes longer than a post."""
    return ssl.create_default_context()
