"""Changes to a description that keep its comments and its layout."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import tomlkit
from tomlkit.items import AoT, InlineTable

from pqm.config.network import read_end
from pqm.config.parse import values
from pqm.config.parse.table import fixed_word
from pqm.network.topology import End, Link

_CRAMPED = re.compile(r"^(?!#)(.+\n)(?=\[\[links]]$|\[nodes\.)", re.MULTILINE)


class DescriptionText:
    """Keys may be spelt in any way that the reader takes."""

    def __init__(self, text: str) -> None:
        self._document = tomlkit.parse(text)

    def __str__(self) -> str:
        """tomlkit leaves no blank line between a table that it adds and the next."""
        return _CRAMPED.sub(r"\1\n", self._document.as_string())

    def add_node(self, name: str) -> None:
        if (key := _key(self._document, "nodes")) not in self._document:
            self._document[key] = tomlkit.table(is_super_table=True)
        nodes = self._document[key]
        if self._node_key(name) is None:
            inline = any(isinstance(each, InlineTable) for each in (nodes, *self._nodes.values()))
            self._nodes[name] = tomlkit.inline_table() if inline else tomlkit.table()

    def remove_node(self, name: str) -> None:
        """With its ends of links, and the links that have no two ends without it."""
        del self._nodes[self._node_key(name)]
        links = self._links
        for at in reversed(range(len(links))):
            written = links[at][_key(links[at], "ends")]
            kept = [end for end in _ends(links[at]) if end.node != name]
            if len(kept) < 2:
                del links[at]
            elif len(kept) < len(_ends(links[at])):
                del written[[end.node for end in _ends(links[at])].index(name)]

    def set_on_node(self, name: str, key: str, value: object) -> None:
        node = self._nodes[self._node_key(name)]
        node[_key(node, key)] = value

    def add_on_node(self, name: str, key: str, entry: str | Mapping[str, object]) -> None:
        node, item = self._nodes[self._node_key(name)], tomlkit.inline_table()
        if not isinstance(held := node.get(key := _key(node, key), []), list) or key not in node:
            node[key] = held if isinstance(held, list) else [held]
        if isinstance(entry, str):
            node[key].append(entry)
        else:
            item.update(entry)
            node[key].append(dict(entry) if isinstance(node[key], AoT) else item)

    def change_links(self, removed: Iterable[Link], added: Iterable[Link]) -> None:
        gone, links = [set(link.ends) for link in removed], self._links
        for at in reversed(range(len(links))):
            if set(_ends(links[at])) in gone:
                del links[at]
        for link in added:
            if (key := _key(self._document, "links")) not in self._document:
                self._document[key] = tomlkit.aot()
            table = tomlkit.table() if isinstance(self._links, AoT) else tomlkit.inline_table()
            table["ends"] = [str(end) for end in link.ends]
            self._links.append(table)

    @property
    def _nodes(self) -> Any:
        return self._document.get(_key(self._document, "nodes"), {})

    @property
    def _links(self) -> Any:
        return self._document.get(_key(self._document, "links"), [])

    def _node_key(self, name: str) -> str | None:
        return next((key for key in self._nodes if values.name(key) == name), None)


def _key(table: Mapping[str, Any], key: str) -> str:
    return next((written for written in table if fixed_word(written) == key), key)


def _ends(link: Any) -> tuple[End, ...]:
    return values.list_of(read_end)(link[_key(link, "ends")].unwrap())
