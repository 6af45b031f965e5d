"""A run in words, with what the simulator did kept apart from what the controller said."""

import shutil
import sys
import textwrap
from collections import Counter
from collections.abc import Iterator

from sim.monitor import VERDICTS, Event
from sim.scenarios.faults import Fault
from sim.scenarios.network import Detour, NetworkFault
from sim.scenarios.scenario import Scenario
from sim.simulation import Step

_TOLD = ("incident", "reroute", "shift")
_MAX_WIDTH = 120


def verdict_line(verdict: Event) -> str:
    return f"interval {verdict['interval']}  {verdict['verdict']:<6}  {verdict['reason']}"


def step_document(step: Step) -> Event:
    what = "fault" if isinstance(step.change, Fault | NetworkFault) else "reroute"
    return {"step": what, "begins": step.begins, "text": _step_text(step)}


class Narrator:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._standing: dict[str, str] = {}
        self._details: dict[str, set[tuple[str, ...]]] = {}  # of each path's last verdict
        self._verdicts: Counter[str] = Counter()

    def opening(self, dashboard: str | None) -> str:
        lines = [f"Dashboard: {dashboard}", ""] if dashboard else []
        if network := self._scenario.network:
            lines.append(f"  the network: {', '.join(map(' – '.join, network.links))}")
        lines += [f"  {name}: {' → '.join(p)}" for name, p in self._scenario.paths.items()]
        return "\n".join(
            [
                *lines,
                "",
                "The controller is not told what the simulator does.",
                f"This ends after {self._scenario.duration:g} seconds, or with Ctrl-C.",
                "",
            ]
        )

    def tell(self, moment: float, happening: Step | Event) -> str | None:
        """A verdict is told when it changes, unless an incident tells it."""
        if isinstance(happening, Step):
            return "\n" * happening.begins + _line(moment, "SIMULATOR did", _step_text(happening))
        if happening["event"] in VERDICTS:
            news = [*self._new_status(happening), *self._new_details(happening)]
            return "\n".join(_line(moment, "controller said", text) for text in news) or None
        if happening["event"] in _TOLD:
            news = [str(happening["text"]), *_grounds(happening)]
            return "\n".join(_line(moment, "controller said", text) for text in news)
        return None

    def closing(self) -> str:
        counts = ", ".join(f"{count} {name}" for name, count in self._verdicts.most_common())
        return f"\nDone. The controller's verdicts: {counts or 'none yet'}."

    def _new_status(self, verdict: Event) -> list[str]:
        path, status = verdict.get("path", "the network"), verdict["verdict"]
        self._verdicts[status] += 1
        before, self._standing[path] = self._standing.get(path), status
        return [] if status in (before, "faulty") else [f"{path} is {status}: {verdict['reason']}"]

    def _new_details(self, verdict: Event) -> list[str]:
        """Each stretch and finding is told once, for as long as it lasts."""
        if "path" not in verdict:
            return []
        path, details = verdict["path"], dict(_details(verdict))
        told, self._details[path] = self._details.get(path, set()), set(details)
        return [f"{path}: {text}" for key, text in details.items() if key not in told]


def _details(verdict: Event) -> Iterator[tuple[tuple[str, ...], str]]:
    points = [point["name"] for point in verdict["points"]]
    for link in verdict["links"]:
        ends = link["from"], link["to"]
        name = " → ".join(ends)
        if between := points[points.index(ends[0]) + 1 : points.index(ends[1])]:
            judged = f"the stretch {name} is judged as a whole, across {', '.join(between)}"
            yield (*ends, link["status"]), f"{judged}, and is {link['status']}"
        for finding in link["findings"]:
            yield (*ends, finding["kind"]), f"a finding on {name}: {finding['text']}"


def _grounds(event: Event) -> list[str]:
    """The verdict behind a new incident, where no router admits to it and the verdict says more."""
    if event.get("change") != "opened" or (incident := event["incident"])["causes"]:
        return []
    told = incident["reason"].casefold() in event["text"].casefold()
    return [] if told else [f"the verdict behind it: {incident['reason']}"]


def _step_text(step: Step) -> str:
    change = step.change
    if isinstance(change, Detour):
        return change.sentence() if step.begins else "the routes go back"
    if isinstance(change, Fault | NetworkFault):
        return f"{change.sentence()} ({change})" if step.begins else f"{change} ends"
    return change.sentence() if step.begins else f"the traffic '{change.traffic}' goes back"


def _line(moment: float, who: str, text: str) -> str:
    start = f"{moment:5.1f} s  {who:<15}  "
    if not sys.stdout.isatty():
        return start + text
    width = max(60, min(shutil.get_terminal_size().columns, _MAX_WIDTH))
    return textwrap.fill(text, width, initial_indent=start, subsequent_indent=" " * len(start))
