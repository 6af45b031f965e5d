"""What the top of the overview says about the whole network."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from controller.history.model.incident import Incident
from controller.history.model.path_status import STALE, WAITING, PathStatus
from pqm.formatting import count
from pqm.protocol.verdict import Status


@dataclass(frozen=True, slots=True)
class Trouble:
    """A link or source with an open incident. One link may lie on many paths."""

    status: PathStatus  # the worst of them
    incident: Incident
    paths: int
    start: float


def troubles(statuses: list[PathStatus]) -> list[Trouble]:
    """Worst first, given paths in that order."""
    places: dict[tuple[str, ...], list[tuple[PathStatus, Incident]]] = defaultdict(list)
    for status in statuses:
        for incident in sorted(status.incidents, key=lambda i: i is not status.incident):
            places[incident.link or incident.points[:1]].append((status, incident))
    found = [
        Trouble(*hits[0], len(hits), min(incident.start for _, incident in hits))
        for hits in places.values()
    ]
    return sorted(found, key=lambda t: t.status.clearing(t.incident) is not None)


def headline(statuses: list[PathStatus]) -> tuple[str, str]:
    """A status and a sentence. It says that all is well only where all of it is known to be."""
    counts = Counter(status.status for status in statuses)
    if bad := {status.link for status in statuses if status.link}:
        return Status.FAULTY, f"{_are(len(bad), 'link')} faulty"
    if stale := counts[STALE]:
        return STALE, f"{count(stale, 'path')} stopped reporting"
    if unresolved := sum(len(status.incidents) for status in statuses):
        return "recovering", f"{_are(unresolved, 'incident')} still open"
    if not statuses:
        return WAITING, "No paths are configured"
    if counts[WAITING] == len(statuses):
        return WAITING, "Waiting for the first report"
    if counts[Status.OK] < len(statuses):
        shade = Status.INCONCLUSIVE if counts[Status.INCONCLUSIVE] else WAITING
        unknown = len(statuses) - counts[Status.OK]
        return shade, f"No fault found, but {count(unknown, 'path')} cannot be judged"
    if len(statuses) == 1:
        return Status.OK, "The path is OK"
    return Status.OK, f"All {len(statuses):,} paths are OK"


def _are(number: int, noun: str) -> str:
    return f"{count(number, noun)} {'is' if number == 1 else 'are'}"
