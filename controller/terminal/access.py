"""Opening the history that a config names, and printing from it."""

import json
import re
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rich.console import Console, ConsoleOptions, RenderableType
from rich.segment import Segment
from rich.table import Table
from rich.text import Text

from controller.history.db.database import Database
from controller.history.db.migrate import require_current
from controller.names import Names
from pqm.config.controller import load_controller

_UNWRAPPED = 2000  # columns, so that each row stays one line for grep
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class _Console(Console):
    """Sentences hold what routers say of themselves, which must not steer the terminal."""

    def render(
        self, renderable: RenderableType, options: ConsoleOptions | None = None
    ) -> Iterator[Segment]:
        for part in super().render(renderable, options):
            yield part if part.control else Segment(_CONTROL.sub("", part.text), part.style)


@contextmanager
def opened(file: Path) -> Iterator[Database]:
    with closing(Database(load_controller(file).database)) as database:
        require_current(database)
        yield database


def names_in(file: Path) -> Names:
    return Names(load_controller(file).names)


def new_console() -> Console:
    """Names are the user's text, never markup."""
    width = None if sys.stdout.isatty() else _UNWRAPPED
    return _Console(markup=False, emoji=False, highlight=False, width=width)


def show(*parts: RenderableType) -> None:
    """Without the spaces that pad a table's last column."""
    console = new_console()
    with console.capture() as captured:
        for part in parts:
            console.print(part)
    print(*(line.rstrip(" ") for line in captured.get().split("\n")), sep="\n", end="", flush=True)


def new_table(headings: Iterable[str], rows: Iterable[Iterable[str | Text]]) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell) if isinstance(cell, str) else cell for cell in row))
    return table


def print_json(document: object) -> None:
    print(json.dumps(document), flush=True)


def local_time(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(moment))
