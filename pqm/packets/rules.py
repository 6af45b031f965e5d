"""Which packets a point counts, and which parts of them make their identity."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Literal, TypeAlias

Network: TypeAlias = IPv4Network | IPv6Network


@dataclass(frozen=True, slots=True)
class Rules:
    src: tuple[Network, ...] = ()  # empty: any
    dst: tuple[Network, ...] = ()
    nat: bool = False  # leave addresses, ports and ICMP ids out
    tunnels: bool | Literal["all"] = False  # count what tunnels carry; see `all_kinds`
    keep_local: bool = False  # also count broadcast, multicast and link-local packets
    payload: bool = True  # False hashes headers and lengths alone, however much a frame holds
    snap: int = 0  # hash only this many bytes from the IP header on; 0: all
    tcp_payload: bool = True  # False where a snap length leaves later pieces no bytes to compare
    mss: int = 0  # cut TCP with more payload and options than this, where the frame gives no size
    control_port: int = 0  # pqm's own messages to this UDP port are never counted
    marker_prefix: bytes = b""  # those that start so are handed over
    # A packet that the next router must discard is not counted. Otherwise a router could doom
    # packets that then vanish on a link further on, and frame it.
    min_ttl: int = 0
    check_header: bool = False  # for frames that this host's kernel is about to route or receive
    ignore: str = ""  # packets to leave out, in tcpdump's words
    control_hosts: tuple[IPv4Address | IPv6Address, ...] = ()  # where own messages go; empty: any
    beside_old_agents: bool = False  # those of release 0.2.0 or earlier must count alike

    @property
    def finishes_tunnels(self) -> bool:
        """Whether TCP in a closed tunnel is cut and given its checksums, as a card would do it.

        Old agents do neither, and a path cannot tell whether it has any. None of them can
        leave payloads out.
        """
        return not self.payload or not (self.beside_old_agents or self.control_port)

    @property
    def all_kinds(self) -> bool:
        """Whether every kind of tunnel and pseudowire is known.

        An agent, which has a control port, must count what its path's other agents count. Release
        250aee6 opens only VXLAN, GRE and pseudowires with a control word, so more takes "all".
        """
        return self.tunnels == "all" or not self.control_port
