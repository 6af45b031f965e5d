"""The ASGI app: every route, and what errors look like."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from controller.history.db.database import Database, DatabaseUnavailable
from controller.history.network_reader import NetworkReader
from controller.history.reader import HistoryReader
from controller.history.similar import SimilarIncidents
from controller.history.traffic.sightings import SightingIndex
from controller.metrics import ControllerMetrics
from controller.names import NO_NAMES, Names
from controller.web.access import Gate
from controller.web.api import Api
from controller.web.network.found import FindCables
from controller.web.pages import Pages
from controller.web.replies import failure, json
from pqm.errors import PqmError

Problems = Callable[[], list[str]]

_INDEX_EVERY = 30  # seconds


def create_app(
    database: Database,
    metrics: ControllerMetrics,
    *,
    token: str | None = None,
    problems: Problems = list,
    cables: FindCables = lambda: None,
    names: Callable[[], Names] = lambda: NO_NAMES,
) -> ASGIApp:
    """`problems` gives a sentence for each thing that keeps the controller from its work."""
    reader = HistoryReader(database)
    network = NetworkReader(database)
    similar_incidents = SimilarIncidents(database)
    sightings = SightingIndex(database)

    def health(_request: Request) -> Response:
        found = list(problems())
        try:
            reader.ping()
        except DatabaseUnavailable:
            found.append("the database cannot be read")  # no detail: this route needs no token
        return json(
            {"status": "failing" if found else "ok", "problems": found}, 503 if found else 200
        )

    def exposition(_request: Request) -> Response:
        return Response(metrics.exposition(), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    routes = [
        *Pages(reader, network, similar_incidents, sightings, problems, cables).routes,
        *Api(reader, network, similar_incidents, sightings).routes,
        Route("/healthz", health),
        Route("/metrics", exposition),
        Mount("/static", StaticFiles(packages=[("controller.web", "static")])),
    ]
    app = Starlette(
        routes=routes,
        exception_handlers={HTTPException: _refuse, PqmError: _unavailable},
        lifespan=lambda _app: _indexing(similar_incidents),
    )
    app.state.names = names  # asked for each request, since a reload may change them
    return Gate(GZipMiddleware(app, compresslevel=1), token)


@asynccontextmanager
async def _indexing(similar_incidents: SimilarIncidents) -> AsyncIterator[None]:
    """Index incidents as they close, so that the first look in a month need not wait for it."""

    async def keep_up() -> None:
        while True:
            with suppress(PqmError):  # pages and /healthz report it
                while await asyncio.to_thread(similar_incidents.catch_up):
                    pass
            await asyncio.sleep(_INDEX_EVERY)

    task = asyncio.create_task(keep_up())
    try:
        yield
    finally:
        task.cancel()


def _refuse(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    message = "There is nothing at this address." if error.detail == "Not Found" else error.detail
    return failure(request, error.status_code, message, error.headers)


def _unavailable(request: Request, error: Exception) -> Response:
    return failure(request, 503, f"The history cannot be read: {error}")
