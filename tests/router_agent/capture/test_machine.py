"""One capture for a whole machine, on a real kernel."""

import contextlib
import ctypes
import os
import socket
import struct
import time
from collections import Counter

import pytest

from pqm.network.topology import End, Port
from pqm.packets.frames import FLOODED, OUTGOING, SWITCHED
from router_agent.capture.machine import Machine
from router_agent.capture.ring import BLOCK
from router_agent.drops.kernel import ebpf
from router_agent.drops.router import RouterDrops
from router_agent.network.bypass import bypass
from router_agent.system import kernel
from router_agent.system.interfaces import learnt_addresses
from tests.support import needs
from tests.support.namespaces import Namespace

PORTS = Port("wan", (End("peer", "eth0"),)), Port("pod*")
SENDER = bytes([2, 0, 0, 0, 0, 9])


class Host:
    """Each of its interfaces has a peer of the same name outside."""

    def __init__(self, stack):
        self.net, self.outside = (
            stack.enter_context(contextlib.closing(Namespace())) for _ in "ab"
        )
        self.net.ip("link add br0 up type bridge")
        self.add("wan")
        with self.net.entered():
            self.machine = stack.enter_context(
                contextlib.closing(Machine(PORTS, False, 32 * BLOCK, 2))
            )
            self.rings = [stack.enter_context(contextlib.closing(r)) for r in self.machine.open()]

    def add(self, name):
        peer = f"peer name {name} netns {self.outside.path}"
        self.net.ip(f"link add name {name} up master br0 type veth {peer}")
        self.outside.ip(f"link set dev {name} up")
        self.net.ip(f"link show dev {name}")  # which has the kernel act on the carrier

    def send(self, name):
        with self.outside.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
            raw.sendto(b"\x02" * 6 + SENDER + b"\x88\xb5" + os.urandom(50), (name, 0))

    def seen(self):
        found, now = Counter(), time.monotonic_ns()
        for ring in self.rings:
            horizon = 0
            while horizon < now:
                read = ring.read(0.01)
                assert not read.spoilt
                horizon = read.horizon
                for entry, listed in zip(read.frames.index, read.listed, strict=True):
                    if read.frames.data[int(entry["offset"]) + 6 :][:6] == SENDER:
                        found[int(listed) // 2, int(entry["packet_type"])] += 1
        return found


@pytest.fixture
def host():
    needs.root()
    needs.program("ip", "iproute2")
    with contextlib.ExitStack() as stack:
        yield Host(stack)


def test_ports_that_come_go_or_are_renamed_are_seen_from_first_frame_to_last(host):
    host.add("pod1"), host.add("other")
    host.send("pod1")
    assert host.seen() == {(2, SWITCHED): 1, (0, OUTGOING): 1, (1, FLOODED): 1}
    with host.net.entered():
        assert [e.port for e in learnt_addresses() if e.mac == SENDER] == [
            socket.if_nametoindex("pod1")
        ]
    host.net.ip(
        "link del other",
        "link set dev wan down",
        "link set dev wan name eth7",
        "link set eth7 up",
        "link show eth7",
    )
    host.outside.ip("link show dev wan")
    host.seen()
    host.send("pod1")
    host.net.ip("link del pod1")
    assert host.seen() == {(2, SWITCHED): 1, (1, OUTGOING): 1}


def test_a_tcx_program_is_found_while_it_is_attached(host):
    with host.net.entered(), contextlib.closing(RouterDrops.load()) as drops:
        if not drops.tracer or kernel.release() < (6, 6):
            pytest.skip("needs BPF with tcx")
        host.net.ip(*(f"link add v{n} type veth peer name w{n}" for n in range(40)))
        host.add("pod1")
        listing = host.machine.stack.view().listing
        code, licence = map(ctypes.create_string_buffer, (ebpf.assemble(ebpf.finish()), b"MIT"))
        program = ebpf._bpf(5, struct.pack("IIQQ", 3, 2, *map(ctypes.addressof, (code, licence))))
        link = ebpf._bpf(28, struct.pack("4I", program, socket.if_nametoindex("pod1"), 46, 0))
        found = bypass(listing, drops.tracer.tcx)
        os.close(link), os.close(program)
        assert (found, bypass(listing, drops.tracer.tcx)) == ("a BPF program on pod1", "")
