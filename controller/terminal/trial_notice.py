"""`pqm-controller test-notice`: opens and closes a made-up incident at each destination."""

import asyncio
import time
from pathlib import Path

import msgspec
from msgspec.structs import replace

from controller.history.model.incident import Incident
from controller.history.model.values import Change
from controller.history.notice_queue import notice_body
from controller.notices.destination import Destination
from controller.notices.notice import Failure, Notice
from controller.notices.services import destinations_of
from controller.terminal.access import print_json
from pqm.config.controller import load_controller
from pqm.config.parse.table import suggestion
from pqm.errors import InputError

_SUMMARY = "This is a test from pqm-controller test-notice. Nothing is wrong"


def send_test_notice(file: Path, only: str | None, hold: float, as_json: bool) -> bool:
    """Whether every destination accepted it. Neither the history nor the controller is needed."""
    destinations = destinations_of(load_controller(file))
    if not destinations:
        raise InputError(f"{file} names no destination. Add one under [controller.notify]")
    if only is not None and only not in destinations:
        raise InputError(f"no destination is named {only!r}. {suggestion(only, destinations)}")
    chosen = [each for each in destinations.values() if only in (None, each.name)]

    async def try_all() -> list[Failure | None]:
        return await asyncio.gather(*(_try(each, hold, as_json) for each in chosen))

    failures = asyncio.run(try_all())
    if as_json:
        print_json(
            [
                {"destination": each.name, "ok": not failure, "error": failure and failure.cause}
                for each, failure in zip(chosen, failures, strict=True)
            ]
        )
    return not any(failures)


async def _try(destination: Destination, hold: float, quiet: bool) -> Failure | None:
    def say(failure: Failure | None, success: str) -> None:
        if not quiet:
            mark, text = ("FAIL", failure.cause) if failure else ("ok", success)
            print(f"{mark:<5} {destination.name}: {text}", flush=True)

    now = time.time()
    incident = Incident(
        path="test",
        points=("a", "b"),
        link=("a", "b"),
        start=now,
        last_fault=now,
        kinds=(("drop", 1),),
    )
    hold = hold if destination.resolves else 0.0
    failure = await destination.send(_notice(Change("opened", incident)))
    say(failure, "it accepted the opening" + (f". The closing follows in {hold:g} s" * bool(hold)))
    if failure:
        return failure
    try:
        await asyncio.sleep(hold)
    finally:  # Ctrl-C leaves no one with an open alert
        incident = replace(incident, end=time.time(), ending="the test is over")
        failure = await destination.send(_notice(Change("closed", incident)))
        say(failure, "it accepted the closing")
    return failure


def _notice(change: Change) -> Notice:
    document = msgspec.json.decode(notice_body(change))
    # A receiver may skip an id that it has seen.
    document["id"] = f"test-{change.incident.start:.3f}-{change.event}"
    document["text"] = f"Incident 0 {change.event}: {_SUMMARY}"
    document["incident"]["summary"] = _SUMMARY
    return Notice(msgspec.json.encode(document))
