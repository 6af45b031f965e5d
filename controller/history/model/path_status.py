"""How a path stands at one moment: its stored state, its open incidents and the time."""

from dataclasses import dataclass

from controller.history.model.causes import inside
from controller.history.model.incident import Incident, Link, Part
from controller.history.model.path_state import PathState
from controller.history.model.place_state import progress
from pqm.formatting import count
from pqm.protocol.verdict import Status

STALE = "stale"  # its reports have stopped
WAITING = "waiting"  # it has never reported
RECENT_GAP = 86400.0  # seconds for which a gap keeps the overview from saying that all is well
STATUSES = (Status.FAULTY.value, STALE, Status.INCONCLUSIVE.value, WAITING, Status.OK.value)


@dataclass(frozen=True, slots=True)
class PathStatus:
    state: PathState
    incidents: tuple[Incident, ...]  # the open ones that it is not yet clear of
    status: str
    active: bool = True  # False once it has left the configuration

    @classmethod
    def at(
        cls, now: float, state: PathState, incidents: tuple[Incident, ...], active: bool = True
    ) -> "PathStatus":
        incidents = tuple(
            incident
            for incident in incidents
            if any(part.path == state.name and not part.clear for part in incident.parts)
        )
        if state.latest is None or state.silent_at is None:
            return cls(state, incidents, WAITING, active)
        status = STALE if now > state.silent_at else state.latest.status.value
        return cls(state, incidents, status, active)

    @property
    def name(self) -> str:
        return self.state.name

    @property
    def link(self) -> Link | None:
        """The link that the present verdict blames."""
        latest = self.state.latest
        blamed = latest.blamed if latest and self.status == Status.FAULTY else None
        return blamed.ends if blamed else None

    @property
    def incident(self) -> Incident | None:
        """The open incident that accounts for the status, or else the newest."""
        latest = self.state.latest
        blamed = latest.span(latest.blamed) if latest and latest.blamed and self.link else None
        on_links_first = sorted(self.incidents, key=lambda incident: incident.about_an_agent)
        fitting = (
            incident
            for incident in on_links_first
            for part in self.parts(incident)
            if incident.about_an_agent or (blamed and inside(part.span, blamed))
        )
        return next(fitting, self.incidents[-1] if self.incidents else None)

    @property
    def since(self) -> float:
        if self.status == STALE:
            return self.state.received or self.state.since
        if self.status == Status.FAULTY and (incident := self.incident):
            return incident.start
        return self.state.since

    @property
    def reason(self) -> str:
        source = self.state.points[0]
        if self.state.latest is None:
            return f"no report has come from {source} yet"
        if self.status == STALE:
            return f"reports from {source} have stopped"
        return self.state.latest.reason

    @property
    def lacks_recent_reports(self) -> bool:
        state = self.state
        return any(gap.end > (state.received or 0) - RECENT_GAP for gap in state.gaps)

    @property
    def remarks(self) -> list[str]:
        """What an operator should know of it besides its status."""
        state = self.state
        found = [state.latest.remark] if state.latest and self.status != STALE else []
        if state.gaps:
            missing = count(state.missing_reports, "report")
            found.append(f"{missing} missing, in {count(len(state.gaps), 'gap')}")
        return [remark for remark in found if remark]

    @property
    def rank(self) -> tuple[int, bool, float, str]:
        """Sorts the worst first. An open incident keeps a path near the top through a lull."""
        place = STATUSES.index(self.status)
        incident = self.incident
        if incident is None:
            return place, True, 0.0, self.name
        harm = (incident.missing + incident.unexpected) / incident.sent if incident.sent else 1.0
        # Rounded, so that rows do not trade places at every interval.
        return min(place, 2), False, -round(harm, 2), self.name

    def parts(self, incident: Incident) -> list[Part]:
        """Those by which this path holds the incident open."""
        return [part for part in incident.parts if part.path == self.name and not part.clear]

    def clearing(self, incident: Incident) -> tuple[int, int] | None:
        """How many ok intervals its link has had here, and how many will clear the path."""
        spans = [part.span for part in self.parts(incident) if len(part.span) > 1]
        quiet, needed = progress(self.state.lulls(spans[0])) if spans else (0, 0)
        return (quiet, needed) if quiet and not incident.about_an_agent else None
