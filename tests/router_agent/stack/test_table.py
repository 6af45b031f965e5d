"""Whose each frame is, on stacks that are written as data."""

import mmap
import struct

import numpy as np
import pytest

from pqm.network.topology import End, Port
from pqm.packets.frames import FLOODED, FRAME, OUTGOING, SWITCHED
from router_agent.capture import _ring
from router_agent.stack.layers import Stack
from router_agent.stack.listing import Listing
from router_agent.stack.table import table_of
from router_agent.system.devices import Device

HOST, DOT1Q, IP, PPPOE, MPLS = 0, 0x8100 << 16, 0x0800, 0x8864, 0x8847
OURS, VIRTUAL, GUEST, PEER = (bytes([2, 0, 0, 0, 0, n]) for n in range(1, 5))
BLOCK, SLOT, MAC_AT = 1 << 16, 256, 96


def device(index, name, kind="", mac=OURS, **more):
    return Device(index, name, kind, mac=mac, **more)


def listing(devices, links=(), edges=(), **more):
    ports = [Port(name, (End("peer", "eth0"),)) for name in links] + list(map(Port, edges))
    return Listing(Stack({each.index: each for each in devices}), ports, **more)


def arrives(index, to=OURS, tags=(), kind=IP):
    return index, HOST if to == OURS else SWITCHED, to + PEER, tags, kind


def leaves(index, source=OURS, tags=(), kind=IP):
    return index, OUTGOING, PEER + source, tags, kind


def sort(listed, *frames, mpls=(), vlans=None):
    """For each frame its listed interface and its packet type, or None if it does not count."""
    index, numbers = np.zeros(BLOCK // 64, FRAME), np.zeros(BLOCK // 64, np.uint16)
    table, sent = table_of(listed, set(mpls), vlans or {}), np.zeros(_ring.SENT_BYTES, np.uint8)
    with mmap.mmap(-1, BLOCK) as ring:
        struct.pack_into("=8xIII", ring, 0, 1, len(frames), SLOT)
        for n, (interface, packet_type, macs, tags, kind) in enumerate(frames, 1):
            tagging = b"".join((DOT1Q | tag).to_bytes(4) for tag in tags)
            data = macs + tagging + kind.to_bytes(2) + bytes(40)
            fields = SLOT, 0, n, len(data), len(data), 0, MAC_AT, interface, 1, packet_type
            struct.pack_into("=6IH26xiHB", ring, n * SLOT, *fields)
            ring[n * SLOT + MAC_AT : n * SLOT + MAC_AT + len(data)] = data
        count = _ring.walk(ring, BLOCK, 0, 1, index, 0, 0, 1000, 0, table, numbers, sent)[1]
    names, found = ["", *(port.interface for port in listed.ports)], [None] * len(frames)
    for entry, number in zip(index[:count], numbers[:count], strict=True):
        assert number % 2 == (entry["packet_type"] in (OUTGOING, FLOODED))
        found[entry["time"] - 1] = names[number // 2], entry["packet_type"]
    return found


TOWER = [
    device(2, "eth0", master=4),
    device(3, "eth1", master=4, standby=True),
    device(4, "bond0", "bond"),
    device(5, "bond0.20", "vlan", parent=4, master=6, tag=DOT1Q | 20),
    device(6, "br0", "bridge", master=7),
    device(7, "red", "vrf"),
    device(8, "tap0", "tun", VIRTUAL, master=6),
    device(9, "ifb0", "ifb"),
    device(10, "tap1", "tun", VIRTUAL, master=6),
    device(11, "blocked", "veth", master=6, standby=True),
]


@pytest.mark.parametrize("name", ["eth0", "bond0", "bond0.20", "br0", "red"])
def test_a_frame_counts_once_whichever_layer_is_listed(name):
    shown = [arrives(2, tags=[20]), arrives(4, tags=[20]), *map(arrives, (5, 6, 7, 9))]
    shown += [*map(leaves, (9, 7, 6, 5)), leaves(4, tags=[20]), leaves(2, tags=[20])]
    assert sort(listing(TOWER, [name]), *shown) == [(name, HOST), *[None] * 10, (name, OUTGOING)]


def test_what_the_machine_neither_routes_nor_switches_is_left_out():
    frames = arrives(3, tags=[20]), arrives(11, GUEST), arrives(2, GUEST), arrives(2, tags=[21])
    frames += leaves(2, GUEST), arrives(2, kind=PPPOE), leaves(2, kind=PPPOE), arrives(2, kind=MPLS)
    assert sort(listing(TOWER, ["bond0"]), leaves(2, tags=[21]), *frames) == [None] * 9
    assert sort(listing(TOWER, ["bond0"]), frames[-1], mpls=[4]) == [("bond0", HOST)]


def test_a_bridge_switches_what_is_not_for_one_of_its_own_addresses():
    frames = arrives(2, GUEST, [20]), arrives(2, VIRTUAL, [20]), arrives(8, GUEST, [7], PPPOE)
    assert sort(listing(TOWER, ["bond0"], ["tap*"]), *frames) == [
        ("bond0", SWITCHED),
        ("bond0", HOST),
        ("tap*", SWITCHED),
    ]


def test_further_copies_of_a_flooded_frame_count_only_on_a_link():
    flood = leaves(8, GUEST), leaves(2, GUEST, [20]), leaves(10, GUEST)
    once = [("", OUTGOING), ("bond0", FLOODED), None]
    assert sort(listing(TOWER, ["bond0"]), *flood, *flood) == once + once


def test_a_frame_that_a_guest_hands_back_unchanged_is_no_copy():
    came = [(port, SWITCHED, PEER + GUEST, [20], IP) for port in (2, 8)]
    frames = came[0], leaves(8, GUEST), came[1], leaves(10, GUEST), leaves(2, GUEST, [20])
    found = sort(listing(TOWER, ["bond0"]), *frames)
    assert [kind for _, kind in found] == [SWITCHED, OUTGOING, SWITCHED, OUTGOING, FLOODED]


def test_a_virtual_function_is_captured_at_the_card_that_it_serves():
    devices = [device(2, "eth0"), device(3, "enP1s1", master=2)]
    assert sort(listing(devices, ["eth0"]), arrives(3), arrives(2)) == [None, ("eth0", HOST)]


def test_a_vlan_or_macvlan_that_is_a_link_takes_its_frames_from_its_parent():
    devices = [device(2, "eth0"), device(5, "vrrp", "macvlan", VIRTUAL, parent=2)]
    devices += [device(n, f"v{n}", "vlan", parent=2, tag=DOT1Q | n) for n in (3, 4)]
    frames = arrives(2), arrives(2, tags=[3]), arrives(2, tags=[4]), arrives(2, VIRTUAL)
    found = sort(listing(devices, ["eth0", "v3"], ["vrrp"]), *frames)
    assert found == [(name, HOST) for name in ("eth0", "v3", "eth0", "eth0")]
    found = sort(listing(devices, ["vrrp"], ["eth0"]), *frames, leaves(2, VIRTUAL))
    assert [name for name, _ in found] == ["eth0"] * 3 + ["vrrp"] * 2


def test_a_bridge_that_filters_vlans_gives_untagged_frames_their_ports_vlan():
    devices = [device(2, "br0", "bridge", filters_vlans=True), device(3, "eth0", master=2)]
    devices += [device(n, f"br0.{n}", "vlan", parent=2, tag=DOT1Q | n) for n in (4, 5)]
    frames = arrives(3), leaves(3), arrives(3, tags=[5])
    found = sort(listing(devices, ["br0.4", "br0.5"]), *frames, vlans={3: 4})
    assert found == [("br0.4", HOST), ("br0.4", OUTGOING), ("br0.5", HOST)]


def test_open_vswitch_and_dsa_are_captured_at_their_ports():
    devices = [device(2, "conduit"), device(3, "lan1", "dsa", parent=2, master=4)]
    devices += [device(4, "ovs-system", "openvswitch"), device(5, "br0", "openvswitch", VIRTUAL)]
    frames = arrives(2), arrives(5), arrives(3, VIRTUAL), arrives(3, GUEST)
    found = sort(listing(devices, ["br0"]), *frames)
    assert found == [None, None, ("br0", HOST), ("", SWITCHED)]


def test_the_ports_of_a_userspace_open_vswitch_are_the_promiscuous_devices():
    devices = [device(2, "port", "veth", promiscuous=True), device(3, "eth0")]
    frames = arrives(2, GUEST), arrives(3, GUEST)
    assert sort(listing(devices, ["port"]), *frames) == [None, None]
    devices.append(device(4, "ovs-netdev", "tun", promiscuous=True))
    assert sort(listing(devices, ["port"]), *frames) == [("port", SWITCHED), None]


def test_a_switch_that_shares_its_namespace_owns_only_its_bridges_addresses():
    devices = [device(2, "s1-eth1", master=3), device(3, "s1", "bridge"), device(4, "eth0")]
    switch = listing(devices, ["s1-eth1"], only_listed=True)
    assert [index for index in range(6) if switch.is_own(index)] == [2, 3]


def test_a_device_that_is_not_known_yet_counts_unless_only_the_listed_do():
    assert sort(listing(TOWER, ["eth0"]), arrives(99), leaves(99)) == [("", HOST), ("", OUTGOING)]
    switch = listing(TOWER, [], ["tap0"], only_listed=True)
    frames = arrives(99), arrives(10, GUEST), arrives(8, GUEST)
    assert sort(switch, *frames) == [None, None, ("tap0", SWITCHED)]
