"""Settings of a description that have no effect. Earlier releases took them, so they only warn."""

from collections.abc import Collection, Iterator, Mapping

from pqm.config.generate.paths import PATH_DEFAULTS
from pqm.config.network import NETWORK_SETTINGS, NODE_SETTINGS
from pqm.config.parse.table import Table

NETWORK_NODE_KEYS = ("streams", "only_listed", *NODE_SETTINGS)


def unused_settings(
    top: Table, defaults: Table, nodes: Mapping[str, Table], in_network: Collection[str], paths: int
) -> Iterator[str]:
    if not paths:
        for key in PATH_DEFAULTS:
            if key in defaults and key not in NETWORK_SETTINGS:
                yield f"defaults.{key} has no effect: it is for paths, and there are none"
    if "network" in top and not in_network:
        yield "[network] has no effect: there are no links, and no node has edges"
    for name, table in nodes.items():
        for key in NETWORK_NODE_KEYS:
            if key in table and name not in in_network:
                yield f"nodes.{name}.{key} has no effect: the node has no link and no edges"
