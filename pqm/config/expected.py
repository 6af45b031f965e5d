"""`expected_drops`: on a node in the description, and in one table of the controller's config."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from msgspec import structs

from pqm.config.network import NetworkConfig
from pqm.config.parse import values
from pqm.config.parse.table import Table, fixed_word, suggestion
from pqm.errors import InputError
from pqm.protocol.drops import Cause, ExpectedDrops
from pqm.protocol.spec import PathSpec

KEY = "expected_drops"


def read_from_nodes(nodes: Mapping[str, Table]) -> ExpectedDrops:
    given = {name: table.get(KEY, values.list_of(_cause)) or () for name, table in nodes.items()}
    return frozenset((name, cause) for name, causes in given.items() for cause in causes)


def read_from_controller(top: Table, nodes: Collection[str]) -> ExpectedDrops:
    def read(table: object) -> ExpectedDrops:
        if not isinstance(table, dict):
            raise InputError('must be a table, with lines such as core = ["filter"]')
        named = {values.name(node): causes for node, causes in table.items()}
        if unknown := next((node for node in named if node not in nodes), None):
            raise InputError(f"there is no node {unknown!r}. {suggestion(unknown, nodes)}")
        return frozenset((n, c) for n, each in named.items() for c in values.list_of(_cause)(each))

    return top.get(KEY, read) or frozenset()


def for_path(spec: PathSpec, expected: ExpectedDrops) -> PathSpec:
    own = frozenset(each for each in expected if each[0] in spec.points)
    return replace(spec, expected_drops=own) if own else spec


def for_network(network: NetworkConfig | None, expected: ExpectedDrops) -> NetworkConfig | None:
    if not (network and expected):
        return network
    nodes = tuple(
        structs.replace(
            node, expected_drops=tuple(sorted(c for n, c in expected if n == node.name))
        )
        for node in network.topology.nodes
    )
    return replace(network, topology=replace(network.topology, nodes=nodes))


def document(expected: ExpectedDrops) -> dict[str, dict[str, list[str]]]:
    by_node: dict[str, list[str]] = {}
    for node, cause in sorted(expected):
        by_node.setdefault(node, []).append(str(cause))
    return {KEY: by_node} if by_node else {}


def _cause(value: object) -> Cause:
    word = fixed_word(values.text(value)).replace("_", "-")
    if word not in (known := [cause.value for cause in Cause]):
        raise InputError(f"{value!r} is no cause of drops. {suggestion(word, known)}")
    return Cause(word)
