"""Numbers, times and codes as people read them. These are the templates' filters."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from controller.history.model.incident import SOURCE_SILENT, Incident
from pqm.formatting import count, endpoint, percent, protocol
from pqm.protocol.verdict import Kind, PointState

_TIME_FORMATS = {
    "moment": "%d %b %H:%M:%S UTC",
    "second": "%H:%M:%S",
    "minute": "%H:%M",
    "day": "%d %b",
}
_KINDS: dict[str, str] = {
    Kind.DROP: "Loss",
    Kind.INJECT: "Injection",
    Kind.MODIFY: "Tampering",
    Kind.MIXED: "Loss and injection",
    Kind.SILENT: "No report",
    Kind.FORGED: "Forged report",
    Kind.EVASIVE: "Evasion",
    SOURCE_SILENT: "Source silent",
}
_POINT_STATES = {
    PointState.OK: ("ok", "Reporting"),
    PointState.RESTARTED: ("inconclusive", "Restarted"),
    PointState.OVERRUN: ("inconclusive", "Ring overrun"),
    PointState.LATE: ("inconclusive", "Cut late"),
    # Not drawn as faulty: the point in front may have dropped or altered an honest report.
    PointState.SILENT: ("stale", "Not heard"),
    PointState.FORGED: ("stale", "Not verified"),
    PointState.UNKNOWN: ("waiting", "Unknown"),
}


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


def victims(incident: Incident) -> str:
    """Who is hurt, in a few words."""
    if incident.link is None:
        return "Unknown: the path is not being measured"
    if incident.flows_summary:
        return sentence(incident.flows_summary)
    if incident.flow_count:
        return f"{count(incident.flow_count, 'flow')} lost packets"
    if not incident.sent:
        return f"Unknown: nothing beyond {incident.link[0]} can be measured"
    return "No flow could be named" if incident.missing else "No flow lost packets"


def victims_when(incident: Incident) -> str:
    """The summary is of one interval, so it may differ from the flows' sums."""
    return "(in the worst interval)" if incident.intervals > 1 and incident.flow_count > 1 else ""


FILTERS: dict[str, Callable[..., Any]] = {
    "clock": clock,
    "count": count,
    "duration": duration,
    "endpoint": endpoint,
    "kind": _KINDS.__getitem__,
    "percent": percent,
    "point_state": _POINT_STATES.__getitem__,
    "protocol": protocol,
    "sentence": sentence,
    "size": size,
    "victims": victims,
    "victims_when": victims_when,
}
