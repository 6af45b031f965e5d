"""The routes under /api/v1. Lists are JSON arrays, paged by limit and offset."""

import dataclasses
import time
from collections.abc import Sequence

from msgspec.structs import asdict
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from controller.history import documents
from controller.history.model.path_status import STATUSES
from controller.history.network_reader import NetworkReader, NetworkStatus
from controller.history.reader import HistoryReader
from controller.history.similar import SimilarIncidents
from controller.history.traffic.sightings import PATH, WIRE, SightingIndex
from controller.web.lookup import incident_in, path_named, searched
from controller.web.network.place_status import status_of
from controller.web.network.places import timeline
from controller.web.parameters import MAX_OFFSET, Parameters
from controller.web.replies import named_json
from pqm.judging.place import Place

DEFAULT_LIMIT = 100
MAX_LIMIT = 1000


class _Listing(Parameters):
    def __init__(self, request: Request, *filters: str) -> None:
        super().__init__(request, (*filters, "limit", "offset"))
        self._request = request
        self.limit = self.number("limit", DEFAULT_LIMIT, 1, MAX_LIMIT)
        self.offset = self.number("offset", 0, 0, MAX_OFFSET)
        self.window = {"limit": self.limit + 1, "offset": self.offset}  # one more shows a next page

    def reply(self, items: Sequence[object], total: int | None = None, **next_: object) -> Response:
        headers = {} if total is None else {"x-total-count": str(total)}
        if len(items) > self.limit:
            query = self.changed(**(next_ or {"offset": self.offset + self.limit}))
            headers["link"] = f'<{query}>; rel="next"'
        return named_json(self._request, items[: self.limit], headers)


class Api:
    def __init__(
        self,
        reader: HistoryReader,
        network: NetworkReader,
        similar_incidents: SimilarIncidents,
        sightings: SightingIndex,
    ) -> None:
        self._sightings = sightings
        self._reader = reader
        self._network = network
        self._similar_incidents = similar_incidents
        self.routes = [
            Route("/api/v1/network", self.network),
            Route("/api/v1/network/history", self.network_history),
            Route("/api/v1/network/series", self.network_series),
            Route("/api/v1/paths", self.paths),
            Route("/api/v1/history", self.history),
            Route("/api/v1/incidents", self.incidents),
            Route("/api/v1/incidents/{number}", self.incident),
            Route("/api/v1/events", self.events),
            Route("/api/v1/same-traffic", self.same_traffic),
        ]

    def network(self, request: Request) -> Response:
        Parameters(request, only=())
        return named_json(request, self._network_status().document())

    def network_history(self, request: Request) -> Response:
        listing = _Listing(request, "since", "until")
        self._network_status()
        found = self._network.verdicts(
            listing.time("since"), listing.time("until"), **listing.window
        )
        return listing.reply([{"time": at, **verdict.document()} for at, verdict in found])

    def network_series(self, request: Request) -> Response:
        parameters, network = (
            Parameters(request, ("wire", "node", "since", "until")),
            self._network_status(),
        )
        wire, node = parameters.text("wire"), parameters.text("node")
        if bool(wire) == bool(node):
            raise HTTPException(400, "give either wire or node")
        place = status_of(network, wire or Place.router(node or "").key).place
        until = parameters.time("until") or time.time()
        since = parameters.time("since") or until - DEFAULT_LIMIT * network.state.interval
        shown = timeline(self._network.database, network.state, place, since, until)
        return named_json(request, [documents.column_document(column) for column in shown.columns])

    def _network_status(self) -> NetworkStatus:
        if (status := self._network.status(time.time())) is None:
            raise HTTPException(404, "No network is described.")
        return status

    def paths(self, request: Request) -> Response:
        listing = _Listing(request, "q", "status")
        wanted = listing.choice("status", STATUSES)
        found = searched(self._reader.paths(time.time()), listing.text("q"))
        found = [status for status in found if wanted in (None, status.status)]
        shown = found[listing.offset :][: listing.limit + 1]
        return listing.reply(list(map(documents.path_document, shown)), len(found))

    def history(self, request: Request) -> Response:
        listing = _Listing(request, "path", "since", "until")
        name = path_named(self._reader, listing.required("path"), time.time()).name
        since, until = listing.time("since"), listing.time("until")
        verdicts = self._reader.verdicts(name, since=since, until=until, **listing.window)
        items = list(map(documents.verdict_document, verdicts))
        if len(verdicts) <= listing.limit or verdicts[0].time == verdicts[-1].time:
            return listing.reply(items)
        # Going on from a time is unmoved by new verdicts, and as quick on the last page.
        resume = verdicts[-1].time
        given = sum(verdict.time == resume for verdict in verdicts[:-1])
        return listing.reply(items, until=resume, offset=given or None)

    def incidents(self, request: Request) -> Response:
        listing = _Listing(request, "path", "open")
        path, is_open = self._path_filter(listing), listing.flag("open")
        found = self._reader.incidents(path=path, open=is_open, **listing.window)
        total = self._reader.count_incidents(path=path, open=is_open)
        return listing.reply(list(map(documents.incident_document, found)), total)

    def incident(self, request: Request) -> Response:
        Parameters(request, only=())
        with_flows = incident_in(self._reader, request)
        similar = [
            {**documents.incident_document(past), "likeness": likeness}
            for past, likeness in self._similar_incidents.like(with_flows)
        ]
        flows = list(map(asdict, with_flows.flows))
        return named_json(
            request,
            {
                **documents.incident_document(with_flows.incident),
                "flows": flows,
                "similar": similar,
            },
        )

    def events(self, request: Request) -> Response:
        listing = _Listing(request, "path", "since")
        path, since = self._path_filter(listing), listing.time("since") or 0.0
        found = self._reader.events(path=path, since=since, **listing.window)
        return listing.reply([documents.event_document(*each) for each in found])

    def same_traffic(self, request: Request) -> Response:
        listing, now = _Listing(request, "path", "wire"), time.time()
        path, wire = listing.text("path"), listing.text("wire")
        if path and not wire:
            found = self._sightings.like(PATH, path_named(self._reader, path, now).name, now)
        elif wire and not path:
            place = status_of(self._network_status(), wire).place
            found = self._sightings.like(WIRE, place.key, now)
        else:
            raise HTTPException(400, "give either path or wire")
        shown = found[listing.offset :][: listing.limit + 1]
        return listing.reply(list(map(dataclasses.asdict, shown)), len(found))

    def _path_filter(self, listing: _Listing) -> str | None:
        name = listing.text("path")
        return name and path_named(self._reader, name, time.time()).name
