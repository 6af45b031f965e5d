"""One table of a config, read key by key, with errors that name the file and the key."""

import difflib
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pqm.config.parse.lenient_toml import read_document
from pqm.errors import InputError

VERSION = 2  # of configs. Version 2 only adds keys, so each reader reads both

T = TypeVar("T")
Readers = Mapping[str, Callable[[object], Any]]


def suggestion(word: str, choices: Iterable[str]) -> str:
    known = sorted(choices)
    by_folded = {choice.casefold(): choice for choice in known}
    if close := difflib.get_close_matches(word.casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from: {', '.join(known[:40]) or 'none is defined'}"


def fixed_word(text: str) -> str:
    return text.strip().casefold().replace("-", "_").replace(" ", "_")


class Table:
    def __init__(self, file: Path, place: str, content: object, known: Collection[str]) -> None:
        self.file = file
        self._place = place
        self._content: dict[str, object] = {}
        if not isinstance(content, dict):
            raise self.error("", f"must be a table, with keys such as {next(iter(known))!r}")
        for written, value in content.items():
            key = fixed_word(written)
            if key not in known:
                raise self.error("", f"unknown key {written!r}. {suggestion(key, known)}")
            if key in self._content:
                raise self.error(key, "is given twice. Keep one")
            self._content[key] = value

    @classmethod
    def load(cls, file: Path, kind: str, known: Collection[str]) -> "Table":
        """The top of a file. Its version and kind are checked first, as they explain the rest."""
        return cls.top(file, read_document(file), kind, known)

    @classmethod
    def top(cls, file: Path, content: dict[str, Any], kind: str, known: Collection[str]) -> "Table":
        version = {fixed_word(key): value for key, value in content.items()}.get("version", VERSION)
        if str(version).strip() not in map(str, range(1, VERSION + 1)):
            raise InputError(
                f"{file}: version {version!r} is unknown. This pqm reads versions 1 to {VERSION}"
            )
        if (found := kind_of(content)) not in _KINDS:
            raise InputError(f"{file}: kind: {found!r} is unknown. {suggestion(found, _KINDS)}")
        if found != kind:
            raise InputError(f"{file}: expected {_KINDS[kind]}, but this is {_KINDS[found]}")
        return cls(file, "", content, (*known, "version", "kind"))

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def error(self, key: str, cause: str) -> InputError:
        place = self._inside(key)
        return InputError(f"{self.file}: {place + ': ' if place else ''}{cause}")

    def need(self, key: str, read: Callable[[object], T]) -> T:
        if key not in self._content:
            raise self.error("", f"the key {key!r} is missing")
        try:
            return read(self._content[key])
        except InputError as error:
            raise self.error(key, str(error)) from None

    def get(self, key: str, read: Callable[[object], T]) -> T | None:
        return self.need(key, read) if key in self._content else None

    def given(self, readers: Readers) -> dict[str, Any]:
        """The values of those keys that are present, so that defaults live in one place."""
        return {key: self.need(key, read) for key, read in readers.items() if key in self._content}

    def holds_table(self, key: str) -> bool:
        return isinstance(self._content.get(key), dict)

    def table(self, key: str, known: Collection[str]) -> "Table":
        return Table(self.file, self._inside(key), self._content.get(key, {}), known)

    def tables(self, key: str, known: Collection[str]) -> list["Table"]:
        """A list of tables. Errors count them from 1, as people do."""
        items = self._content.get(key, [])
        if not isinstance(items, list):
            raise self.error(key, f"must be a list of tables. Write [[{key}]] above each")
        return [
            Table(self.file, f"{self._inside(key)}[{number}]", item, known)
            for number, item in enumerate(items, 1)
        ]

    def named_tables(
        self, key: str, read_name: Callable[[object], str], known: Collection[str]
    ) -> dict[str, "Table"]:
        items = self._content.get(key, {})
        if not isinstance(items, dict):
            raise self.error(key, f"must be named tables. Write [{key}.NAME] above each")
        tables = {}
        for written, item in items.items():
            try:
                name = read_name(written)
            except InputError as error:
                raise self.error(key, str(error)) from None
            if name in tables:
                raise self.error(key, f"{name!r} is given twice")
            tables[name] = Table(self.file, f"{self._inside(key)}.{name}", item, known)
        return tables

    def _inside(self, key: str) -> str:
        return ".".join(part for part in (self._place, key) if part)


_KINDS = {
    "description": "a description, from which `pqm init` makes the configs",
    "agent": "an agent's config",
    "controller": "a controller's config",
}


def kind_of(content: Mapping[str, object]) -> str:
    kinds = (str(value) for key, value in content.items() if fixed_word(key) == "kind")
    return fixed_word(next(kinds, "description"))
