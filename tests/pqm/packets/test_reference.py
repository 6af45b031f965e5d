"""The C parser, in each of its builds, against its Python twin."""

import pytest

from pqm.packets import _parser
from pqm.packets.frames import Frames
from pqm.packets.identity import LINK_TYPES, TUNNEL_PORTS, Rules
from tests.support.packets import KEY, RULES, TCP, UDP, digests, ether, ip, mutants, split, zoo
from tests.support.reference import links, tunnels
from tests.support.reference.parser import ReferenceParser
from tests.support.reference.values import digest


def expected(frames, rules):
    parser = ReferenceParser(rules)
    packets = [*parser.parse(frames), *parser.expire()]
    return packets, [digest(packet.message(rules.nat), KEY.tobytes()) for packet in packets]


def check(frames, rules):
    packets, wanted = expected(frames, rules)
    assert packets
    for portable in (False, True):
        found = digests(frames, rules, portable)
        for packet, a, b in zip(packets, wanted, found, strict=False):
            assert a == b, packet
        assert len(found) == len(wanted)


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("seed", range(2))
def test_sound_and_damaged_frames(rules, seed):
    check(mutants(seed, 2500), rules)


def test_both_parsers_list_the_same_tunnels_and_link_types():
    assert sorted(_parser.TUNNELS) == sorted(tunnels.TUNNELS)
    assert {port for proto, port in tunnels.TUNNELS if proto == 17} == TUNNEL_PORTS
    assert set(links.LINK_TYPES) == LINK_TYPES


def test_the_zoo_has_a_sample_of_every_link_type():
    assert {link for link, _ in zoo()} == LINK_TYPES


@pytest.mark.parametrize("tunnel", tunnels.TUNNELS, ids=str)
def test_the_zoo_has_a_sample_of_every_tunnel(tunnel, monkeypatch):
    frames = Frames.of([frame for _, frame in zoo()])
    frames.index["link"] = [link for link, _ in zoo()]
    rules = Rules(tunnels=True)
    check(frames, rules)
    opened = expected(frames, rules)
    monkeypatch.delitem(tunnels.TUNNELS, tunnel)
    assert expected(frames, rules) != opened


@pytest.mark.parametrize("link", [2, max(LINK_TYPES) + 1, 65535])
def test_an_unknown_link_type_holds_no_packets(link):
    frames = Frames.of([bytes(ip() / UDP()), bytes(ether() / ip() / UDP())], link)
    assert digests(frames) == expected(frames, Rules())[1] == []


def test_every_tail_length():
    header = bytes(ether() / ip(len=0) / UDP())
    check(Frames.of([header + b"\xff" * size for size in range(130)]), RULES[0])


@pytest.mark.parametrize("transport", [TCP(), UDP()])
def test_a_frame_longer_than_the_key(transport):
    check(Frames.of([bytes(ether() / ip(len=0) / transport) + b"ab" * 70_000]), RULES[0])


def test_more_pieces_and_datagrams_than_one_batch_holds():
    first = bytearray(bytes(ether() / split(ip() / UDP() / bytes(64), 32)[0]))
    orphans = [bytes(first[:18] + n.to_bytes(2) + first[20:]) for n in range(600)]
    frames = Frames.of([bytes(ether() / ip() / TCP() / (b"abcdefg" * 2000)), *orphans])
    frames.index[0]["offload"], frames.index[0]["segment"] = 1, 3
    check(frames, RULES[0])
