"""The `[names]` table: what the operator calls hosts and prefixes. Only the controller gets it."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

from pqm.config.parse import values
from pqm.config.parse.table import Table
from pqm.errors import InputError

KEY = "names"

NamedPrefixes: TypeAlias = Mapping[values.Network, str]  # a host is a /32 or a /128

_FORM = 'Write each line like "10.1.0.0/24" = "office"'


def read(top: Table) -> NamedPrefixes:
    return top.get(KEY, _named_prefixes) or {}


def document(names: NamedPrefixes) -> dict[str, object]:
    return {KEY: {str(prefix): name for prefix, name in names.items()}} if names else {}


def _named_prefixes(value: object) -> NamedPrefixes:
    if not isinstance(value, dict):
        raise InputError(f"must be a table, under [{KEY}]. {_FORM}")
    names: dict[values.Network, str] = {}
    for written, name in _lines(value):
        if not any(mark in written for mark in ".:") or "%" in written:
            raise InputError(f"{written!r} is not an address or a prefix. {_FORM}")
        if (prefix := values.prefix(written.strip())) in names:
            raise InputError(f"{prefix} is given twice. Keep one")
        try:
            names[prefix] = values.name(name)
        except InputError as error:
            raise InputError(f"{written.strip()}: {error}") from None
    return names


def _lines(table: dict[str, object]) -> Iterator[tuple[str, object]]:
    """TOML reads the unquoted key 10.1.0.7 as tables within tables."""
    for key, value in table.items():
        if key.isdigit() and isinstance(value, dict) and value:
            yield from ((f"{key}.{rest}", name) for rest, name in _lines(value))
        else:
            yield key, value
