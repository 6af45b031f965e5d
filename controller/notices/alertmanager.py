"""Prometheus's Alertmanager, through version 2 of its API. Apprise does not know it."""

import re
import time
from urllib.parse import parse_qsl, urlencode, urlsplit

import msgspec

from controller.notices.destination import Destination
from controller.notices.notice import Failure, Notice, utc
from controller.notices.webhook import get, post
from pqm.config.parse.values import http_url
from pqm.errors import InputError

_LIFETIME = 3600.0  # of an alert that is not repeated: an upgrade of the controller resolves none
# Alertmanager ignores an end that is still to come by its own clock. Ours may be this far ahead.
_CLOCK_ERROR = 600.0


class _Alert(msgspec.Struct):
    labels: dict[str, str]
    annotations: dict[str, str]


class Alertmanager(Destination):
    """It keeps alerts only in memory, so they are sent again and again.

    The labels are an alert's identity. So they hold nothing that may change while an incident is
    open, as its place and kind may. Earlier releases set no `destination` label. An alert that one
    of them opened stays without it, so that an upgrade neither pages again nor leaves it open.
    """

    resolves = True
    repeat = 60.0  # as Prometheus does

    def __init__(self, name: str, url: str) -> None:
        super().__init__(name)
        parts = urlsplit(url)
        scheme = "https" if parts.scheme == "alertmanagers" else "http"
        self._url = f"{scheme}://{parts.netloc}{parts.path.rstrip('/')}/api/v2/alerts"
        try:
            http_url(self._url)
        except InputError:
            raise InputError("must be like alertmanager://HOST:9093") from None
        self._labels = {"alertname": "PqmIncident", "severity": "critical"}
        self._labels |= dict(parse_qsl(parts.query))
        if not all(re.fullmatch(r"[a-zA-Z_]\w*", label, re.ASCII) for label in self._labels):
            raise InputError("a label's name may hold only letters, digits and _")
        self._older_alerts: list[_Alert] | None = None  # those without the label, once read
        self._older_incidents: set[str] = set()  # remembered, since an incident's start can move

    async def send(self, notice: Notice) -> Failure | None:
        labels = self._labels | {"incident": str(notice.incident["id"])}
        if not await self._has_older_alert(labels, notice.facts["Start"]):
            labels.setdefault("destination", self.name)
        now = time.time()
        end = now - _CLOCK_ERROR if notice.closed else now + _LIFETIME
        alert = {
            "labels": labels,
            "annotations": {label.lower(): fact for label, fact in notice.facts.items()}
            | {"summary": notice.incident["summary"], "description": notice.text},
            "startsAt": utc(min(notice.incident["start"], now, end)),  # a router's may be ahead
            "endsAt": utc(end),
        }
        return await post(self._url, msgspec.json.encode([alert]))

    async def _has_older_alert(self, labels: dict[str, str], start: str) -> bool:
        """The start tells it from another installation's incident of the same number."""
        if self._older_alerts is None:
            query = urlencode({"filter": ['destination=""', 'incident!=""']}, doseq=True)
            self._older_alerts = await get(f"{self._url}?{query}", list[_Alert])
        for alert in self._older_alerts or ():
            if alert.labels == labels and alert.annotations.get("start") == start:
                self._older_incidents.add(labels["incident"])
        return labels["incident"] in self._older_incidents
