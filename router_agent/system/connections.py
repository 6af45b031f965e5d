"""Keeps the table of translations as the kernel's connections come and go.

Events do nearly all of it. The whole table is read at the start, after events were lost, and now
and then while connections from before the start remain, since those end without an event.
"""

import logging
import pwd
import time
from collections.abc import Iterable
from itertools import groupby

from pqm.flows.key import FlowKey
from pqm.network.recording.translations import MOST_TRANSLATIONS, Translation, Translations
from router_agent.system.conntrack import Events, NoTracking
from router_agent.system.conntrack_helper import ConntrackHelper

log = logging.getLogger(__name__)

FOLLOWED = "NAT is followed by connection tracking"

_USUAL_PAUSE, _LEAST_PAUSE = 30.0, 1.0  # seconds between two readings of the table
_PAUSE_FACTOR = 10  # and no less than so many times what the last one took
_PARTS_AT_ONCE = 16


class Connections:
    """One thread at a time may call it."""

    def __init__(self, events: Events, helper: ConntrackHelper) -> None:
        self.translations = Translations()
        self._events, self._helper = events, helper
        self._known: dict[FlowKey, FlowKey] = {}  # each one's reply, by its original
        self._old: set[FlowKey] = set()  # of those, the ones that no event has told of
        self._listed: dict[FlowKey, FlowKey] | None = None  # so far, while the table is being read
        self._changed: set[FlowKey] = set()  # by events since that began
        self._lost = self._broken = False  # events, since then; and the helper
        self._asked = self._answered = 0.0
        self._ask()
        while self._listed is not None:
            self._take_answers(wait=True)

    @classmethod
    def follow(cls, account: pwd.struct_passwd | None = None) -> "Connections":
        """Takes CAP_NET_ADMIN, which only its helper needs afterwards. Raises NoTracking."""
        events, helper = Events(), ConntrackHelper(account)
        try:
            return cls(events, helper)
        except NoTracking:
            events.close()
            helper.close()
            raise

    def update(self, refused: Iterable[Translation] = ()) -> None:
        """`refused` are connections whose first packet has been dropped since the last call."""
        events, whole = self._events.read()
        now = time.monotonic_ns()
        if not whole:
            self._lost, self.translations.complete = True, False
        if self._listed is not None:
            self._changed.update(each.original for _, each in events)
        for began, run in groupby(_ends_first(events), key=lambda event: event[0]):
            connections = [each for _, each in run]
            self._begin(connections) if began else self._end(connections, now)
        self.translations.add_refused(set(refused), now)
        self.translations.end((), now)
        try:
            self._read_table_if_due()
        except NoTracking as trouble:
            log.error("%s any more: restart the agent", trouble)
            self._listed, self._broken = None, True

    def close(self) -> None:
        self._events.close()
        self._helper.close()

    def _begin(self, connections: list[Translation]) -> None:
        if len(connections) > (room := MOST_TRANSLATIONS - len(self._known)):
            self._lost, self.translations.complete = True, False
        self._known.update(connections[:room])
        self.translations.add(connections[:room])

    def _end(self, connections: list[Translation], now: int) -> None:
        for original, reply in connections:
            if self._known.get(original) == reply:
                del self._known[original]
                self._old.discard(original)
        self.translations.end(connections, now)

    def _read_table_if_due(self) -> None:
        if self._listed is not None:
            self._take_answers()
        elif not self._broken and (self._old or not self.translations.complete):
            pause = _USUAL_PAUSE if self.translations.complete else _LEAST_PAUSE
            pause = max(pause, _PAUSE_FACTOR * (self._answered - self._asked))
            if time.monotonic() > self._answered + pause:
                self._ask()

    def _ask(self) -> None:
        self._listed, self._changed, self._lost = {}, set(), False
        self._asked = time.monotonic()
        self._helper.ask()

    def _take_answers(self, wait: bool = False) -> None:
        assert self._listed is not None
        for _ in range(_PARTS_AT_ONCE):
            if (part := self._helper.answer(wait)) is None:
                return
            if not part:
                self._adopt(self._listed)
                return
            if len(self._listed) < MOST_TRANSLATIONS:
                self._listed.update(part)
            else:
                self._lost, self.translations.complete = True, False

    def _adopt(self, listed: dict[FlowKey, FlowKey]) -> None:
        """An event is newer than the list."""
        gone, new = (
            [Translation(*e) for e in one.items() - other.items() if e[0] not in self._changed]
            for one, other in ((self._known, listed), (listed, self._known))
        )
        self._end(gone, time.monotonic_ns())
        if not (self.translations.complete or self._lost):
            self.translations.replace_all(map(Translation._make, self._known.items()))
        self._begin(new)
        self._old.update(each.original for each in new if each.original in self._known)
        self._listed, self._changed, self._answered = None, set(), time.monotonic()


def without_tracking(trouble: NoTracking, nat: bool) -> str:
    return f"NAT cannot be followed, because {trouble}. " + (
        "Loss inside this router is estimated from counts, which miss it where ports are changed"
        if nat
        else "If this router translates addresses, give its node `nat = true`"
    )


def _ends_first(events: list[tuple[bool, Translation]]) -> list[tuple[bool, Translation]]:
    """The same changes in three runs, each of which is made at once: ends, beginnings, ends."""
    last = {connection: began for began, connection in events}
    begun = {connection: None for began, connection in events if began}
    ended = [each for each, began in last.items() if not began]
    short = [each for each in begun if not last[each]]
    return [
        *((False, each) for each in ended if each not in begun),
        *((True, each) for each in (*short, *(each for each in begun if last[each]))),
        *((False, each) for each in short),
    ]
