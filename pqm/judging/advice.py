"""The settings that an incident about a firewall or a shaper points to."""

import glob
from collections.abc import Iterator, Sequence

from msgspec.structs import asdict, replace

from pqm.protocol.drops import FIREWALL, Cause, LossCause, Policy

_MOST_ENTRIES = 4  # beyond these, they name no interface


def advice(causes: Sequence[LossCause]) -> list[tuple[str, str]]:
    """Each is some words, and the line of TOML that they lead up to."""
    by_node: dict[str, list[LossCause]] = {}
    for each in causes:
        if not each.expected and each.cause in (Cause.FILTER, Cause.QUEUE):
            by_node.setdefault(each.node, []).append(each)
    naming = {each.node for each in causes if each.rule}
    found = []
    for node, own in by_node.items():
        if node not in naming and any(each.reason == FIREWALL for each in own):
            found.append((f"To see which rule it is, set on the node {node}", "name_rules = true"))
        written = (str(e) if e != Policy(e.cause) else f'"{e.cause}"' for e in narrowest(own))
        line = f"expected_drops = [{', '.join(written)}]"
        found.append((f"If these drops are intended, add to the node {node}", line))
    return found


def narrowest(causes: Sequence[LossCause]) -> list[Policy]:
    """The entries of `expected_drops` that cover one node's drops, and as little else as can be."""
    entries = _needed(list(_entries(causes)))
    if len(entries) > _MOST_ENTRIES:
        return _needed([replace(each, arrived="") for each in entries])
    return entries


def _entries(causes: Sequence[LossCause]) -> Iterator[Policy]:
    """Drops that came before the first sample of their kind are taken for the rules found later."""
    named = {replace(each, packets=0, rule=None) for each in causes if each.rule}
    for each in causes:
        entry = Policy(each.cause, glob.escape(each.arrived), each.new)
        if each.rule and each.rule.comment:
            yield replace(entry, rule=each.rule.comment)
        elif each.rule:
            yield replace(entry, table=each.rule.table, chain=each.rule.chain)
        elif replace(each, packets=0) not in named:
            yield entry


def _needed(entries: Sequence[Policy]) -> list[Policy]:
    """Without those that another one includes."""
    keys = {each: {pair for pair in asdict(each).items() if pair[1]} for each in entries}
    return [each for each in keys if not any(other < keys[each] for other in keys.values())]
