"""One line for each event, on standard output: a sentence, or a JSON object that holds it."""

import contextlib
import os
import re
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import msgspec

from controller.history.documents import gap_document, incident_document, verdict_document
from controller.history.model.stored_verdict import stored_verdict
from controller.history.model.values import Change, Entry, Event
from controller.names import NO_NAMES
from pqm.errors import Refused
from pqm.network.judging import sentences
from pqm.network.spec import NAME as NETWORK
from pqm.network.verdict import NetworkVerdict
from pqm.protocol.verdict import Status

VERSION = 1
INFO, WARNING, ERROR = "info", "warning", "error"

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def _to_standard_output(line: bytes) -> None:
    """Unbuffered, and a full disk costs log lines rather than verdicts."""
    with contextlib.suppress(OSError):
        while line:
            line = line[os.write(1, line) :]


class Log:
    def __init__(self, as_json: bool, write: Callable[[bytes], None] = _to_standard_output) -> None:
        self.as_json = as_json
        self.names = NO_NAMES
        self._write = write

    def event(self, event: str, text: str, level: str = INFO, **fields: Any) -> None:
        now = time.time()
        text = text.encode(errors="backslashreplace").decode()  # file names need not be UTF-8
        if self.as_json:
            head = {"version": VERSION, "event": event, "time": now, "level": level, "text": text}
            self._write(msgspec.json.encode(head | fields | head) + b"\n")
            return
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(now))  # as the agents write it
        line = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)
        self._write(f"{stamp} {level.upper():7} {line}\n".encode())

    def _named(self, event: str, text: str, level: str = INFO, **fields: Any) -> None:
        """An event that may tell of addresses in the traffic."""
        self.event(event, self.names.in_text(text), level, **self.names.in_json(fields))

    def verdict(self, entry: Entry) -> None:
        verdict = entry.verdict
        if gap := entry.gap:
            text = f"{verdict.path}: {gap.sentence}"
            self.event("gap", text, WARNING, path=verdict.path, **gap_document(gap))
        self._named(
            "verdict",
            f"{verdict.path} #{verdict.interval} {verdict.status}: {verdict.reason}",
            WARNING if verdict.status is Status.FAULTY else INFO,
            **(_verdict_fields(entry) if self.as_json else {}),
        )

    def network(self, verdict: NetworkVerdict, addresses: Iterable[tuple[str, str]]) -> None:
        for node, text in addresses:
            self._named("addresses", f"{NETWORK}: {text}", node=node)
        self._named(
            "network",
            f"{NETWORK} #{verdict.interval} {verdict.status}: {verdict.reason}",
            WARNING if verdict.status is Status.FAULTY else INFO,
            **(verdict.document() if self.as_json else {}),
        )
        for move in verdict.reroutes:
            where = {"path": None, "point": move.node, "to_path": None, "node": move.node}
            links = {"from_link": move.old.name, "to_link": move.new.name}
            self.event("reroute", f"{NETWORK}: {sentences.reroute(move)}", INFO, **where, **links)

    def changes(self, changes: Iterable[Change]) -> None:
        for change in changes:
            incident = change.incident
            ending = f"; {incident.ending}" if incident.ending else ""
            ending += " (silenced)" if incident.silenced else ""
            if steps := incident.end is None and incident.next_steps:
                ending += f". {steps[0]}"
            self.event(
                "incident",
                f"{incident.where}: incident {incident.id} {change.event}: "
                f"{self.names.in_text(incident.sentence)}{ending}",
                ERROR if change.event == "opened" and not incident.silenced else INFO,
                change=change.event,
                incident=self.names.in_json(incident_document(incident)),
            )

    def traffic(self, event: Event) -> None:
        where = {"path": event.path, "point": event.point or None, "to_path": event.to_path or None}
        self._named(event.kind, f"{event.path}: {event.text}", INFO, **where)


def _verdict_fields(entry: Entry) -> dict[str, Any]:
    """The API's document, with the blamed link's figures lifted to the top."""
    document = verdict_document(stored_verdict(entry.verdict, entry.received, entry.like_past))
    named = (link for link in document["links"] if (link["from"], link["to"]) == document["link"])
    blamed: dict[str, Any] = next(named, {})
    lifted = {key: blamed.get(key) for key in ("kind", "sent", "missing", "unexpected")}
    listed = {key: blamed.get(key, []) for key in ("flows", "causes")}
    return {"path": entry.verdict.path, **document, **lifted, **listed}


QUIET_SECONDS = 10.0  # between two lines about the same reason


@dataclass(slots=True)
class _Count:
    logged_at: float
    count: int = 0
    detail: str = ""


class Refusals:
    """Counts every discarded message, and logs so few that a flood cannot fill the log."""

    def __init__(self, log: Log, count: Callable[[str], None], clock: Callable[[], float]) -> None:
        self._log = log
        self._count = count
        self._clock = clock
        self._by_reason: dict[str, _Count] = {}  # reasons are fixed words, so this stays small

    def add(self, origin: str, refusal: Refused) -> None:
        reason = refusal.reason
        detail = origin + str(refusal).removeprefix(reason)
        self._count(reason)
        if counted := self._by_reason.get(reason):
            counted.count += 1
            counted.detail = detail
        else:
            self._by_reason[reason] = _Count(self._clock())
            self._tell(reason, 1, detail)

    @contextlib.contextmanager
    def catching(self, origin: str) -> Iterator[None]:
        try:
            yield
        except Refused as refused:
            self.add(origin, refused)
        except Exception as error:  # a router's bytes that find a bug must not stop the controller
            where = traceback.extract_tb(error.__traceback__)[-1]
            detail = f"{type(error).__name__} at {where.filename}:{where.lineno}"
            self.add(origin, Refused("internal-error", detail))

    def flush(self, everything: bool = False) -> None:
        now = self._clock()
        for reason, counted in list(self._by_reason.items()):
            if everything or now - counted.logged_at >= QUIET_SECONDS:
                del self._by_reason[reason]
                if counted.count:
                    self._by_reason[reason] = _Count(now)
                    self._tell(reason, counted.count, counted.detail)

    def _tell(self, reason: str, count: int, detail: str) -> None:
        what = f"a message ({reason})" if count == 1 else f"{count:,} more ({reason}), the last"
        text = f"refused {what}: {detail[:500]}"
        self._log.event("refused", text, WARNING, reason=reason, count=count)
