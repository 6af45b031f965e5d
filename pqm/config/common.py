"""What the agents' and the controller's configs both hold: path settings, and where files lie."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pqm.config.parse import values
from pqm.config.parse.table import Readers, Table
from pqm.errors import InputError
from pqm.packets.ignore import compile_ignore
from pqm.protocol.spec import MAX_VICTIMS, PathSpec
from pqm.sketch.sketch import MAX_BINS

MAX_PATHS = 20_000
KEY_FILE = "keys"


def _ignore(value: object) -> str:
    compile_ignore(expression := values.text(value))
    return expression


SPEC_SETTINGS: Readers = {
    "alpha": values.share,
    "beta": values.share,
    "delta": values.share,
    "interval": values.seconds_within(0.1, 86400),
    "margin": values.seconds,
    "hop_timeout": values.seconds_within(0.01, 600),
    "restart_grace": values.seconds,
    "bins": values.whole(0, MAX_BINS),
    "victims": values.whole(0, MAX_VICTIMS),
    "nat": values.flag,
    "findings": values.flag,
    "max_delay": lambda value: 0.0 if value in (False, "off") else values.seconds(value),
    "ignore": _ignore,
    "payload": values.flag,
}
_UNWRITTEN = (("ignore", ""), ("payload", True))  # defaults of keys that an older agent refuses
JUDGING_SETTINGS = ("findings", "max_delay")  # only the controller's count
SPEC_KEYS = ("name", "points", *SPEC_SETTINGS)


def read_spec(table: Table) -> PathSpec:
    points = table.need("points", values.list_of(values.name))
    return make_spec(table, table.need("name", values.name), points, table.given(SPEC_SETTINGS))


def make_spec(
    table: Table, name: str, points: tuple[str, ...], settings: Mapping[str, Any]
) -> PathSpec:
    try:
        return PathSpec(name, points, **settings)
    except InputError as error:
        raise table.error("", str(error)) from None


def spec_document(spec: PathSpec) -> dict[str, object]:
    return {"name": spec.name, "points": list(spec.points)} | settings_document(spec, SPEC_SETTINGS)


def settings_document(spec: object, keys: Iterable[str]) -> dict[str, object]:
    """Defaults are written out, so that nodes on different releases still agree."""
    settings = {key: value for key in keys if (key, value := getattr(spec, key)) not in _UNWRITTEN}
    for key in ("alpha", "beta", "delta"):
        if settings[key] >= 0.5:  # the reader calls such a bare number ambiguous
            settings[key] = f"{settings[key] * 100:.15g}%"
    return settings


def check_names(top: Table, specs: Iterable[PathSpec], may_be_none: bool) -> None:
    names: set[str] = set()
    for spec in specs:
        if spec.name in names:
            raise top.error("paths", f"two paths are named {spec.name!r}. Give each its own name")
        names.add(spec.name)
    if not (names or may_be_none):
        raise top.error(
            "", "no link and no path is declared. `pqm init --example` prints a description"
        )
    if len(names) > MAX_PATHS:
        raise top.error("paths", f"the limit is {MAX_PATHS:,} paths")


def key_file(top: Table) -> Path:
    return top.file.parent / (top.get("keys", values.file) or KEY_FILE)


def state_dir(top: Table, program: str) -> Path:
    """For a config under /etc, the units' own folder, so that commands find it outside systemd."""
    from_systemd = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    usual = f"/var/lib/{program}" if top.file.absolute().is_relative_to("/etc") else "state"
    return top.file.parent / (top.get("state_dir", values.file) or from_systemd or usual)
