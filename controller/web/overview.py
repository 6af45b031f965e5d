"""What the top of the overview says about the whole network."""

from collections import Counter
from dataclasses import dataclass

from controller.history.model.incident import Incident, Link
from controller.history.model.path_status import STALE, WAITING, PathStatus
from pqm.formatting import count
from pqm.protocol.verdict import Status


@dataclass(frozen=True, slots=True)
class Trouble:
    """An open incident, which may lie on many paths."""

    status: PathStatus  # the worst of them
    incident: Incident


def troubles(statuses: list[PathStatus]) -> list[Trouble]:
    """Worst first, given paths in that order."""
    worst: dict[int, Trouble] = {}
    for status in statuses:
        for incident in sorted(status.incidents, key=lambda i: i is not status.incident):
            worst.setdefault(incident.id, Trouble(status, incident))
    found = worst.values()
    return sorted(found, key=lambda t: t.status.clearing(t.incident) is not None)


def headline(statuses: list[PathStatus]) -> tuple[str, str]:
    """A status and a sentence. It says that all is well only where all of it is known to be."""
    counts = Counter(status.status for status in statuses)
    if bad := {link for status in statuses for link in _faulty_links(status)}:
        return Status.FAULTY, f"{are(len(bad), 'link')} faulty"
    if stale := counts[STALE]:
        return STALE, f"{count(stale, 'path')} stopped reporting"
    if unresolved := {i.id: i for status in statuses for i in status.incidents}:
        if silent := sum(incident.about_an_agent for incident in unresolved.values()):
            return STALE, f"{are(silent, 'agent')} silent"
        return "recovering", f"{are(len(unresolved), 'incident')} still open"
    if not statuses:
        return WAITING, "No paths are configured"
    if counts[WAITING] == len(statuses):
        return WAITING, "Waiting for the first report"
    if counts[Status.OK] < len(statuses):
        shade = Status.INCONCLUSIVE if counts[Status.INCONCLUSIVE] else WAITING
        unknown = len(statuses) - counts[Status.OK]
        return shade, f"No fault found, but {count(unknown, 'path')} cannot be judged"
    if gaps := sum(status.lacks_recent_reports for status in statuses):
        where = count(gaps, "path")
        return Status.INCONCLUSIVE, f"No fault found, but reports are missing on {where}"
    if remarked := sum(bool(s.state.latest and s.state.latest.remark) for s in statuses):
        where = count(remarked, "path")
        return Status.INCONCLUSIVE, f"No fault found, but see the remark on {where}"
    if len(statuses) == 1:
        return Status.OK, "The path is OK"
    return Status.OK, f"All {len(statuses):,} paths are OK"


def _faulty_links(status: PathStatus) -> list[Link]:
    if status.link is None or (latest := status.state.latest) is None:
        return []
    return [link.ends for link in latest.covering if link.status is Status.FAULTY]


def are(number: int, noun: str) -> str:
    return f"{count(number, noun)} {'is' if number == 1 else 'are'}"
