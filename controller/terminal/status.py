"""`pqm-controller status`: the network, and each path as a chain of its links, worst first."""

import time
from collections.abc import Sequence
from pathlib import Path

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from controller.history.db.database import Database, DatabaseUnavailable
from controller.history.documents import path_document
from controller.history.model.path_status import STALE, STATUSES, WAITING, PathStatus
from controller.history.network_reader import NetworkReader
from controller.history.reader import HistoryReader
from controller.names import Names
from controller.terminal.access import names_in, new_console, new_table, opened, print_json, show
from controller.terminal.network import network_view
from controller.terminal.nodes import nodes_view, standings
from controller.web.wording import duration
from pqm.config.controller import load_controller
from pqm.protocol.verdict import Status

_WATCH_SECONDS = 1.0
_NETWORK_ROWS = 30
_STYLES = {
    Status.FAULTY: "bold red",
    STALE: "bold yellow",
    Status.INCONCLUSIVE: "yellow",
    WAITING: "dim",
    Status.OK: "green",
}
_ARROWS = {Status.FAULTY: " ─✗─ ", Status.INCONCLUSIVE: " ─?─ ", Status.OK: " ─── "}


def show_status(file: Path, as_json: bool, watch: bool, with_nodes: bool = False) -> None:
    console, joining = new_console(), file if with_nodes else None
    names = names_in(file)
    with opened(file) as database:
        reader = HistoryReader(database)
        if watch and console.is_terminal and not as_json:
            with Live(console=console, screen=True, auto_refresh=False) as live:
                while True:
                    view = _live_view(database, console.height, names)
                    live.update(_with_nodes(joining, view), refresh=True)
                    time.sleep(_WATCH_SECONDS)
        while True:
            statuses = reader.paths(time.time())
            if as_json:
                print_json(names.in_json([path_document(status) for status in statuses]))
            else:
                show(_with_nodes(joining, _with_network(database, statuses, len(statuses), names)))
            if not watch:
                return
            time.sleep(_WATCH_SECONDS)


def show_nodes(file: Path, as_json: bool) -> None:
    nodes = standings(load_controller(file))
    if as_json:
        print_json([node._asdict() for node in nodes])
    else:
        show(nodes_view(nodes, len(nodes)))


def _with_nodes(file: Path | None, view: RenderableType) -> RenderableType:
    if file is None or not (config := load_controller(file)).joining:
        return view
    nodes = nodes_view(standings(config), _NETWORK_ROWS)
    if not (config.network or config.paths):
        view = Text("Nothing is watched yet. Once nodes have joined, run: pqm-controller accept")
    return Group(view, "", nodes)


def _live_view(database: Database, height: int, names: Names) -> RenderableType:
    try:
        return _with_network(database, HistoryReader(database).paths(time.time()), height, names)
    except DatabaseUnavailable as error:
        return Text(f"The database is away: {error}", "bold red")


def _with_network(
    database: Database, statuses: Sequence[PathStatus], most: int, names: Names
) -> RenderableType:
    if (network := NetworkReader(database).status(time.time())) is None:
        return _view(statuses, most, names)
    shown = network_view(network, _STYLES, time.time(), _NETWORK_ROWS, names)
    return Group(shown, "", _view(statuses, most, names)) if statuses else shown


def _view(statuses: Sequence[PathStatus], most: int, names: Names) -> RenderableType:
    counts = {word: sum(s.status == word for s in statuses) for word in STATUSES}
    summary = ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
    rows = (_row(status, time.time(), names) for status in statuses[:most])
    hint = _hint(statuses, time.time())
    return Group(
        Text(f"Paths: {summary or 'none'}{hint}"), new_table(("PATH", "STATUS", "LINKS"), rows)
    )


def _hint(statuses: Sequence[PathStatus], now: float) -> str:
    if not statuses or any(status.status not in (STALE, WAITING) for status in statuses):
        return ""
    if all(now < status.state.registered + status.state.patience for status in statuses):
        return ". The controller has just started, and reports come as each interval ends"
    return ". No reports come in: check that the controller and the broker run"


def _row(status: PathStatus, now: float, names: Names) -> tuple[str, Text, Text]:
    summary = Text.assemble(
        (status.status, _STYLES[status.status]), f" for {duration(now - status.since)}"
    )
    lines = [_chain(status)]
    if status.status != Status.OK:
        lines.append(Text(names.in_text(status.reason)))
    lines += [Text(remark, "yellow") for remark in status.remarks]
    for each in status.incidents:
        sentence = names.in_text(each.sentence)
        lines.append(Text(f"incident {each.id}{' (silenced)' * each.silenced}: {sentence}"))
    return status.name, summary, Text("\n").join(lines)


def _chain(status: PathStatus) -> Text:
    points, latest = status.state.points, status.state.latest
    chain = Text(points[0])
    links = latest.covering if latest and status.status != STALE else None
    for hop, point in enumerate(points[1:]):
        link_status = links[hop].status if links else Status.INCONCLUSIVE
        inside_stretch = links and links[hop].downstream != point
        chain.append(_ARROWS[link_status], _STYLES[link_status])
        chain.append(f"({point})" if inside_stretch else point)
    return chain
