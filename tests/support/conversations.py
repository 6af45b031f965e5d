"""TCP, ping and ICMP errors for `recordings`, with right checksums, and quicker than by Scapy."""

import struct
from dataclasses import replace
from ipaddress import ip_address

from scapy.utils import checksum

from tests.support.recordings import CLIENT, SERVER, Packet

FIN, SYN, RST, ACK = 1, 2, 4, 16
WINDOW_SCALE = b"\1\3\3\7"
RTT = 0.004  # more than `recordings.path` gives any path here
_CHECKSUM_AT = {1: 2, 6: 16, 17: 6, 58: 2}


def datagram(src, dst, proto, body, ttl=64):
    """`body` has zeros for its checksum."""
    ends, at = ip_address(src).packed + ip_address(dst).packed, _CHECKSUM_AT[proto]
    pseudo = b"" if proto == 1 else ends + struct.pack(">HH", proto, len(body))
    body = body[:at] + checksum(pseudo + body).to_bytes(2) + body[at + 2 :]
    if ":" in src:
        return struct.pack(">IHBB", 6 << 28, len(body), proto, ttl) + ends + body
    return struct.pack(">HHHHBBH", 0x4500, 20 + len(body), 0, 0x4000, ttl, proto, 0) + ends + body


def header_size(p):
    return 20 if p.ip[0] >> 4 == 4 else 40


def edited(p, at, new):
    """With other bytes from `at` in its TCP or UDP header on, and a checksum to match."""
    size = header_size(p)
    proto, ends = (p.ip[9], p.ip[12:20]) if size == 20 else (p.ip[6], p.ip[8:40])
    body, field = bytearray(p.ip[size:]), _CHECKSUM_AT[proto]
    body[at : at + len(new)], body[field : field + 2] = new, b"\0\0"
    pseudo = ends + struct.pack(">HH", proto, len(body))
    body[field : field + 2] = checksum(pseudo + body).to_bytes(2)
    return replace(p, ip=p.ip[:size] + bytes(body))


def is_tcp(p):
    return p.ip[9 if header_size(p) == 20 else 6] == 6


def without_df(p):
    return replace(p, ip=p.ip[:6] + b"\0" + p.ip[7:]) if header_size(p) == 20 else p


def renumbered(p, shift=0x9000_0000):
    """As it is beyond a firewall that shifts the client's sequence numbers."""
    at = 4 if p.forward else 8
    if not is_tcp(p):
        return p
    number = int.from_bytes(p.ip[header_size(p) + at :][:4])
    return edited(p, at, ((number + shift) % 2**32).to_bytes(4))


class Connection:
    """Each method adds to `packets`, and gives what the client sent."""

    def __init__(self, client=CLIENT, server=SERVER, sport=40000, dport=443):
        self.ends, self.ports = (client, server), (sport, dport)
        self.next = [2**32 - 5000 - sport, sport * 7919]  # the client's numbers soon wrap
        self.packets = []

    def segment(self, time, forward, flags=ACK, size=0, options=b"", advance=True):
        own, order = int(not forward), 1 if forward else -1
        numbers = self.next[own] % 2**32, self.next[1 - own] % 2**32 * bool(flags & ACK)
        offset = 5 + len(options) // 4 << 4
        header = struct.pack(">HHIIBBHI", *self.ports[::order], *numbers, offset, flags, 502, 0)
        ip = datagram(*self.ends[::order], 6, header + options + bytes(size))
        self.next[own] += (size + bool(flags & (SYN | FIN))) * advance
        self.packets.append(Packet(time, ip, forward))
        return self.packets[-1]

    def open(self, time):
        syn = self.segment(time, True, SYN, options=WINDOW_SCALE)
        self.segment(time + RTT / 2, False, SYN | ACK, options=WINDOW_SCALE)
        self.segment(time + RTT, True)
        return syn

    def upload(self, start, count, gap=0.02, size=100):
        sent = []
        for number in range(count):
            sent.append(self.segment(start + number * gap, True, size=size))
            self.segment(start + number * gap + RTT / 2, False)
        return sent

    def retry(self, start, count=5, flags=ACK, size=0):
        """One segment again and again, with no answer."""
        times = (start + 0.1 * (2**number - 1) for number in range(count))
        return [self.segment(time, True, flags, size, advance=False) for time in times]


def session(client=CLIENT, server=SERVER, sport=40000, dport=443, start=0.1, count=150):
    connection = Connection(client, server, sport, dport)
    connection.open(start)
    connection.upload(start + 0.01, count)
    return connection


def pings(client, server, count, answered, gap=0.5):
    proto, request, reply = (58, 128, 129) if ":" in client else (1, 8, 0)

    def echo(kind, number, *ends):
        return datagram(*ends, proto, struct.pack(">BBHHH", kind, 0, 0, 7, number) + bytes(8))

    asked = [Packet(n * gap, echo(request, n, client, server)) for n in range(count)]
    return asked, [Packet(n * gap + RTT, echo(reply, n, server, client), False) for n in answered]


def too_big(p, router, client, mtu):
    proto, kind, code = (58, 2, 0) if ":" in router else (1, 3, 4)
    body = struct.pack(">BBHI", kind, code, 0, mtu) + p.ip[:100]
    return Packet(p.time + 0.0003, datagram(router, client, proto, body), False)
