"""A healthy second point, made from one capture in many ways, is never called faulty."""

import random
import struct
from collections import Counter
from ipaddress import ip_address

import pytest

from pqm.compare.options import Options
from pqm.compare.run import compare
from pqm.packets.files.reader import CaptureFile
from pqm.packets.identity import Parser
from pqm.packets.rules import Rules
from tests.support import needs
from tests.support.conversations import SYN, Connection, pings, session
from tests.support.recordings import CLIENT, CLIENT6, SERVER, SERVER6, datagrams, echoes, in_order

PUBLIC_ADDRESS = ip_address("203.0.113.1").packed
CHECKSUM_AT = {6: 16, 17: 6}


def ip_packets(file):
    """Each as its time in seconds, its captured bytes, and its length."""
    parser, found = Parser(Rules(keep_local=True)), []
    for frames in CaptureFile(file):
        offsets = {}
        for batch in parser.parse(frames):
            offsets |= dict(batch.records[["frame", "ip_offset"]].tolist())
        usual = Counter(offsets.values()).most_common(1)[0][0] if offsets else 0
        for number, entry in enumerate(frames.index):
            at, start = offsets.get(number, usual), int(entry["offset"])
            ip = bytes(frames.data[start + at : start + int(entry["captured"])])
            fragment = ip[:1] == b"\x45" or (ip[:1] == b"\x60" and ip[6:7] == b"\x2c")
            if len(ip) >= 28 and (number in offsets or fragment):
                found.append((int(entry["time"]) / 1e9, ip, int(entry["length"]) - at))
    return sorted(found, key=lambda each: each[0])


def hosts(ip):
    return (ip[12:16], ip[16:20]) if ip[0] >> 4 == 4 else (ip[8:24], ip[24:40])


def aged(ip, hops):
    at = 8 if ip[0] >> 4 == 4 else 7
    return ip[:at] + bytes([ip[at] - hops]) + ip[at + 1 :] if ip[at] > hops else None


def translated(ip, outbound):
    """Source NAT, with the checksum adjusted as RFC 1624 says."""
    if not ip or ip[0] >> 4 != 4:
        return ip
    new, at, header = bytearray(ip), 12 if outbound else 16, (ip[0] & 15) * 4
    new[at : at + 4] = PUBLIC_ADDRESS
    field = header + CHECKSUM_AT.get(ip[9], len(ip))
    if field + 2 <= len(ip) and not int.from_bytes(ip[6:8]) & 0x1FFF:
        new[header + 2 * (not outbound)] ^= ip[at + 3]
        if old := int.from_bytes(ip[field : field + 2]):
            before, after = (int.from_bytes(each[12 : header + 4]) for each in (ip, new))
            new[field : field + 2] = ((old + before - after) % 0xFFFF or 0xFFFF).to_bytes(2)
    return bytes(new)


def two_points(packets, seed, nat):
    """Hosts lie on either side of the link, so what two on one side say only that side sees."""
    rng = random.Random(seed)
    busiest = Counter(hosts(ip) for _, ip, _ in packets).most_common(1)[0][0]
    far = {host: rng.random() < 0.6 for _, ip, _ in packets for host in hosts(ip)}
    far |= dict(zip(busiest, rng.sample([False, True], 2), strict=True))
    hops, delay = rng.choice([1, 1, 2, 5] if nat else [0, 1, 2, 5]), 10 ** rng.uniform(-4, -1.3)
    offset, drift = rng.choice([0, 0.3, -77]), rng.uniform(-1e-4, 1e-4)
    points, start = ([], []), packets[0][0]
    for time, ip, length in packets:
        (src, dst), time = hosts(ip), time - start
        own, goal = far[src], ip_address(dst)
        crosses = far[dst] != own and not (
            goal.is_multicast or goal.is_link_local or goal.is_loopback or goal.is_reserved
        )
        seen = {own: ip, not own: aged(ip, hops) if crosses else None}
        if nat and crosses:
            seen[True] = translated(seen[True], outbound=not own)
        lag = (delay + rng.expovariate(20 / delay)) * (-1 if own else 1)
        for side, at in ((0, time), (1, (time + lag) * (1 + drift) + offset)):
            if seen[side]:
                points[side].append((at, seen[side], length))
    for each in points:
        each.sort(key=lambda packet: packet[0])
    late, early = rng.choice(points), rng.choice(points)
    del late[: int(len(late) * rng.uniform(0, 0.3))]
    del early[len(early) - int(len(early) * rng.uniform(0, 0.3)) :]
    return points, far


def write(file, packets, far, side):
    with open(file, "wb") as out:
        out.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, 1))
        for time, ip, length in packets:
            dst = hosts(ip)[1]
            mac = b"\2\0" + (dst[-4:] if far.get(dst) == side else bytes([side + 1]) * 4)
            frame = mac + b"\2\0\0\0\0\1" + (b"\x08\0" if ip[0] >> 4 == 4 else b"\x86\xdd") + ip
            seconds, ticks = divmod(round((1000 + time) * 1e6), 10**6)
            out.write(struct.pack("<4I", seconds, ticks, len(frame), max(14 + length, len(frame))))
            out.write(frame)
    return str(file)


def healthy_pair(packets, seed, nat, folder):
    points, far = two_points(packets, seed, nat)
    files = [write(folder / f"{'ab'[side]}.pcap", points[side], far, side) for side in (0, 1)]
    return compare(files, Options(nat=nat))


@pytest.mark.parametrize("nat", [False, True], ids=["routed", "NAT"])
def test_other_peoples_captures(nat, tmp_path):
    verdicts = {}
    for file in sorted((needs.shared_captures() / "public").glob("*.pcap*")):
        if packets := ip_packets(file):
            verdicts[file.name] = healthy_pair(packets, f"{file.name} {nat}", nat, tmp_path)
    assert {name: each.reason for name, each in verdicts.items() if each.status == "faulty"} == {}
    assert sum(each.status == "ok" for each in verdicts.values()) > len(verdicts) / 2


@pytest.mark.parametrize("nat", [False, True], ids=["routed", "NAT"])
def test_made_up_traffic(nat, tmp_path):
    traffic = in_order(
        session().packets,
        session(CLIENT6, SERVER6, count=60, start=1).packets,
        *(session(CLIENT, f"10.{n}.0.2", n, count=9, start=n / 3).packets for n in range(3, 9)),
        *(echoes(f"10.1.0.{n}", "10.2.0.53", 2, start=n / 4) for n in range(2, 12)),
        *(datagrams(CLIENT, f"10.2.0.{n}", 1, start=n / 9) for n in range(20, 26)),
        *pings(CLIENT, SERVER, 6, range(6)),
        Connection(CLIENT, SERVER, dport=23).retry(1, flags=SYN),
    )
    packets = [(p.time, p.ip, len(p.ip)) for p in traffic]
    results = [healthy_pair(packets, seed, nat, tmp_path) for seed in range(6)]
    assert [each.reason for each in results if each.status != "ok"] == []
