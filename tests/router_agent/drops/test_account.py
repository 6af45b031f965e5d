"""Which side of a point's capture a drop lies on, and its intervals."""

from dataclasses import replace

import pytest

from pqm.config.agent import ARRIVING, LEAVING, AgentPath
from pqm.protocol.drops import MOST_DROPS, Drop
from pqm.protocol.spec import PathSpec
from router_agent.drops.account import DropMeter, Where, point_meter
from router_agent.drops.base import Dropped, Stage, Taken
from router_agent.drops.kernel.btf import Btf, Unavailable

SPEC = PathSpec("p", ("a", "b", "c"))
IN, OUT, OTHER = (frozenset({name}) for name in ("in", "out", "other"))
DROPS = [
    Dropped("receive-errors", 1, Stage.ARRIVAL, "in", IN, all_traffic=True),
    Dropped("receive-errors", 2, Stage.ARRIVAL, "other", OTHER, all_traffic=True),
    Dropped("firewall", 4, arrived_on=IN),
    Dropped("reverse-path", 8, Stage.ROUTER, "other", OTHER),
    Dropped("transmit-errors", 16, Stage.DEPARTURE, "out", IN, OUT),
]


class Watch:
    def __init__(self, *readings):
        self.readings = iter(readings)

    def take(self, until):
        return Taken(next(self.readings), complete=True)


@pytest.mark.parametrize(
    ("hop", "direction", "before", "after"),
    [
        (0, LEAVING, 0, 16),
        (0, ARRIVING, 0, 4 + 16),
        (1, ARRIVING, 1, 4 + 16),
        (1, LEAVING, 1 + 2 + 4 + 8, 16),
        (2, ARRIVING, 1, 0),
        (2, LEAVING, 1 + 2 + 4 + 8, 0),
    ],
)
def test_a_point_tells_only_of_drops_that_a_link_can_have_lost(hop, direction, before, after):
    point = AgentPath(SPEC, hop, "in" if direction == ARRIVING else "out", direction)
    drops = point_meter(point, Watch(DROPS)).cut(1).drops
    sums = [sum(each.packets for each in drops if each.before is side) for side in (True, False)]
    assert sums == [before, after]


def test_totals_run_on_and_drops_just_outside_an_interval_are_near_it():
    first = Dropped("queue", 10, interface="out", just_before=2, just_after=3)
    meter = point_meter(AgentPath(SPEC, 1, "in", ARRIVING), Watch([first], [Dropped("mtu", 5)]))
    assert meter.cut(1).drops == (Drop("queue", 10, "out", near=3),)
    assert meter.cut(2).drops == (Drop("mtu", 5), Drop("queue", 0, "out", near=2))
    assert meter.totals().after == {"queue out": 10, "mtu": 5}


def test_an_account_is_incomplete_where_it_is_cut_short_or_addresses_are_translated():
    point = AgentPath(SPEC, 1, "in", ARRIVING)
    many = [Dropped("queue", n + 1, interface=f"eth{n}") for n in range(MOST_DROPS + 1)]
    meter = point_meter(point, Watch(many, []))
    crowded = meter.cut(1)
    assert not crowded.complete and min(each.packets for each in crowded.drops) == 2
    assert meter.cut(2).complete
    translated = replace(point, spec=replace(SPEC, nat=True))
    assert not point_meter(translated, Watch([])).cut(1).complete


@pytest.mark.parametrize("data", [b"", b"not BTF" * 9, b"\x9f\xeb\1\0" + b"\xff" * 99])
def test_a_kernel_with_unknown_btf_only_lacks_bpf(data):
    with pytest.raises(Unavailable):
        Btf(data).member("sk_buff.dev")


def router_meter(*readings):
    return DropMeter(Watch(*readings), lambda drop: Where(False), 1.0, True)


def test_hashed_packets_replace_the_counts_unless_a_counter_knows_a_better_reason():
    scans, hashed = Dropped("firewall", 9, arrived="wan", new=True), {Drop("queue", 0): 4}
    full = Dropped("conntrack-full", 2, corrected=True)
    meter = router_meter([scans], [scans, full])
    assert meter.cut(0, hashed).drops == (Drop("queue", 4),)
    assert [each.packets for each in meter.cut(1, hashed).drops] == [9, 2]
    assert meter.totals().after == {"queue": 4, "firewall": 9, "conntrack-full": 2}


def test_drops_from_many_interfaces_are_joined_and_none_is_lost():
    drops = [Dropped("firewall", n, arrived=f"veth{n}", new=True) for n in range(1, 31)]
    account = router_meter(drops).cut(0)
    assert account.complete and sum(each.packets for each in account.drops) == 465
    assert {"", "veth30"} < {each.arrived for each in account.drops}
    assert all(each.new for each in account.drops)
