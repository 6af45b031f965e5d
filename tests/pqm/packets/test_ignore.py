"""`ignore`, against tcpdump."""

import random
import re
import struct
import subprocess

import pytest

from pqm.config.common import SPEC_SETTINGS
from pqm.errors import InputError
from pqm.packets.frames import Frames
from pqm.packets.identity import Parser, Rules
from tests.support import needs
from tests.support.packets import ICMP, SCTP, TCP, UDP, VXLAN, digests, ether, ip, split

HOSTS = {4: ["10.0.0.1", "10.1.2.3", "192.0.2.7"], 6: ["2001:db8::1", "2001:db8:1::2", "fd00::7"]}
PORTS = [8, 53, 80, 1000]
NAMES = "tcp udp sctp icmp icmp6 igmp igrp vrrp esp ah pim ip ip6"
VALUES = {
    "host": HOSTS[4] + HOSTS[6] + ["10.1"],
    "net": ["10", "10.1", "10.1.2", "10.0.0.0", "10.0.0.0/8", "10.1/16", "2001:db8::/48", "::/0"],
    "port": ["53", "80", "0x50", "010", "1000"],
    "portrange": ["1-60", "80-53", "80", "81-65535"],
    "proto": ["6", "17", "1", "58", "47", r"\udp", r"\icmp"],
}
VALUES["net"].append("192.0.0.0 mask 255.255.0.0")


def traffic(chance):
    for _ in range(300):
        version = chance.choice((4, 6))
        src, dst = chance.choices(HOSTS[version], k=2)
        proto = chance.choice((6, 6, 6, 17, 17, 17, 132, 1, 58, 2, 9, 47, 50, 51, 103, 112))
        header = ip(version, src=src, dst=dst, **{"proto" if version == 4 else "nh": proto})
        ports = struct.pack("!HH", *chance.choices(PORTS, k=2))
        yield bytes(ether() / header / (ports + bytes(8) + b"\x50" + bytes(7)))


def expression(chance, depth=0):
    def joint():
        return chance.choice((" and ", " or ", " && ", " ||", " or not ", " and !"))

    def term():
        if (draw := chance.random()) < 0.2 and depth < 2:
            return f"({expression(chance, depth + 1)})"
        if draw < 0.4:
            return chance.choice(NAMES.split())
        kind = chance.choice(list(VALUES))
        protocols = ("tcp", "udp", "sctp") if "port" in kind else ("ip", "ip6")
        sides = ["src", "dst", "src or dst", "dst and src", ""] if kind != "proto" else [""]
        a, b, c = chance.choices(VALUES[kind], k=3)
        values = (a, a, a + joint() + b, f"({a}{joint()}{b})", f"{a}{joint()}(tcp){joint()}{c}")
        words = (chance.choice((*protocols, "", "", "")), chance.choice(sides), kind)
        return " ".join((*words, chance.choice(values)))

    text = chance.choice(("", "", "not ")) + term()
    return text + "".join(joint() + term() for _ in range(chance.randrange(3)))


def test_it_leaves_out_what_tcpdump_matches(tmp_path):
    tcpdump, chance = needs.program("tcpdump"), random.Random(1)
    frames = list(traffic(chance))
    capture = struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(
        struct.pack("<4I", n, 0, len(frame), len(frame)) + frame for n, frame in enumerate(frames)
    )
    telling = 0
    for text in ["src 10.0.0.1 or 10.1.2.3", *(expression(chance) for _ in range(150))]:
        command = [tcpdump, "-Onqttr", "-", text]
        theirs = subprocess.run(command, input=capture, capture_output=True)
        if theirs.returncode:
            with pytest.raises(InputError):
                Parser(Rules(ignore=text))
            continue
        matched = set(map(int, re.findall(rb"(?m)^(\d+)\.0+ ", theirs.stdout)))
        parser = Parser(Rules(ignore=text))
        kept = {int(n) for batch in parser.parse(Frames.of(frames)) for n in batch.records["frame"]}
        assert kept == set(range(len(frames))) - matched, text
        assert parser.ignored == len(matched)
        telling += 0 < len(matched) < len(frames)
    assert telling > 80


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("vlan 5", "'vlan'"),
        ("tcp[13] & 2 != 0", r"'tcp\[13\]'"),
        ("host example.org", "'example.org'"),
        ("port ssh", "'ssh'"),
        ("port 65536", "'65536'"),
        ("port 1 or greater 5", "'greater'"),
        ("net 10.0.0.1/8", "'10.0.0.1/8' has bits"),
        ("net 10.0.0.0 mask 0.0.0.255", "mask 0.0.0.255"),
        ("host 10.0.0.0/8", "Write `net`"),
        ("icmp port 5", "'icmp'"),
        ("tcp udp", "'udp'"),
        ("tcp and", "follow 'and'"),
        ("(tcp", "at the end"),
        ("tcp)", r"'\)'"),
        ("tcp or 80", "'80'"),
        ("(" * 500, "nested"),
        ("port 1" + " or 1" * 1000, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_an_error_that_names_the_word(text, word):
    with pytest.raises(InputError, match=word):
        SPEC_SETTINGS["ignore"](text)
    with pytest.raises(InputError, match=word):
        Parser(Rules(ignore=text))


@pytest.mark.parametrize("version", [4, 6])
def test_it_judges_whole_datagrams_and_what_tunnels_carry(version):
    rules = Rules(ignore="udp port 53 or port 4789 or icmp", tunnels=True)
    outside = ip() / UDP(sport=1, dport=4789) / VXLAN(flags=8) / ether()
    for port, count in ((53, 0), (54, 1)):
        packet = ip(version) / UDP(sport=1, dport=port) / bytes(200)
        for frames in (split(packet, 64)[::-1], split(packet, 64)[:-1], [outside / packet]):
            assert len(digests([ether() / frame for frame in frames], rules)) == count


def test_the_packets_that_stay_keep_their_identities():
    stamped = TCP(options=[("Timestamp", (1, 2))])
    frames = [ether() / ip() / each / b"data" for each in (UDP(), stamped, ICMP(), SCTP())] * 3
    assert digests(frames, Rules(ignore="not tcp")) == digests(frames[1::4])
