"""PagerDuty and Opsgenie, each through its own API.

Apprise does not serve for these. It closes an Opsgenie alert by the id of the request that made it,
which is not the alert's id. For PagerDuty it demands an account's API key, which the Events API
does not need, and it sends nowhere but to PagerDuty's own hosts.
"""

import re
from collections.abc import Mapping
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from msgspec.json import encode

from controller.notices.destination import Destination
from controller.notices.notice import Failure, Notice, utc
from controller.notices.webhook import post
from pqm.config.parse.values import http_url
from pqm.errors import InputError


class PagerDuty(Destination):
    """The Events API, version 2."""

    resolves = True

    def __init__(self, name: str, url: str) -> None:
        super().__init__(name)
        self._key = _key(url, "pagerduty://INTEGRATION_KEY")
        options = _options(url, severity=("critical", "error", "warning", "info"))
        self._severity = options["severity"]
        self._url = _api(options, "events", "pagerduty.com") + "/v2/enqueue"

    async def send(self, notice: Notice) -> Failure | None:
        event: dict[str, object] = {
            "routing_key": self._key,
            "dedup_key": notice.key(self.name),
            "event_action": "resolve" if notice.closed else "trigger",
        }
        if not notice.closed:
            event["payload"] = {
                "summary": _shortened(notice.title, 1024),
                "source": _shortened(notice.place, 255),
                "severity": self._severity,
                "timestamp": utc(notice.incident["start"]),
                "class": notice.incident["kind"],
                "custom_details": notice.facts,
            }
        return await post(self._url, encode(event))


class Opsgenie(Destination):
    """The Alert API, version 2, which Jira Service Management has too."""

    resolves = True

    def __init__(self, name: str, url: str) -> None:
        super().__init__(name)
        self._key = _key(url, "opsgenie://API_KEY")
        options = _options(url, priority=("P3", "P1", "P2", "P4", "P5"))
        self._priority = options["priority"]
        self._url = _api(options, "api", "opsgenie.com") + "/v2/alerts"

    async def send(self, notice: Notice) -> Failure | None:
        alias = notice.key(self.name)
        if notice.closed:
            return await close_alert(self._url, self._key, alias, notice.text)
        alert = {
            "message": _shortened(notice.title, 130),
            "alias": alias,
            "description": _shortened(notice.text, 15_000),
            "entity": _shortened(notice.place, 512),
            "priority": self._priority,
            "source": "pqm",
        }
        return await post(self._url, encode(alert), Authorization=f"GenieKey {self._key}")


async def close_alert(alerts: str, key: str, alias: str, note: str) -> Failure | None:
    """Through Opsgenie's API, whose alerts are at the URL `alerts`."""
    url = f"{alerts}/{quote(alias, safe='')}/close?identifierType=alias"
    closing = {"source": "pqm", "note": _shortened(note, 15_000)}
    return await post(url, encode(closing), Authorization=f"GenieKey {key}")


def _key(url: str, form: str) -> str:
    """Apprise's form for PagerDuty has an API key after an @, which is not needed."""
    parts = urlsplit(url)
    key = unquote(parts.netloc.partition("@")[0])
    if not re.fullmatch(r"[!-~]+", key) or parts.path.strip("/"):
        raise InputError(f"must be like {form}")
    return key


def _options(url: str, **choices: tuple[str, ...]) -> dict[str, str]:
    """The first choice is the default."""
    choices["region"] = ("us", "eu")
    given = dict(parse_qsl(urlsplit(url).query, keep_blank_values=True))
    if set(given) - {*choices, "api"}:
        raise InputError(f"has an unknown option. Choose from: api, {', '.join(choices)}")
    for option, words in choices.items():
        if given.setdefault(option, words[0]) not in words:
            raise InputError(f"{option} must be one of: {', '.join(sorted(words))}")
    return given


def _api(options: Mapping[str, str], host: str, domain: str) -> str:
    if "api" not in options:
        return f"https://{host}{'.eu' if options['region'] == 'eu' else ''}.{domain}"
    try:
        return http_url(options["api"]).rstrip("/")
    except InputError:
        raise InputError("api must be like https://HOST") from None


def _shortened(text: str, limit: int) -> str:
    """In bytes, which is safe whichever way a service counts."""
    if len(encoded := text.encode()) <= limit:
        return text
    return encoded[: limit - 3].decode(errors="ignore") + "..."
