"""The devices that a node's description names, as they are now."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from pqm.network.topology import Port
from router_agent.stack.layers import Stack
from router_agent.system.devices import Device


class Listing:
    """`before` gives the index that each name had, so that a renamed device stays listed."""

    def __init__(
        self,
        stack: Stack,
        ports: Sequence[Port] = (),
        only_listed: bool = False,
        before: Mapping[str, int] | None = None,
    ) -> None:
        self.stack, self.ports, self.only_listed = stack, ports, only_listed
        names = [port.interface for port in ports]
        self.named = {name: stack.by_name[name] for name in names if name in stack.by_name}
        taken = {device.index for device in self.named.values()}
        for name, index in (before or {}).items():
            if name not in self.named and index in stack.devices and index not in taken:
                self.named[name] = stack.devices[index]
        # By index: the place in `ports`, from 1.
        self.numbers = {self.named[n].index: at for at, n in enumerate(names, 1) if n in self.named}
        self.links = {i: names[n - 1] for i, n in self.numbers.items() if ports[n - 1].peers}
        for number, port in enumerate(ports, 1):
            if not port.peers and port.interface not in self.named:
                for device in self.matching(port.interface):
                    self.numbers.setdefault(device.index, number)

    def matching(self, pattern: str) -> list[Device]:
        if pattern in self.named:
            return [self.named[pattern]]
        return [each for name, each in self.stack.by_name.items() if fnmatchcase(name, pattern)]

    def is_captured(self, device: Device) -> bool:
        return self.stack.is_bottom(device) and self.is_watched(device)

    def is_watched(self, device: Device) -> bool:
        """Whether its packets are this node's."""
        if not self.only_listed:
            return device.kind != "loopback"
        return any(each.index in self.numbers for each in self.stack.above(device))

    def is_own(self, index: int) -> bool:
        """Whether that device's addresses are this node's."""
        if not self.only_listed:
            return True
        layers = self.stack.below(self.stack.devices[index]) if index in self.stack.devices else []
        return any(each.index in self.numbers for each in layers)

    def link_of(self, device: Device) -> str | None:
        """The link whose wire its frames are on, going by the stack alone."""
        layers = self.stack.above(device) + self.stack.below(device)
        return next((self.links[each.index] for each in layers if each.index in self.links), None)

    def layers_of(self, link: str) -> list[Device]:
        """A link's interface, and those on it that are not another link's."""
        return self.stack.above(self.named[link], self.links) if link in self.named else []
