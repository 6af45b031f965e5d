"""When a link with an outage is down.

An outage of less than 100% recurs in the middle of each interval. The simulator does not know when
the source cuts, so it follows the markers that reach the link. At a fixed time of its own, it
might swallow every marker of one run and none of the next.
"""

from pqm.protocol.wire import PREFIX_BYTES
from sim.scenarios.faults import Fault
from sim.tamper import marker_in


class Outages:
    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._cuts: dict[Fault, tuple[bytes, float]] = {}  # the latest marker, and when it came

    def loses(self, fault: Fault, packet: bytes, now: float) -> bool:
        """Call it for each IP packet that reaches the link."""
        if marker := marker_in(packet):
            last, _ = self._cuts.setdefault(fault, (marker, now))
            # Of several paths on the link, the first to be seen sets the time.
            if marker != last and marker[:PREFIX_BYTES] == last[:PREFIX_BYTES]:
                self._cuts[fault] = marker, now
        return self.is_down(fault, now)

    def is_down(self, fault: Fault, now: float) -> bool:
        if fault.rate == 1 or fault not in self._cuts:
            return fault.rate == 1
        phase = (now - self._cuts[fault][1]) / self._interval % 1
        return abs(phase - 0.5) < fault.rate / 2
