"""Mocks of the services that take notices, on loopback. Each follows its documented API."""

import email
import email.policy
import json
import re
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from aiosmtpd.controller import Controller

from tests.support.services import free_port

SECRET = "Hunter2" + "x" * 25


class Receiver(ThreadingHTTPServer):
    """Takes any JSON. `statuses` are answered first, whatever is asked."""

    success = b"ok"

    def __init__(self, *statuses):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address = f"127.0.0.1:{self.server_port}"
        self.statuses, self.posts, self.accepted, self.open = list(statuses), 0, [], {}
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    @property
    def url(self):
        return f"http://{self.address}/{SECRET}"

    def answer(self, path, headers, body):
        return 200


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, text = self.server, self.rfile.read(int(self.headers["Content-Length"])).decode()
        body = json.loads(text)
        server.posts += 1
        try:
            forced = server.statuses and server.statuses.pop(0)
            status = forced or server.answer(self.path, self.headers, body)
        except (AssertionError, KeyError, TypeError, ValueError):
            status = 400
        if status < 300:
            server.accepted.append(body)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(server.success if status < 300 else b"no")

    def log_message(self, *_):
        pass


class PagerDuty(Receiver):
    @property
    def url(self):
        return f"pagerduty://{SECRET}?api=http://{self.address}"

    def answer(self, path, headers, body):
        assert (path, body["routing_key"]) == ("/v2/enqueue", SECRET)
        assert len(body["dedup_key"]) <= 255
        if body["event_action"] == "resolve":
            self.open.pop(body["dedup_key"], None)
            return 202
        payload = body["payload"]
        assert body["event_action"] == "trigger"
        assert 0 < len(payload["summary"]) <= 1024 and payload["source"]
        assert payload["severity"] in ("critical", "error", "warning", "info")
        datetime.fromisoformat(payload["timestamp"])
        self.open[body["dedup_key"]] = payload
        return 202


class Opsgenie(Receiver):
    alerts = "/v2/alerts"

    @property
    def url(self):
        return f"opsgenie://{SECRET}?api=http://{self.address}"

    def answer(self, path, headers, body):
        if headers["Authorization"] != f"GenieKey {SECRET}":
            return 401
        if closing := re.fullmatch(rf"{self.alerts}/([^/]+)/close\?identifierType=alias", path):
            self.open.pop(unquote(closing[1]), None)
            return 202
        assert path == self.alerts and re.fullmatch("P[1-5]", body["priority"])
        limits = {"message": 130, "alias": 512, "description": 15_000, "entity": 512}
        if any(len(body.get(field, "")) > limit for field, limit in limits.items()):
            return 422
        self.open[body["alias"]] = body
        return 202


class Jira(Opsgenie):
    """Jira Service Management. Its host is not in Apprise's URL, so a test must set that."""

    alerts = "/jsm/ops/integration/v2/alerts"
    success = b'{"result": "Request will be processed", "requestId": "43a29c5c"}'
    url = f"jira://{SECRET}/#network"


class Splunk(Receiver):
    """Splunk On-Call's REST endpoint. A test must set its host too."""

    url = f"splunk://network@{SECRET}"

    def answer(self, path, headers, body):
        assert path == f"/{SECRET}/network"
        if body["message_type"] == "RECOVERY":
            self.open.pop(body["entity_id"], None)
        elif body["message_type"] in ("CRITICAL", "WARNING"):
            self.open[body["entity_id"]] = body
        return 200


class Alertmanager(Receiver):
    @property
    def url(self):
        return f"alertmanager://pqm:{SECRET}@{self.address}?team=network"

    def answer(self, path, headers, body):
        assert path == "/api/v2/alerts" and isinstance(body, list)
        assert headers["Authorization"].startswith("Basic ")
        for alert in body:
            for name, value in (*alert["labels"].items(), *alert["annotations"].items()):
                assert re.fullmatch(r"[a-zA-Z_]\w*", name) and isinstance(value, str)
            start, end = (datetime.fromisoformat(alert[key]) for key in ("startsAt", "endsAt"))
            assert start <= end
            identity = frozenset(alert["labels"].items())
            self.open[identity] = alert
            if end <= datetime.now(UTC):
                del self.open[identity]
        return 200


class Slack(Receiver):
    """An incoming webhook. Its host is not in Apprise's URL, so a test must set that."""

    url = f"slack://T000/B000/{SECRET}"

    def answer(self, path, headers, body):
        if path != f"/services/T000/B000/{SECRET}":
            return 404
        assert body.get("text") or body.get("blocks") or body["attachments"]
        return 200


class MailServer:
    """`replies` answer the first RCPT commands."""

    def __init__(self, *replies):
        self.replies, self.posts, self.accepted = list(replies), 0, []
        self._server = Controller(self, "127.0.0.1", free_port(), server_hostname="mail.test")
        self.url = f"mailto://127.0.0.1:{self._server.port}?from=pqm@example.net&to=noc@example.net"

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop()

    async def handle_RCPT(self, server, session, envelope, address, options):
        self.posts += 1
        if self.replies:
            return f"{self.replies.pop(0)} not now"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.accepted.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"
