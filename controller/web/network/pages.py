"""What the pages of the network, of a wire or router, and of one of their incidents show."""

import re
from collections import Counter
from typing import Any

from starlette.exceptions import HTTPException

from controller.history import network_series
from controller.history.db.schema import NETWORK_ROW
from controller.history.model.incident import Incident
from controller.history.model.path_status import STALE, WAITING
from controller.history.network_reader import NetworkReader, NetworkStatus
from controller.history.reader import HistoryReader
from controller.history.traffic.sightings import WIRE, SightingIndex
from controller.web import slight_loss
from controller.web.charts import Plots
from controller.web.network import drawing
from controller.web.network.place_status import PlaceStatus, status_of, statuses_of
from controller.web.network.places import timeline
from controller.web.overview import are
from controller.web.parameters import Parameters
from controller.web.timeline import LIVE_INTERVALS, times_around
from pqm.formatting import count
from pqm.judging.place import Place, PlaceKind
from pqm.protocol.verdict import Status

Context = dict[str, Any]

_LATEST_ROWS = 5
_SEARCHED = 500  # of the newest incidents and events, for those of one place


class NetworkPages:
    def __init__(
        self, reader: HistoryReader, network: NetworkReader, sightings: SightingIndex
    ) -> None:
        self._reader, self._network, self._sightings = reader, network, sightings

    def status(self, now: float) -> NetworkStatus:
        if (status := self._network.status(now, former=True)) is None:
            raise HTTPException(404, "No network is described. List its links, and run pqm init.")
        return status

    def map(self, parameters: Parameters, now: float) -> Context:
        network = self.status(now)
        every = statuses_of(network)
        words = (parameters.text("q") or "").replace("->", " ").casefold().split()
        found = [s for s in every if all(word in s.place.label.casefold() for word in words)]
        events = self._reader.events(path=NETWORK_ROW, since=now - 3600, limit=_SEARCHED)
        return {
            "network": network,
            "headline": _headline(network, every),
            "map": drawing.draw(network),
            "places": sorted(found, key=lambda status: status.rank),
            "events": [each for each in events if each[1].kind == "reroute"][:_LATEST_ROWS],
            "past": self._reader.incidents(path=NETWORK_ROW, open=False, limit=_LATEST_ROWS),
            "troubled_paths": sum(path.status != Status.OK for path in self._reader.paths(now)),
        }

    def place(self, key: str, seconds: float, now: float) -> Context:
        network = self.status(now)
        state, status = network.state, status_of(network, key)
        place, database = status.place, self._network.database
        is_wire = place.kind is PlaceKind.WIRE
        until = now if seconds else state.time or now
        since = until - (seconds or LIVE_INTERVALS * state.interval)
        shown = timeline(database, state, place, since, until)
        recent = network_series.latest_ok(database, place, slight_loss.INTERVALS)
        incidents = self._reader.incidents(path=NETWORK_ROW, limit=_SEARCHED)
        its = [each for each in incidents if _charted(each).key == key]
        events = self._reader.events(path=NETWORK_ROW, limit=_SEARCHED)
        return {
            "network": network,
            "status": status,
            "slight_losses": slight_loss.slight_losses((place, each) for each in recent),
            "plots": Plots(shown, 0),
            "beside": [each for each in statuses_of(network) if _touches(each.place, place)],
            "same_traffic": self._sightings.like(WIRE, key, now) if is_wire else [],
            "alarms": [each for each in its if each.end is None],
            "past": its[:_LATEST_ROWS],
            "events": [e for e in events if e[1].point == place.nodes[0]][:_LATEST_ROWS],
        }

    def incident(self, incident: Incident, now: float) -> Context:
        network = self.status(now)
        state = network.state
        times = times_around(incident, state.interval, state.time if network.current else now)
        shown = timeline(self._network.database, state, _charted(incident), *times)
        return {"status": network, "plots": Plots(shown, 0)}


def _charted(incident: Incident) -> Place:
    """An agent's incident shows with its router. No router has the whole network's empty name."""
    return Place.router(incident.span[0]) if incident.about_an_agent else incident.place


def _touches(other: Place, place: Place) -> bool:
    """A router and its wires do, as do a cable's two wires, and a shared link and its pairs."""
    if other.kind is place.kind:
        ends, others = (set(re.split(" [→↔] ", each.label)) for each in (place, other))
        return other != place and (ends <= others or others <= ends)
    return bool(set(place.nodes) & set(other.nodes))


def _headline(network: NetworkStatus, places: list[PlaceStatus]) -> tuple[str, str]:
    """It says that all is well only where all of it is known to be."""
    if network.status == WAITING:
        return WAITING, "Waiting for the first report"
    if network.status == STALE:
        return STALE, "The network stopped reporting"
    faulty = Counter(each.place.kind.value for each in places if each.shade == Status.FAULTY)
    if faulty:
        what = " and ".join(count(number, noun) for noun, number in faulty.items())
        return Status.FAULTY, f"{what} {'is' if faulty.total() == 1 else 'are'} faulty"
    if silent := sum(incident.about_an_agent for incident in network.incidents):
        verb = "gives" if silent == 1 else "give"
        return STALE, f"{count(silent, 'agent')} {verb} no usable reports"
    if still := len(network.incidents):
        return "recovering", f"{are(still, 'incident')} still open"
    if network.status != Status.OK:
        return Status.INCONCLUSIVE, "No fault found, but part of the network cannot be judged"
    return Status.OK, "The network is OK"
