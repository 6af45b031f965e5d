"""The dashboard's pages. Each is whole without its script, which only keeps it up to date."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from controller.history.model.incident import Incident
from controller.history.model.path_status import STATUSES
from controller.history.network_reader import NetworkReader
from controller.history.reader import HistoryReader
from controller.history.similar import SimilarIncidents
from controller.history.traffic.sightings import PATH, SightingIndex
from controller.web import chain, overview, slight_loss, timeline
from controller.web.charts import Plots
from controller.web.lookup import incident_in, path_named, searched
from controller.web.network.found import FindCables, drift
from controller.web.network.pages import NetworkPages
from controller.web.parameters import MAX_OFFSET, Parameters
from controller.web.replies import page
from pqm.path.verdict import places

ROWS = 50
FLOW_ROWS = 15
PLACE_ROWS = 20
LATEST_ROWS = 5
EVENT_MARKS = 50
RECENT_EVENTS = 3600  # seconds for which the overview shows one
WINDOWS = {"live": 0, "1h": 3600, "1d": 86400, "7d": 7 * 86400, "30d": 30 * 86400}


@dataclass(frozen=True, slots=True)
class Pager:
    number: int
    rows: int
    total: int

    @classmethod
    def of(cls, parameters: Parameters, total: int, rows: int = ROWS) -> "Pager":
        # A list may shrink under a reader who is on its last page.
        asked = parameters.number("page", 1, 1, MAX_OFFSET)
        return cls(max(1, min(asked, -(-total // rows))), rows, total)

    @property
    def first(self) -> int:
        return (self.number - 1) * self.rows

    @property
    def last(self) -> int:
        return min(self.first + self.rows, self.total)


def _first_link(incident: Incident) -> int:
    """The one to chart: its own, or the one that leads to its node."""
    hop = incident.points.index(incident.place.nodes[0])
    return max(hop - 1, 0) if incident.about_an_agent else hop


class Pages:
    def __init__(
        self,
        reader: HistoryReader,
        network: NetworkReader,
        similar_incidents: SimilarIncidents,
        sightings: SightingIndex,
        problems: Callable[[], list[str]],
        cables: FindCables,
    ) -> None:
        self._cables = cables
        self._reader = reader
        self._has_network = network.is_configured
        self._network = NetworkPages(reader, network, sightings)
        self._similar_incidents = similar_incidents
        self._sightings = sightings
        self._problems = problems
        self.routes = [
            Route("/", self.first),
            Route("/place", self.place),
            Route("/paths", self.overview),
            Route("/path", self.path),
            Route("/incidents", self.incidents),
            Route("/incidents/{number}", self.incident),
        ]

    def first(self, request: Request) -> Response:
        if not self._has_network():
            return self.overview(request)
        parameters = Parameters(request)
        context = self._network.map(parameters, time.time())
        found = drift(self._cables())
        pager = Pager.of(parameters, len(context["places"]), PLACE_ROWS)
        return self._page(request, "network.html", pager=pager, drift=found, **context)

    def place(self, request: Request) -> Response:
        parameters = Parameters(request)
        window = parameters.choice("window", WINDOWS) or "live"
        context = self._network.place(parameters.required("name"), WINDOWS[window], time.time())
        return self._page(request, "place.html", windows=WINDOWS, window=window, **context)

    def overview(self, request: Request) -> Response:
        parameters, now = Parameters(request), time.time()
        wanted = parameters.choice("status", STATUSES)
        statuses = self._reader.paths(now)
        matching = searched(statuses, parameters.text("q"))
        listed = [status for status in matching if wanted in (None, status.status)]
        pager = Pager.of(parameters, len(listed))
        return self._page(
            request,
            "overview.html",
            headline=overview.headline(statuses),
            troubles=overview.troubles(statuses),
            total=len(statuses),
            drift=None if self._has_network() else drift(self._cables()),
            counts=Counter(status.status for status in matching),
            status_words=STATUSES,
            wanted=wanted,
            statuses=listed[pager.first : pager.last],
            pager=pager,
            events=self._reader.events(since=now - RECENT_EVENTS, limit=LATEST_ROWS),
            past=self._reader.incidents(open=False, limit=LATEST_ROWS),
        )

    def path(self, request: Request) -> Response:
        parameters, now = Parameters(request), time.time()
        status = path_named(self._reader, parameters.required("name"), now)
        state, window = status.state, parameters.choice("window", WINDOWS) or "live"
        if seconds := WINDOWS[window]:
            shown = timeline.between(self._reader, state, state.points, now - seconds, now)
        else:
            shown = timeline.live(self._reader, state, now)
        focus = parameters.number("link", shown.worst_link(), 0, len(state.links) - 1)
        verdicts = reversed(self._reader.verdicts(state.name, limit=slight_loss.INTERVALS))
        recent = (each for v in verdicts for each in places(v.points, v.links + v.stretches))
        return self._page(
            request,
            "path.html",
            slight_losses=slight_loss.slight_losses(recent),
            status=status,
            windows=WINDOWS,
            window=window,
            plots=Plots(shown, focus),
            events=self._reader.events(path=state.name, limit=EVENT_MARKS),
            same_traffic=self._sightings.like(PATH, state.name, now),
            past=self._reader.incidents(path=state.name, limit=LATEST_ROWS),
        )

    def incidents(self, request: Request) -> Response:
        parameters = Parameters(request)
        path, is_open = parameters.text("path"), parameters.flag("open")
        pager = Pager.of(parameters, self._reader.count_incidents(path=path, open=is_open))
        found = self._reader.incidents(path=path, open=is_open, limit=ROWS, offset=pager.first)
        return self._page(
            request, "incidents.html", incidents=found, path=path, open=is_open, pager=pager
        )

    def incident(self, request: Request) -> Response:
        with_flows, now = incident_in(self._reader, request), time.time()
        incident = with_flows.incident
        holding = [part.path for part in incident.parts if part.path and not part.clear]
        if incident.path:
            status = path_named(self._reader, incident.path, now)
            present = path_named(self._reader, holding[0], now) if holding else status
            shown = timeline.around(self._reader, status.state, incident, now)
            where = {"status": present, "plots": Plots(shown, _first_link(incident))}
        else:
            where = self._network.incident(incident, now)
        pager = Pager.of(Parameters(request), len(with_flows.flows), FLOW_ROWS)
        return self._page(
            request,
            "incident.html",
            incident=incident,
            holding=set(holding),
            **where,
            flows=with_flows.flows[pager.first : pager.last],
            pager=pager,
            similar=self._similar_incidents.like(with_flows),
        )

    def _page(self, request: Request, template: str, **context: Any) -> Response:
        shared = {
            "parameters": Parameters(request),
            "problems": self._problems(),
            "open_count": self._reader.count_incidents(open=True),
            "has_network": self._has_network(),
            "chain_now": chain.present,
            "chain_of": chain.of_incident,
        }
        return page(request, template, {**shared, **context})
