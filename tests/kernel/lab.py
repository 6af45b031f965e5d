"""Three machines, the hosts behind them, and traffic that counts its own loss."""

import contextlib
import selectors
import socket
import subprocess
import time
from dataclasses import dataclass, field

from tests.support.namespaces import Namespace

FLOWS, PER_SECOND, PORT = 8, 64, 9000


class Machine(Namespace):
    def __init__(self, name=""):
        super().__init__()
        self.name, self.edges = name, []
        self.sysctl("ipv4/ip_forward", int(bool(name)))

    @contextlib.contextmanager
    def shell(self):
        """A process inside, by which the simulator knows a namespace."""
        with self.entered():
            process = subprocess.Popen(["sleep", "inf"])
        with process:
            yield process
            process.kill()

    def tc(self, *commands):
        self.run("tc", "-batch", "-", stdin="\n".join(commands))

    def nft(self, script):
        self.run("nft", "-f", "-", stdin=script)

    def plug(self, interface, other, far_interface):
        peer = f"peer name {far_interface} netns {other.path}"
        self.ip(f"link add {interface} up type veth {peer}")
        other.ip(f"link set {far_interface} up")


class Cable:
    """It passes every frame, LACP's too. Neither end can see what it loses."""

    def __init__(self, near, far, interface):
        self._inside = Machine()
        self._inside.sysctl("ipv6/conf/default/disable_ipv6", 1)
        self._inside.plug("near", near, interface)
        self._inside.plug("far", far, interface)
        for source, target in ("near", "far"), ("far", "near"):
            redirect = f"matchall action mirred egress redirect dev {target}"
            self._inside.tc(
                f"qdisc add dev {source} ingress", f"filter add dev {source} ingress {redirect}"
            )

    def lose(self):
        """From the near end to the far one."""
        self._inside.tc("qdisc add dev far root netem loss 30%")


class Site:
    """A host, with a subnet of its own on an edge of a machine."""

    def __init__(self, machine, number, vrf=""):
        self.machine, self.host, self.edge = machine, Machine(), f"lan{number}"
        self.subnet, self.address = f"198.18.{number}.0/24", f"198.18.{number}.2"
        self.gateway = f"198.18.{number}.1"
        machine.plug(self.edge, self.host, "eth0")
        machine.edges.append(self.edge)
        joining = [f"link set {self.edge} master {vrf}"] if vrf else []
        machine.ip(*joining, f"address add {self.gateway}/24 dev {self.edge}")
        self.host.ip(
            f"address add {self.address}/24 dev eth0", f"route add default via {self.gateway}"
        )


@dataclass
class Lab:
    a: Machine = field(default_factory=lambda: Machine("a"))
    b: Machine = field(default_factory=lambda: Machine("b"))
    c: Machine = field(default_factory=lambda: Machine("c"))
    links: list = field(default_factory=list)
    _last_number: int = 0

    def number(self):
        """One that no subnet has yet."""
        self._last_number += 1
        return self._last_number

    def site(self, machine, vrf=""):
        return Site(machine, self.number(), vrf)

    def address(self, interface, *machines):
        """Brings the interface up on each, in one subnet, and gives the addresses."""
        subnet, length = self.number(), 30 if len(machines) == 2 else 24
        addresses = [f"198.19.{subnet}.{n + 1}" for n in range(len(machines))]
        for machine, address in zip(machines, addresses, strict=True):
            machine.ip(
                f"link set {interface} up", f"address add {address}/{length} dev {interface}"
            )
        return addresses

    def link(self, interface, *machines):
        self.links.append({"ends": [f"{each.name}:{interface}" for each in machines]})

    def route(self, interface, *machines, vrf=""):
        """Makes it a link, and gives a site on each machine, which reach each other over it."""
        self.link(interface, *machines)
        addresses = self.address(interface, *machines)
        sites = [self.site(machine, vrf) for machine in machines]
        table = vrf and f"vrf {vrf}"
        for machine in machines:
            far = [
                each for each in zip(sites, addresses, strict=True) if each[0].machine != machine
            ]
            machine.ip(*(f"route add {site.subnet} via {via} {table}" for site, via in far))
        return sites


class Stream:
    """Numbered datagrams from the first site to each of the others, which echo them."""

    def __init__(self, sites):
        client, *servers = sites
        self.sent = self.answered = 0
        self.servers, self.clients = [], {}
        for server in servers:
            self.servers.append(_bound(server, PORT))
            for _ in range(FLOWS):
                self.clients[_bound(client, PORT + len(self.clients))] = server.address, PORT

    def send(self):
        for client, server in self.clients.items():
            self.sent += 1
            client.sendto(self.sent.to_bytes(8).ljust(200), server)

    def receive(self, ready):
        data, sender = ready.recvfrom(2000)
        if ready in self.clients:
            self.answered += 1
        else:
            ready.sendto(data, sender)


def _bound(site, port):
    opened = site.host.socket(socket.AF_INET, socket.SOCK_DGRAM)
    opened.bind((site.address, port))
    return opened


def send(streams, seconds):
    """All of them at once. Their sockets are closed afterwards."""
    with selectors.DefaultSelector() as selector, contextlib.ExitStack() as stack:
        for stream in streams:
            for opened in (*stream.servers, *stream.clients):
                selector.register(stack.enter_context(opened), selectors.EVENT_READ, stream)

        def receive_until(end):
            while ready := selector.select(max(0, end - time.monotonic())):
                for key, _ in ready:
                    key.data.receive(key.fileobj)

        start = time.monotonic()
        for tick in range(int(seconds * PER_SECOND / FLOWS)):
            for stream in streams:
                stream.send()
            receive_until(start + (tick + 1) * FLOWS / PER_SECOND)
        receive_until(time.monotonic() + 0.3)
