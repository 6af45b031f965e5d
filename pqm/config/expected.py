"""`expected_drops`: on a node in the description, and in one table of the controller's config."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from msgspec import structs

from pqm.config.network import NetworkConfig
from pqm.config.parse import values
from pqm.config.parse.table import Readers, Table, fixed_word, suggestion
from pqm.errors import InputError
from pqm.protocol.drops import Cause, ExpectedDrops, Policy
from pqm.protocol.spec import PathSpec

KEY = "expected_drops"

_FAMILIES = ("ip", "ip6", "inet", "bridge", "netdev")


def read_from_nodes(nodes: Mapping[str, Table], naming_rules: Collection[str]) -> ExpectedDrops:
    """`naming_rules` are the nodes with `name_rules`."""
    read = values.list_of(_entry)
    given = [(name, entry) for name, table in nodes.items() for entry in table.get(KEY, read) or ()]
    for name, entry in given:
        if isinstance(entry, Policy) and entry.needs_rule and name not in naming_rules:
            raise nodes[name].error(
                KEY, f"{entry} needs the rule of each drop. Set name_rules = true on this node"
            )
    return frozenset(given)


def read_from_controller(top: Table, nodes: Collection[str]) -> ExpectedDrops:
    def read(table: object) -> ExpectedDrops:
        if not isinstance(table, dict):
            raise InputError('must be a table, with lines such as core = ["filter"]')
        named = {values.name(node): entries for node, entries in table.items()}
        if unknown := next((node for node in named if node not in nodes), None):
            raise InputError(f"there is no node {unknown!r}. {suggestion(unknown, nodes)}")
        return frozenset((n, e) for n, each in named.items() for e in values.list_of(_entry)(each))

    return top.get(KEY, read) or frozenset()


def for_path(spec: PathSpec, expected: ExpectedDrops) -> PathSpec:
    own = frozenset(each for each in expected if each[0] in spec.points)
    return replace(spec, expected_drops=own) if own else spec


def for_network(network: NetworkConfig | None, expected: ExpectedDrops) -> NetworkConfig | None:
    if not (network and expected):
        return network
    entries = by_node(expected)
    nodes = tuple(
        structs.replace(node, expected_drops=tuple(entries.get(node.name, ())))
        for node in network.topology.nodes
    )
    return replace(network, topology=replace(network.topology, nodes=nodes))


def by_node(expected: ExpectedDrops) -> dict[str, list[Cause | Policy]]:
    entries: dict[str, list[Cause | Policy]] = {}
    for node, entry in sorted(expected, key=lambda each: (each[0], str(each[1]))):
        entries.setdefault(node, []).append(entry)
    return entries


def document(expected: ExpectedDrops) -> dict[str, object]:
    written = {
        node: [each.document() if isinstance(each, Policy) else str(each) for each in entries]
        for node, entries in by_node(expected).items()
    }
    return {KEY: written} if written else {}


def _entry(value: object) -> Cause | Policy:
    if not isinstance(value, dict):
        return _cause(value)
    given = {fixed_word(key): each for key, each in value.items()}
    if unknown := next((key for key in given if key not in _READERS), None):
        raise InputError(f"unknown key {unknown!r}. {suggestion(unknown, _READERS)}")
    if "cause" not in given:
        raise InputError('an entry needs a cause, as in { cause = "filter", in = "wan" }')
    read = {}
    for key, each in given.items():
        try:
            read["arrived" if key == "in" else key] = _READERS[key](each)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    policy = Policy(**read)
    if policy.needs_rule and policy.cause is not Cause.FILTER:
        raise InputError('rule, table and chain go only with cause = "filter"')
    return policy if len(read) > 1 else policy.cause


def _cause(value: object) -> Cause:
    word = fixed_word(values.text(value)).replace("_", "-")
    if word not in (known := [cause.value for cause in Cause]):
        raise InputError(f"{value!r} is no cause of drops. {suggestion(word, known)}")
    return Cause(word)


def _new(value: object) -> bool:
    if not values.flag(value):
        raise InputError("can only be true. Leave it out to cover established connections too")
    return True


def _verbatim(value: object) -> str:
    """It is compared with the router's text, which may have spaces at its ends."""
    return value if isinstance(value, str) and value else values.text(value)


def _table(value: object) -> str:
    family, _, name = _verbatim(value).partition(" ")
    if name and family in _FAMILIES:
        raise InputError(f"is a name without its family. Write {name!r}")
    return _verbatim(value)


_READERS: Readers = {
    "cause": _cause,
    "in": _verbatim,
    "new": _new,
    "rule": _verbatim,
    "table": _table,
    "chain": _verbatim,
}
