"""Opening and resolving alerts in a real Alertmanager."""

import asyncio
import json
import time
from types import SimpleNamespace

import pytest

from controller.notices import alertmanager
from controller.notices.notice import utc
from controller.notices.webhook import post
from tests.controller.notices.sending import destination_at, notice, send
from tests.support.receivers import Receiver
from tests.support.services import Alertmanager, wait_for


@pytest.fixture
def pager():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def server(pager):
    with Alertmanager(pager.url) as server:
        server.url = f"alertmanager://{server.address}?team=network"
        yield server


def firing(server):
    labels = (alert["labels"] for alert in server.firing())
    return sorted((each.get("destination", ""), each["incident"]) for each in labels)


def test_an_installation_resolves_only_its_own_alert(server):
    assert [send(server.url, name=name) for name in ("east", "west")] == [None, None]
    assert firing(server) == [("east", "12"), ("west", "12")]
    assert send(server.url, "closed", name="east") is None
    assert firing(server) == [("west", "12")]


@pytest.mark.parametrize(("ahead", "lasted"), [(2, 1000), (300, 10), (-300, 10)])
def test_a_closing_reaches_the_pager_though_the_clocks_differ(
    server, pager, monkeypatch, ahead, lasted
):
    monkeypatch.setattr(alertmanager, "time", SimpleNamespace(time=lambda: time.time() + ahead))
    start = time.time() + ahead - lasted
    assert send(server.url, start=start) is None
    wait_for(lambda: pager.accepted, server.log)
    assert send(server.url, "closed", start=start) is None
    assert firing(server) == []
    wait_for(lambda: len(pager.accepted) > 1, server.log)
    assert [each["status"] for each in pager.accepted] == ["firing", "resolved"]


def test_an_alert_of_the_last_release_is_kept_and_resolved_but_not_anothers(server):
    labels = {"alertname": "PqmIncident", "severity": "critical", "team": "network"}
    older = [
        {
            "labels": labels | {"incident": number},
            "annotations": {"start": utc(start)},
            "startsAt": utc(start),
            "endsAt": utc(time.time() + 3600),
        }
        for number, start in (("12", 1.7e9), ("13", 1.6e9))
    ]
    asyncio.run(post(f"http://{server.address}/api/v2/alerts", json.dumps(older).encode()))
    upgraded = destination_at(server.url)
    for number in 12, 13:
        asyncio.run(upgraded.send(notice("opened", number)))
    assert firing(server) == [("", "12"), ("", "13"), ("x", "13")]
    for number in 12, 13:
        asyncio.run(upgraded.send(notice("closed", number, start=1.7e9 - 10)))
    assert firing(server) == [("", "13")]
