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

    standing: PathStatus  # the worst of them
    incident: Incident
    paths: int
    start: float


def troubles(standings: list[PathStatus]) -> list[Trouble]:
    """Worst first, given paths in that order."""
    places: dict[tuple[str, ...], list[tuple[PathStatus, Incident]]] = defaultdict(list)
    for standing in standings:
        for incident in sorted(standing.incidents, key=lambda i: i is not standing.incident):
            places[incident.link or incident.points[:1]].append((standing, incident))
    found = [
        Trouble(*hits[0], len(hits), min(incident.start for _, incident in hits))
        for hits in places.values()
    ]
    return sorted(found, key=lambda t: t.standing.clearing(t.incident) is not None)


def headline(standings: list[PathStatus]) -> tuple[str, str]:
    """A status and a sentence. It says that all is well only where all of it is known to be."""
    counts = Counter(standing.status for standing in standings)
    if bad := {standing.link for standing in standings if standing.link}:
        return Status.FAULTY, f"{_are(len(bad), 'link')} faulty"
    if stale := counts[STALE]:
        return STALE, f"{count(stale, 'path')} stopped reporting"
    if unresolved := sum(len(standing.incidents) for standing in standings):
        return "recovering", f"{_are(unresolved, 'incident')} still open"
    if not standings:
        return WAITING, "No paths are configured"
    if counts[WAITING] == len(standings):
        return WAITING, "Waiting for the first report"
    if counts[Status.OK] < len(standings):
        status = Status.INCONCLUSIVE if counts[Status.INCONCLUSIVE] else WAITING
        unknown = len(standings) - counts[Status.OK]
        return status, f"No fault found, but {count(unknown, 'path')} cannot be judged"
    if len(standings) == 1:
        return Status.OK, "The path is OK"
    return Status.OK, f"All {len(standings):,} paths are OK"


def _are(number: int, noun: str) -> str:
    return f"{count(number, noun)} {'is' if number == 1 else 'are'}"
