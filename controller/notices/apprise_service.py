"""Slack, Teams, email and every other service that Apprise knows.

Apprise says only whether a notice was sent. The service's status code, which tells a refusal from
a passing fault, is in the lines that it logs. Those lines may also hold secrets, so the number is
all that is taken from them. A failure without a number counts as passing.
"""

import asyncio
import logging
import re
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from urllib.parse import urlencode

import apprise
from apprise.logger import NotifyLogEntry
from apprise.plugins.jira import JIRA_API_LOOKUP, NotifyJira
from apprise.plugins.splunk import NotifySplunk

from controller.notices.destination import TIMEOUT, Destination
from controller.notices.notice import Failure, Notice
from controller.notices.pagers import close_alert
from pqm.errors import InputError

_HTTP_STATUS = re.compile(r"\berror=(\d{3})\b")
_SMTP_STATUS = re.compile(r"^Socket Exception: .*?\(([45]\d\d), b?['\"]|was refused: ([45]\d\d) ")
_ASSET = apprise.AppriseAsset(
    app_id="pqm", app_desc="pqm", image_url_mask="", image_url_logo="", async_mode=False
)
# SMTP's status is logged only at this level. No handler of ours gets the lines.
logging.getLogger("apprise").setLevel(logging.DEBUG)
logging.getLogger("apprise").propagate = False


class AppriseService(Destination):
    def __init__(self, name: str, url: str) -> None:
        super().__init__(name)
        self._url = url
        service = apprise.Apprise.instantiate(url, asset=_ASSET)
        if service is None or not service.enabled:
            raise InputError(
                "Apprise cannot use this URL. Check its form at https://appriseit.com/services/"
            )
        self._key_options = _key_options(service)
        self.resolves = bool(self._key_options)
        self._jira = service if isinstance(service, NotifyJira) else None

    async def send(self, notice: Notice) -> Failure | None:
        if self._jira is not None and notice.closed:
            # Apprise would close the alert by the id of the request that made it, which is not the
            # alert's id. Where it has not stored that id, it sends nothing and reports success.
            alerts = JIRA_API_LOOKUP[str(self._jira.region_name)]
            return await close_alert(alerts, self._jira.apikey, notice.key(self.name), notice.text)
        # Not in asyncio's pool: a service that hangs must hold up neither the history's
        # transactions, which run there, nor the controller's exit.
        outcome: Future[Failure | None] = Future()
        outcome.set_running_or_notify_cancel()
        threading.Thread(target=lambda: outcome.set_result(self._send(notice)), daemon=True).start()
        try:
            return await asyncio.wait_for(asyncio.wrap_future(outcome), 2 * TIMEOUT)
        except TimeoutError:  # an email takes several answers
            return Failure(f"no answer in {2 * TIMEOUT:g} s")

    def _service_for(self, notice: Notice) -> apprise.NotifyBase | None:
        """A pager's URL gets the incident's key, in place of any that it had."""
        url = self._url
        if self.resolves:
            options = dict.fromkeys(self._key_options, notice.key(self.name))
            if "dedup" in options:
                options["action"] = "map"
            url += ("&" if "?" in url else "?") + urlencode(options)
        service = apprise.Apprise.instantiate(url, asset=_ASSET)
        if notice.closed and isinstance(service, NotifySplunk):
            service.action = "recovery"  # the URL's own action is for the opening
        return service

    def _send(self, notice: Notice) -> Failure | None:
        services = apprise.Apprise(asset=_ASSET)
        services.add(self._service_for(notice) or [])
        result = services.notify(
            notice.text,
            notice.title,
            apprise.NotifyType.SUCCESS if notice.closed else apprise.NotifyType.FAILURE,
            body_format=apprise.NotifyFormat.TEXT,
            log_level=logging.DEBUG,
        )
        return None if result else _failure(result.logs())


def _key_options(service: apprise.NotifyBase) -> tuple[str, ...]:
    """The options of its URL that tie a closing to its opening. Only a pager has any."""
    if isinstance(service, NotifySplunk):
        return ("entity_id",)
    if isinstance(service, NotifyJira):
        return ("alias",)
    options = service.template_args
    if "dedup" in options and "action" in options:
        return "dedup", str(options["dedup"].get("alias_of", "dedup"))
    return ()


def _failure(lines: Iterable[NotifyLogEntry]) -> Failure:
    """With several recipients, it is permanent only if each refusal is."""
    failures = []
    for line in lines:
        if line.level == "WARNING" and (status := _HTTP_STATUS.search(line.message)):
            failures.append(Failure.of_http(int(status[1])))
        elif status := _SMTP_STATUS.search(line.message):
            failures.append(Failure.of_smtp(int(status[1] or status[2])))
    unknown = Failure("the service could not be reached, or did not accept the notice")
    return min(failures, key=lambda failure: failure.permanent, default=unknown)
