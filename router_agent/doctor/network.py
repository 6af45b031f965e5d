"""What `doctor` tries on a node of a network: its cables, its other interfaces and its clock."""

import contextlib
import socket
import threading
import time
from statistics import median

from pqm.config.network import AgentNetwork
from pqm.config.network_keys import NetworkSecrets
from pqm.errors import PqmError
from pqm.network.topology import Port
from router_agent.doctor.advice import Advice
from router_agent.network import hello
from router_agent.network.hello import Neighbour
from router_agent.network.router import read_own_addresses
from router_agent.network.unlisted import UnlistedWatch
from router_agent.system import netlink

_SECONDS = 1.5  # for answers, and for other interfaces' traffic
_LOOKS = 10
_GOOD_CLOCK = 0.05  # seconds, up to which the default interval is always measured


class NetworkDoctor:
    """Each method says what it found, or raises what to do. Several threads may call them."""

    def __init__(self, network: AgentNetwork, keys: NetworkSecrets) -> None:
        self._network, self._keys = network, keys
        self._lock = threading.Lock()
        self._answers: dict[str, list[Neighbour]] | None = None

    def port(self, port: Port) -> str:
        name, present = port.interface, [each for _, each in socket.if_nameindex()]
        if name not in present:
            raise PqmError(f"there is no {name}. Name one of: {', '.join(present)}")
        if not netlink.link_state(name).up:
            raise PqmError(f"{name} is down, or has no carrier. Check it: ip link show {name}")
        found = {each.end for each in self._neighbours()[name]}
        described = " and ".join(map(str, port.peers))
        if strangers := " and ".join(sorted(map(str, found - set(port.peers)))):
            if not port.peers:
                raise Advice(
                    f"this edge also leads to {strangers}. If they exchange traffic, it is a link"
                )
            raise PqmError(
                f"it leads to {strangers}, and the description says {described}. "
                "Move the cable, or mend the link's ends"
            )
        if silent := " and ".join(str(end) for end in port.peers if end not in found):
            raise Advice(
                f"{silent} does not answer. Start its agent; if that runs and this is Ethernet, "
                "the cable leads elsewhere"
            )
        return f"it leads to {described}" if port.peers else "an edge, which is up"

    def other_interfaces(self) -> str:
        listed, own = [port.interface for port in self._network.ports], read_own_addresses()
        with contextlib.closing(UnlistedWatch(listed)) as watch:
            for _ in range(_LOOKS):
                time.sleep(_SECONDS / _LOOKS)
                watch.sample(own)
            if unlisted := ", ".join(sorted(watch.take())):
                raise PqmError(
                    f"traffic is forwarded through {unlisted}, which the description does not "
                    "list. Add it to a link, or to this node's edges"
                )
        return f"none forwarded a packet in {_SECONDS} s"

    def clock(self) -> str:
        answers = [each for found in self._neighbours().values() for each in found]
        if not answers:
            raise Advice("no neighbour's agent answers, so it could not be compared")
        ahead = -median(each.ahead for each in answers)
        sure = abs(ahead) - median(each.error for each in answers)
        if sure <= _GOOD_CLOCK:
            return f"within {_GOOD_CLOCK * 1000:.0f} ms of its neighbours'"
        others = ", ".join(sorted({each.end.node for each in answers}))
        way = "ahead of" if ahead > 0 else "behind"
        found = f"it is {abs(ahead) * 1000:,.0f} ms {way} that of {others}. Check NTP on both sides"
        raise PqmError(found) if sure > self._network.spec.margin / 2 else Advice(found)

    def _neighbours(self) -> dict[str, list[Neighbour]]:
        with self._lock:
            if self._answers is None:
                names = [port.interface for port in self._network.ports]
                self._answers = hello.ask(names, self._keys, _SECONDS)
            return self._answers
