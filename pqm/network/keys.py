"""A network's secrets. All derive from one root, so a new node changes no other's keys."""

import os
from collections.abc import Iterable, Mapping
from typing import Self

import msgspec

from pqm.network.topology import Port
from pqm.protocol.keys import SECRET_BYTES, PathKeys, derive_key


class NodeKeys(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """One generation of what one node holds."""

    own: bytes  # seals its reports. Only the controller shares it
    network: bytes  # every node has it, for the wire and router checks
    neighbours: dict[str, bytes] = {}  # for checking each, which never has that key itself
    edges: bytes | None = None  # only trusted nodes have it

    def __repr__(self) -> str:
        return "NodeKeys(...)"

    @classmethod
    def cut(cls, root: bytes, node: str, ports: Iterable[Port]) -> Self:
        ports = list(ports)
        checked = sorted({port.checks for port in ports if port.checks})
        return cls(
            own_secret(root, node),
            derive_key(root, "network"),
            {name: derive_key(root, "neighbours", name.encode()) for name in checked},
            derive_key(root, "edges") if any(port.border for port in ports) else None,
        )

    def serves(self, ports: Iterable[Port]) -> bool:
        return all(
            (not port.checks or port.checks in self.neighbours) and (self.edges or not port.border)
            for port in ports
        )


def new_root() -> bytes:
    return os.urandom(SECRET_BYTES)


def own_secret(root: bytes, node: str) -> bytes:
    return derive_key(root, "node", node.encode())


def channel_keys(secrets: Mapping[int, bytes]) -> dict[int, PathKeys]:
    """A node's own secrets, by generation, in the form that seals and receipts take."""
    return {number: PathKeys(number, {0: secret}, {}, b"") for number, secret in secrets.items()}
