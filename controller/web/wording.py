"""Numbers, times and codes as people read them. These are the templates' filters."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from controller.history.model.incident import AGENT_SILENT, SOURCE_SILENT, Incident
from controller.history.model.path_status import STALE, WAITING
from pqm.formatting import count, endpoint, packets_of, percent, printable, protocol
from pqm.judging import sentences
from pqm.judging.place import Place
from pqm.protocol.drops import joined_causes
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, Status

_TIME_FORMATS = {
    "moment": "%d %b %H:%M:%S UTC",
    "second": "%H:%M:%S",
    "minute": "%H:%M",
    "day": "%d %b",
}


@dataclass(frozen=True, slots=True)
class Term:
    """A JSON value as a page shows it. The manual defines each one."""

    value: str
    shade: str  # its CSS class and icon
    meaning: str

    @property
    def word(self) -> str:
        return "OK" if self.value == Status.OK else self.value.capitalize()


def _terms(*rows: tuple[str, str, str]) -> dict[str, Term]:
    return {row[0]: Term(*row) for row in rows}


KINDS = _terms(
    (Kind.DROP, Status.FAULTY, "Packets went in and did not come out."),
    (Kind.INJECT, Status.FAULTY, "Packets came out that had not gone in."),
    (Kind.MODIFY, Status.FAULTY, "As many packets were missing as unexpected: they were changed."),
    (Kind.MIXED, Status.FAULTY, "Packets were both missing and unexpected, in unequal numbers."),
    (Kind.DELAY, Status.FAULTY, "Packets take longer than usual by more than max_delay."),
    (Kind.SILENT, Status.FAULTY, "No report has crossed the link for longer than restart_grace."),
    (Kind.FORGED, Status.FAULTY, "The report that crossed the link failed authentication."),
    (
        Kind.EVASIVE,
        Status.FAULTY,
        "The link loses or delays markers so often that it cannot be measured.",
    ),
    (SOURCE_SILENT, STALE, "No reports come from a path's source, or from any node of a network."),
    (AGENT_SILENT, STALE, "The node's agent has long failed to report, and no place is to blame."),
)
POINT_STATES = _terms(
    (PointState.OK, Status.OK, "It measured the whole interval."),
    (PointState.RESTARTED, Status.INCONCLUSIVE, "Its agent started, stalled or lost an interface."),
    (PointState.OVERRUN, Status.INCONCLUSIVE, "Its capture ring was full, and lost frames."),
    (PointState.LATE, Status.INCONCLUSIVE, "It missed a marker, or its queue or clock is far off."),
    # Not drawn as faulty: the point upstream may have dropped or modified an honest report.
    (PointState.SILENT, STALE, "No report came from it."),
    (PointState.FORGED, STALE, "Its report failed authentication."),
    (PointState.UNKNOWN, WAITING, "It lies past a silent or forged point, or its settings differ."),
)
# Of paths and links. The last two are not JSON values: pages work them out.
STATUS_TERMS = _terms(
    (Status.OK, Status.OK, "The latest interval stayed under the threshold."),
    (Status.FAULTY, Status.FAULTY, "The latest verdict blames a link."),
    (Status.INCONCLUSIVE, Status.INCONCLUSIVE, "The latest interval could not be judged."),
    (STALE, STALE, "The path's reports have stopped."),
    (WAITING, WAITING, "The path has never reported."),
    ("recovering", "recovering", "It is OK again, but not yet for long enough to be sure."),
    ("also suspect", "suspect", "It was faulty too, further down, and has its own incident."),
)


def duration(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 0), 60)
    rest = rest if minutes < 10 else 0
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    parts = [(days, "d"), (hours, "h"), (minutes, "min"), (rest, "s")]
    first = next((place for place, (value, _) in enumerate(parts) if value), 3)
    shown = [f"{value} {unit}" for value, unit in parts[first : first + 2] if value]
    return " ".join(shown) or "0 s"


def size(octets: float) -> str:
    for unit in "B", "kB", "MB", "GB":
        if octets < 999.5:
            return f"{octets:.3g} {unit}"
        octets /= 1000
    return f"{octets:,.1f} TB"


def clock(time: float, style: str = "moment") -> str:
    """In UTC. The page's script turns it into the reader's own time."""
    return datetime.fromtimestamp(time, UTC).strftime(_TIME_FORMATS[style])


def sentence(text: str) -> str:
    """With a capital. Only for text that does not begin with someone's name for something."""
    return text[:1].upper() + text[1:]


def brief(text: str) -> str:
    """With only the first two ends of each link that has more than four."""
    return re.sub(
        r"(?: ↔ \S+){4,}",
        lambda found: f" ↔ {found[0].split()[1]} and {found[0].count('↔') - 1} more ends",
        text,
    )


def split_at_place(incident: Incident) -> tuple[str, str, str]:
    """Its sentence in three parts, of which the second is its place's label, or empty."""
    text = incident.sentence
    found = re.search(rf"(?<!\S){re.escape(incident.place.label)}(?![\w-])", text)
    if found is None:
        return brief(text), "", ""
    return text[: found.start()], brief(found[0]), text[found.end() :]


def victims(incident: Incident) -> str:
    """Who is hurt, in a few words."""
    place = incident.place
    if incident.about_an_agent:
        return f"Unknown: nothing is being measured at {''.join(place.nodes) or 'any node'}"
    if incident.flows_summary:
        return sentence(incident.flows_summary)
    if incident.flow_count:
        return f"{count(incident.flow_count, 'flow')} lost packets"
    if incident.findings:
        return sentence(incident.findings[0].subject or "the traffic that crosses it")
    if not incident.sent:
        return f"Unknown: nothing could be measured on {place.name}"
    return "No flow could be named" if incident.missing else "No flow lost packets"


def victims_when(incident: Incident) -> str:
    """The summary is of one interval, so it may differ from the flows' sums."""
    return "(in the worst interval)" if incident.intervals > 1 and incident.flow_count > 1 else ""


def causes(link: LinkVerdict) -> str:
    """Of a slight loss. A fault's own sentence has them."""
    place = Place.router(link.upstream) if len(set(link.ends)) == 1 else Place.along(link.ends)
    return "" if link.status is Status.FAULTY else sentences.causes(place, link)


FILTERS: dict[str, Callable[..., Any]] = {
    "brief": brief,
    "causes": causes,
    "clock": clock,
    "count": count,
    "duration": duration,
    "endpoint": endpoint,
    "joined_causes": joined_causes,
    "kind": KINDS.__getitem__,
    "packets_of": packets_of,
    "percent": percent,
    "printable": printable,
    "point_state": POINT_STATES.__getitem__,
    "protocol": protocol,
    "sentence": sentence,
    "size": size,
    "split_at_place": split_at_place,
    "status_term": STATUS_TERMS.__getitem__,
    "victims": victims,
    "victims_when": victims_when,
}
