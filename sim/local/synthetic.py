"""Synthetic traffic. Scapy is slow, so it builds one packet of each shape, and no more."""

import random
import struct
from collections.abc import Iterator
from functools import cache
from socket import AF_INET, AF_INET6, inet_pton

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.utils import checksum

from sim.flows import CALL_PORT, Addresses, SyntheticFlow, flow_rounds, numbered
from sim.tamper import CONTROL_PORT

_SERIAL = 8
_BULK, _FULL_SEGMENT = 1000, 1400  # payload bytes: a TCP flow of large packets fills them


def synthetic_packets(addresses: Addresses, flows: int, seed: int) -> Iterator[bytes]:
    """UDP and TCP over IPv4 and IPv6, without end. Transport checksums are as with offload."""
    chance = random.Random(f"{seed} {addresses.number}")
    turns = flow_rounds(flows, chance)
    starts = {flow: _start(addresses, flow, chance) for flow in dict.fromkeys(turns)}
    return (starts[flow] + serial for serial, flow in numbered(turns))


def marker_packet(marker: bytes) -> bytes:
    return _marker_headers(len(marker)) + marker


@cache
def _marker_headers(size: int) -> bytes:
    udp = UDP(sport=CONTROL_PORT, dport=CONTROL_PORT, chksum=0)
    return bytes(IP(src="198.18.0.1", dst="198.18.0.2") / udp / bytes(size))[:-size]


def _start(addresses: Addresses, flow: SyntheticFlow, chance: random.Random) -> bytes:
    """All of a flow's packet but its serial number."""
    call = flow.dport == CALL_PORT
    version = 4 if call or chance.random() < 0.8 else 6
    tcp = not call and chance.random() < 0.5
    size = _FULL_SEGMENT if tcp and flow.size > _BULK else flow.size
    packet = bytearray(_shape(version, tcp, size)[:-_SERIAL])
    sender, receiver = _ends(addresses, version, flow.host)
    ends = sender + receiver + struct.pack("!HH", flow.sport, flow.dport)
    if version == 4:
        packet[10:24] = bytes(2) + ends
        packet[10:12] = checksum(bytes(packet[:20])).to_bytes(2)
    else:
        packet[8:44] = ends
    return bytes(packet)


@cache
def _ends(addresses: Addresses, version: int, host: int) -> tuple[bytes, bytes]:
    family = AF_INET if version == 4 else AF_INET6
    sender, receiver = addresses.sender(version), addresses.receiver(version, host)
    return inet_pton(family, sender), inet_pton(family, receiver)


@cache
def _shape(version: int, tcp: bool, size: int) -> bytes:
    # With a source given, Scapy looks up no route.
    ip = IP(src="0.0.0.0", flags="DF") if version == 4 else IPv6(src="::")
    return bytes(ip / (TCP(flags="A") if tcp else UDP()) / bytes(size))
