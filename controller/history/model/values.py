"""What the controller hands to the history, and what it gets back."""

from dataclasses import dataclass, field
from typing import Literal

from controller.history.model.codec import Codec, Record
from controller.history.model.gaps import Gap
from controller.history.model.incident import Incident
from pqm.network.verdict import NetworkVerdict
from pqm.path.verdict import Verdict

Key = tuple[str, int, int]  # path, run, interval


class Event(Record, frozen=True):
    """A change in the traffic mix. It explains, and is no fault."""

    kind: str  # "shift" or "reroute"
    path: str
    text: str
    point: str = ""
    to_path: str = ""


EVENTS = Codec(Event)


@dataclass(frozen=True, slots=True)
class Entry:
    verdict: Verdict
    received: float
    like_past: tuple[float | None, ...] = ()  # each point's similarity to its recent past
    memory: bytes = b""  # what the path's judge needs to carry on from here
    gap: Gap | None = field(default=None, compare=False)  # before it. The history fills this in

    @property
    def key(self) -> Key:
        return self.verdict.path, self.verdict.run, self.verdict.interval


@dataclass(frozen=True, slots=True)
class Change:
    event: Literal["opened", "updated", "closed"]  # updated: its place or its sort is another
    incident: Incident


@dataclass(frozen=True, slots=True)
class Stored:
    fresh: tuple[Entry, ...]
    changes: tuple[Change, ...]
    network: NetworkVerdict | None = None  # unless it had been stored already


@dataclass(frozen=True, slots=True)
class QueuedNotice:
    """A change that a destination has yet to accept."""

    id: int
    body: bytes
    attempts: int  # this one included
    created: float
