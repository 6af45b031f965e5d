"""Posts incident changes from the history's webhook queue, until the receiver accepts each."""

import asyncio
import contextlib
import ssl
import time
from collections.abc import Callable

import httpx

from controller.history.db.database import DatabaseUnavailable
from controller.history.model.values import Notice
from controller.history.webhook_queue import WebhookQueue
from controller.log import ERROR, INFO, WARNING, Log
from controller.metrics import ControllerMetrics
from pqm import __version__
from pqm.config.parse.address import Address

TIMEOUT = 10.0
LONGEST_PAUSE = 300.0
GIVE_UP_AFTER = 86400.0
_POLL_SECONDS = 0.5
_HEADERS = {"Content-Type": "application/json", "User-Agent": f"pqm/{__version__}"}


class Webhook:
    """The URL is often a secret, so no message holds it."""

    def __init__(
        self,
        queue: WebhookQueue,
        url: Callable[[], str | None],
        metrics: ControllerMetrics,
        log: Log,
    ) -> None:
        self._queue, self._url, self._metrics, self._log = queue, url, metrics, log
        self._failing = False
        self._stopping = False

    async def run(self) -> None:
        while not self._stopping:
            notices: list[Notice] = []
            if url := self._url():
                with contextlib.suppress(DatabaseUnavailable):  # the clerk tells of that
                    notices = await asyncio.to_thread(self._queue.claim, time.time(), 3 * TIMEOUT)
            if not (url and notices):
                await asyncio.sleep(_POLL_SECONDS)
                continue
            tls = ssl.create_default_context()  # the system's authorities, a company's own too
            await asyncio.gather(*(self._deliver(url, notice, tls) for notice in notices))

    def stop(self) -> None:
        """`run` returns once the posts under way are settled, so that none is made twice."""
        self._stopping = True

    async def _deliver(self, url: str, notice: Notice, tls: ssl.SSLContext) -> None:
        failure = await _post(url, notice.body, tls)
        self._metrics.webhook(failure is None)
        expired = time.time() - notice.created > GIVE_UP_AFTER
        if failure and expired:
            self._log.event("webhook", f"webhook: {failure}. Gave up a notice after a day", ERROR)
        elif bool(failure) != self._failing:
            self._failing = bool(failure)
            text = f"webhook: {failure}. Trying again" if failure else "the webhook works again"
            self._log.event("webhook", text, WARNING if failure else INFO)
        pause = min(2.0 ** min(notice.attempts - 1, 16), LONGEST_PAUSE)
        while True:
            try:
                if failure and not expired:
                    return await asyncio.to_thread(
                        self._queue.retry, notice.id, time.time() + pause
                    )
                return await asyncio.to_thread(self._queue.done, notice.id)
            except DatabaseUnavailable:
                await asyncio.sleep(_POLL_SECONDS)


async def _post(url: str, body: bytes, tls: ssl.SSLContext) -> str | None:
    """What went wrong, if anything. The answer's body is never read."""
    try:
        local = Address(httpx.URL(url).host, 0).is_loopback  # which a proxy could not reach
        async with (
            asyncio.timeout(TIMEOUT),  # httpx's is for each read, which a trickle never reaches
            httpx.AsyncClient(timeout=None, verify=tls, trust_env=not local) as client,
            client.stream("POST", url, content=body, headers=_HEADERS) as answer,
        ):
            return None if answer.is_success else f"the answer was HTTP {answer.status_code}"
    except TimeoutError:
        return f"no answer in {TIMEOUT:g} s"
    # The last two come from a host name or a proxy variable that httpx cannot use.
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, ImportError) as error:
        return f"the request failed ({type(error).__name__})"
