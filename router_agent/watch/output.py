"""Where each interval's result goes: a live view, plain lines, or JSON."""

import sys
import time
from collections.abc import Callable

import msgspec
from rich.console import Console
from rich.live import Live

from pqm.formatting import count, printable
from pqm.judging import sentences
from pqm.judging.place import Place
from pqm.network.spec import NAME
from pqm.network.verdict import NetworkVerdict
from pqm.protocol.verdict import Status
from router_agent.watch import view
from router_agent.watch.losses import Losses, OwnFlows, service
from router_agent.watch.traffic import Traffic

_OWN_LINES = 5  # in one interval
_LOG_VERSION = 1  # the controller's


class Output:
    """Each sort does what it needs of these."""

    def interval(self, verdict: NetworkVerdict, own: OwnFlows) -> None:
        """Called with each verdict."""

    def refresh(self, losses: Losses, traffic: list[Traffic]) -> None:
        """Called once a second."""

    def close(self) -> None:
        """Called before the summary is printed."""


class LiveView(Output):
    def __init__(self, title: Callable[[], str]) -> None:
        self._title = title
        self._live = Live(console=Console(), screen=True, auto_refresh=False)
        self._live.start()

    def refresh(self, losses: Losses, traffic: list[Traffic]) -> None:
        shown = view.live(self._title(), losses, traffic, self._live.console)
        self._live.update(shown, refresh=True)

    def close(self) -> None:
        self._live.stop()


class Lines(Output):
    def interval(self, verdict: NetworkVerdict, own: OwnFlows) -> None:
        node, lines = verdict.nodes[0], [f"{verdict.status}: {verdict.reason}"]
        if verdict.status is Status.FAULTY:
            steps = sentences.next_steps(Place.router(node.name), node.figures)
            whose = node.figures.flows_summary and f"Whose: {node.figures.flows_summary}"
            lines = [". ".join(filter(None, [*lines, whose, *steps[:1]]))]
        lines += [f"remark: {node.remark}"] if node.remark else []
        for entry in _own_drops(own)[:_OWN_LINES]:
            what = f"{count(entry.packets, 'packet')} of {entry.flow}"
            lines.append(f"own: dropped {what}: {entry.detail}. Run: {entry.command}")
        stamp = time.strftime("%FT%TZ", time.gmtime(verdict.ended))
        print(*(f"{stamp} {printable(line)}" for line in lines), sep="\n", flush=True)


class JsonLines(Output):
    def interval(self, verdict: NetworkVerdict, own: OwnFlows) -> None:
        head = {
            "version": _LOG_VERSION,
            "event": NAME,
            "time": time.time(),
            "level": "warning" if verdict.status is Status.FAULTY else "info",
            "text": f"{NAME} #{verdict.interval} {verdict.status}: {verdict.reason}",
        }
        event = head | verdict.document() | {"own_drops": _own_drops(own)}
        sys.stdout.buffer.write(msgspec.json.encode(event) + b"\n")
        sys.stdout.flush()


class _OwnEntry(msgspec.Struct):
    flow: str
    leaving: bool
    detail: str
    command: str
    packets: int = 0


def _own_drops(own: OwnFlows) -> list[_OwnEntry]:
    """The largest first."""
    entries: dict[object, _OwnEntry] = {}
    for (drop, flow), packets in own.items():
        name = service(drop, flow)
        entries.setdefault((drop, name), _OwnEntry(name, *drop)).packets += packets
    return sorted(entries.values(), key=lambda each: -each.packets)
