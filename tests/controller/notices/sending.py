"""A made-up incident's notices, sent to a URL."""

import asyncio
from types import SimpleNamespace

from controller.history.model.incident import Incident, Part
from controller.history.model.values import Change
from controller.history.notice_queue import notice_body
from controller.notices.notice import Notice
from controller.notices.services import destinations_of
from pqm.protocol.drops import LossCause


def notice(event="opened", number=12, link=("core", "dc"), start=1.7e9):
    incident = Incident(
        id=number,
        path="west",
        points=link,
        link=link,
        start=start,
        last_fault=start + 10,
        end=start + 10 if event == "closed" else None,
        ending="the link is ok again",
        kinds=(("drop", 1),),
        parts=(Part("west", link),),
        sent=1000,
        missing=96,
        causes=(LossCause(link[0], "firewall", 96),),
    )
    return Notice(notice_body(Change(event, incident)))


def destination_at(url, name="x"):
    hook = url.startswith("http://")
    config = SimpleNamespace(
        file="c.toml", webhook=hook and url, notify={} if hook else {name: url}
    )
    (found,) = destinations_of(config).values()
    return found


def send(url, *arguments, name="x", **options):
    return asyncio.run(destination_at(url, name).send(notice(*arguments, **options)))
