"""`pqm-controller silence` and `silences`: planned work on a node or link."""

import time
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from controller.history import silences
from controller.history.silences import Silence
from controller.terminal.access import local_time, new_table, opened, print_json, show
from pqm.cli.shell import read_option
from pqm.config.controller import ControllerConfig, load_controller
from pqm.config.parse import values
from pqm.config.parse.table import suggestion
from pqm.errors import InputError

_LONGEST_DAYS = 366  # a silence that never ends is a fault that no one hears of


def add_silence(
    file: Path, nodes: Sequence[str], length: str, start: str | None, reason: str, as_json: bool
) -> None:
    """One node, or the two ends of a link."""
    node, peer = _place(load_controller(file), [values.name(name) for name in nodes])
    now, seconds = time.time(), read_option("--for", length, values.long_time)
    if seconds > _LONGEST_DAYS * 86400:
        raise InputError(f"--for: a silence lasts at most {_LONGEST_DAYS} days")
    begins = now if start is None else read_option("--from", start, _moment)
    if begins + seconds <= now:
        raise InputError(f"that silence would have ended at {local_time(begins + seconds)}")
    reason = reason and read_option("--reason", reason, values.name)
    silence = Silence(node, peer, begins, begins + seconds, reason)
    with opened(file) as database:
        number = silences.add(database, silence)
    if as_json:
        print_json(_document(silence) | {"id": number})
    else:
        times = f"from {local_time(silence.start)} until {local_time(silence.until)}"
        print(f"Silence {number}: {_subject(silence)} is silenced {times}.")


def list_silences(file: Path, as_json: bool) -> None:
    with opened(file) as database:
        found = silences.current(database, time.time())
    if as_json:
        print_json(list(map(_document, found)))
    elif not found:
        print("No silences.")
    else:
        rows = (
            (
                str(each.id),
                _subject(each),
                local_time(each.start),
                local_time(each.until),
                each.reason,
            )
            for each in found
        )
        show(new_table(("ID", "WHAT", "FROM", "UNTIL", "REASON"), rows))


def end_silence(file: Path, number: int, as_json: bool) -> None:
    with opened(file) as database:
        if not silences.end(database, number, now := time.time()):
            raise InputError(f"there is no silence {number} to end. Leave out --end to list them")
    if as_json:
        print_json({"id": number, "end": now})
    else:
        print(f"Silence {number} has ended.")


def _place(config: ControllerConfig, names: Sequence[str]) -> tuple[str, str | None]:
    """A misspelt name would silence nothing, and someone would be woken."""
    links = [{*link} for path in config.paths for link in pairwise(path.points)]
    if config.network:
        links += [{end.node for end in link.ends} for link in config.network.topology.links]
        links += [{node.name} for node in config.network.topology.nodes]  # some have no link
    known = {node for link in links for node in link}
    for name in names:
        if name not in known:
            raise InputError(f"no node is named {name!r}. {suggestion(name, known)}")
    if len(names) == 1:
        return names[0], None
    node, peer = names
    neighbours = {other for link in links if node in link for other in link} - {node}
    if peer not in neighbours:
        raise InputError(
            f"no link joins {node} and {peer}. {node} has links to: {', '.join(sorted(neighbours))}"
        )
    return node, peer


def _moment(written: str) -> float:
    try:
        moment = datetime.fromisoformat(written).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"cannot read {written!r}. Write it like '2030-03-02 22:00'") from None
    return moment


def _subject(silence: Silence) -> str:
    return f"link {silence.node} ↔ {silence.peer}" if silence.peer else f"node {silence.node}"


def _document(silence: Silence) -> dict[str, object]:
    return {
        "id": silence.id,
        "node": None if silence.peer else silence.node,
        "link": [silence.node, silence.peer] if silence.peer else None,
        "start": silence.start,
        "end": silence.until,
        "reason": silence.reason,
    }
