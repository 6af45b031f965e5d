"""A network's part of a key file."""

from typing import Self

import msgspec

from pqm.network.keys import NodeKeys, new_root
from pqm.network.topology import Port
from pqm.protocol.keys import SECRET_BYTES


class NetworkSecrets(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The controller's file has `roots` and `shares`, and a node's has `keys`."""

    roots: dict[int, bytes] = {}  # by generation
    shares: dict[str, tuple[Port, ...]] = {}  # by node: the ports that its keys must serve
    keys: dict[int, NodeKeys] = {}  # by generation
    staged: int | None = None  # a generation that is not yet in use

    def __repr__(self) -> str:
        return "NetworkSecrets(...)"

    @property
    def active(self) -> int:
        return max(number for number in self.roots or self.keys if number != self.staged)

    @property
    def is_sound(self) -> bool:
        secrets = list(self.roots.values())
        for keys in self.keys.values():
            secrets += [keys.own, keys.network, *keys.neighbours.values(), keys.edges or keys.own]
        usable = {*self.roots, *self.keys} - {self.staged}
        in_range = all(0 < number < 1 << 32 for number in usable)
        return bool(usable) and in_range and set(map(len, secrets)) == {SECRET_BYTES}

    def share(self, node: str) -> Self:
        ports = self.shares[node]
        keys = {number: NodeKeys.cut(root, node, ports) for number, root in self.roots.items()}
        return type(self)(keys=keys, staged=self.staged)

    def with_staged(self) -> Self:
        if self.staged is not None:
            return self
        number = max(self.roots) + 1
        return type(self)({**self.roots, number: new_root()}, self.shares, staged=number)

    def activated(self) -> Self:
        """The generation before stays, for spooled reports."""
        return type(self)(dict(sorted(self.roots.items())[-2:]), self.shares)
