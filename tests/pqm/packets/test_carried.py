"""TCP in a closed tunnel, with segmentation and checksums left to the card."""

import contextlib
import socket
import struct

import pytest
from scapy.layers.inet import in4_pseudoheader
from scapy.layers.inet6 import in6_pseudoheader
from scapy.layers.l2 import GRE
from scapy.utils import checksum

from pqm.packets.frames import Frames, Offload
from pqm.packets.identity import Rules
from router_agent.capture.bpf import ANY_HEADERS
from tests.pqm.packets.test_reference import check
from tests.support import needs
from tests.support.namespaces import Namespace
from tests.support.packets import TCP, UDP, digests, ether, ip

TUNNELS = {
    "vxlan": lambda p: UDP(dport=4789) / (b"\x08" + bytes(7) + bytes(ether() / p)),
    "geneve": lambda p: UDP(dport=6081) / (b"\0\0\x65\x58" + bytes(4) + bytes(ether() / p)),
    "gre": lambda p: GRE(chksum_present=1) / p,
    "ip-in-ip": lambda p: p,
}
DATA = bytes(range(251)) * 200


def frame(tunnel, version, number, data, flags, unfinished=False):
    inner = ip(version, **{"id": 7 + number} if version == 4 else {})
    inner /= TCP(seq=1000 * number, flags=flags) / data
    if unfinished:
        pseudo = in4_pseudoheader if version == 4 else in6_pseudoheader
        inner[TCP].chksum = 0xFFFF - checksum(bytes(pseudo(6, inner, 20 + len(data))))
    return bytes(ether() / ip() / TUNNELS[tunnel](inner))


def offloaded(frames, sizes):
    found = Frames.of(frames)
    found.index["segment"] = sizes
    found.index["offload"] = [Offload.TCP if size else 0 for size in sizes]
    return found


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("tunnel", TUNNELS)
def test_a_large_frame_counts_as_its_segments(tunnel, version):
    data = DATA[:2501]
    parts = [(n, data[1000 * n :][:1000], flags) for n, flags in enumerate(["AC", "A", "APF"])]
    wire = digests([frame(tunnel, version, *part) for part in parts])
    large = offloaded([frame(tunnel, version, 0, data, "ACPF", True)], [1000])
    unfinished = Frames.of([frame(tunnel, version, *part, True) for part in parts])
    assert digests(large) == digests(unfinished) == wire
    check(large, Rules())
    check(unfinished, Rules())


@pytest.mark.parametrize("rules", [Rules(beside_old_agents=True), Rules(control_port=7472)])
def test_beside_old_agents_it_is_one_packet_as_they_count_it(rules):
    large = frame("vxlan", 4, 0, DATA[:2501], "A", True)
    assert len(digests(offloaded([large], [1000]), rules)) == 1
    check(offloaded([large], [1000]), rules)


def test_segments_go_on_in_the_next_batch():
    large = frame("vxlan", 4, 0, DATA, "A")
    found = digests(offloaded([large] * 8, [1000] * 8))
    assert found == digests(offloaded([large], [1000])) * 8
    assert len(found) == 8 * 51


def received(raw):
    """The VXLAN frames with TCP from a, each after a virtio_net_hdr."""
    found = []
    with contextlib.suppress(BlockingIOError):
        while data := raw.recv(1 << 17, socket.MSG_DONTWAIT):
            if data[10 + 26 : 10 + 30] == bytes([198, 18, 0, 1]) and data[10 + 73] == 6:
                found.append(data)
    return offloaded([d[10:] for d in found], [struct.unpack_from("H", d, 4)[0] for d in found])


@pytest.mark.parametrize("checksums", ["on", "off"])
def test_the_kernel_cuts_the_same_segments(checksums):
    needs.root()
    ethtool = needs.program("ethtool")
    with contextlib.ExitStack() as stack:
        a, switch, b = (stack.enter_context(contextlib.closing(Namespace())) for _ in range(3))
        switch.ip("link add br0 up type bridge")
        taps = []
        for own, node in enumerate((a, b), 1):
            switch.ip(f"link add p{own} up master br0 type veth peer name eth0 netns {node.path}")
            node.ip(
                "link set eth0 up",
                f"addr add 198.18.0.{own}/24 dev eth0",
                f"link add vx up type vxlan id 1 remote 198.18.0.{3 - own} dstport 4789 dev eth0",
                f"addr add 198.19.0.{own}/24 dev vx",
            )
            taps.append(raw := stack.enter_context(node.socket(socket.AF_PACKET, socket.SOCK_RAW)))
            raw.setsockopt(263, 15, 1)  # SOL_PACKET, PACKET_VNET_HDR
            raw.bind(("eth0", 3))
        off = ("tso", "tx-udp_tnl-segmentation", "tx-udp_tnl-csum-segmentation")
        switch.run(ethtool, "-K", "p2", "tx", checksums, *(w for o in off for w in (o, "off")))
        server, client = (stack.enter_context(node.socket()) for node in (b, a))
        server.bind(("198.19.0.2", 80))
        server.listen()
        client.settimeout(10)
        client.connect(("198.19.0.2", 80))
        client.sendall(DATA[:12000])
        stack.enter_context(server.accept()[0]).recv(12000, socket.MSG_WAITALL)
        sent, got = map(received, taps)
    assert len(sent.index) < len(got.index)
    assert sorted(digests(sent)) == sorted(digests(got))
    sent.index["captured"] = sent.index["captured"].clip(max=ANY_HEADERS)
    headers = Rules(payload=False)
    assert sorted(digests(sent, headers)) == sorted(digests(got, headers))
