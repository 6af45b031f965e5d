"""The agents' latest statuses, kept until the report of their interval has been judged."""

from collections import deque
from dataclasses import dataclass, field

from controller.settings import KeyedPath
from pqm.protocol.relay.endpoint import in_flight_limit
from pqm.protocol.spec import PathSpec
from pqm.protocol.status import NO_MARKER, AgentStatus, open_status

_OVERDUE_KEPT = 16  # the one after the source's cut is among them, even at short intervals


@dataclass(slots=True)
class _PointStatuses:
    by_interval: dict[int, AgentStatus] = field(default_factory=dict)
    overdue: deque[tuple[float, AgentStatus]] = field(
        default_factory=lambda: deque(maxlen=_OVERDUE_KEPT)
    )


class StatusStore:
    """Each point has its own room, and a replay of old statuses displaces no newer one."""

    def __init__(self) -> None:
        self._paths: dict[str, dict[int, _PointStatuses]] = {}

    def put(self, path: KeyedPath, data: bytes, now: float) -> None:
        """Raises Refused."""
        status = open_status(path.spec, path.keyring, data)
        point = self._paths.setdefault(path.spec.name, {}).setdefault(status.hop, _PointStatuses())
        if status.interval == NO_MARKER:
            point.overdue.append((now, status))
            return
        point.by_interval[status.interval] = status
        if len(point.by_interval) > in_flight_limit(path.spec):
            del point.by_interval[min(point.by_interval)]

    def take(self, spec: PathSpec, interval: int, now: float) -> list[AgentStatus]:
        """Those of that interval, and those that agents without markers have sent since."""
        since, taken = now - spec.interval - spec.onion_timeout(0), []
        for hop, point in self._paths.get(spec.name, {}).items():
            if hop < len(spec.points):
                taken += [status for came, status in point.overdue if came >= since]
                taken += filter(None, [point.by_interval.get(interval)])
            point.by_interval = {n: s for n, s in point.by_interval.items() if n > interval}
        return taken
