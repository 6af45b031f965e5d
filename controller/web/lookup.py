"""Finding what a request names, for pages and the API alike."""

from starlette.exceptions import HTTPException
from starlette.requests import Request

from controller.history.model.grouping import IncidentWithFlows
from controller.history.model.path_status import PathStatus
from controller.history.reader import HistoryReader


def path_named(reader: HistoryReader, name: str, now: float) -> PathStatus:
    if (status := reader.path(name, now)) is None:
        raise HTTPException(404, f"There is no path named “{name}”.")
    return status


def incident_in(reader: HistoryReader, request: Request) -> IncidentWithFlows:
    number = request.path_params["number"]
    usable = number.isascii() and number.isdigit() and len(number) < 20
    if (incident := reader.incident(int(number)) if usable else None) is None:
        raise HTTPException(
            404, f"There is no incident {number[:40]}. Old ones go when their retention ends."
        )
    return incident


def searched(statuses: list[PathStatus], query: str | None) -> list[PathStatus]:
    """The paths that have each word of the query in their name or in a point's."""
    words = (query or "").replace("→", " ").replace("->", " ").casefold().split()
    if not words:
        return statuses
    names = ("\n".join((s.name, *s.state.points)).casefold() for s in statuses)
    return [s for s, text in zip(statuses, names, strict=True) if all(w in text for w in words)]
