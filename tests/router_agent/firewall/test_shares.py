"""Dividing exact counts among rules, and keeping running totals of the parts."""

from msgspec.structs import replace

from pqm.protocol.drops import MOST_SHARES, Drop
from pqm.protocol.rule import Rule
from router_agent.drops.parts import PartTotals
from router_agent.firewall.messages import Sample, Traffic
from router_agent.firewall.shares import RuleShares

SCANS = Drop("firewall", 1000, arrived="wan", new=True)
FLOWS = Drop("firewall", 30, arrived="wan")


def sample(handle, weight=1, time=0.5, of=SCANS):
    return Sample(Traffic(of.arrived, of.new), Rule("inet", "t", "c", handle), weight, time)


def told(drops):
    return [(drop.rule and drop.rule.handle, drop.packets) for drop in drops]


def test_each_kind_goes_by_its_own_samples_and_a_rare_rule_is_kept():
    shares = RuleShares()
    shares.add([sample(1, 7500), sample(2, 2500), sample(3), sample(4, of=FLOWS)])
    others = [replace(FLOWS, arrived="lan"), replace(FLOWS, reason="queue")]
    assert told(shares.split([SCANS, FLOWS, *others], 1)) == [
        *((1, 749), (2, 250), (3, 1)),
        *((4, 30), (None, 30), (None, 30)),
    ]


def test_a_kind_without_a_fresh_sample_takes_later_ones_or_keeps_its_shares():
    shares = RuleShares()
    shares.add([sample(1, time=1.2)])
    assert told(shares.split([SCANS], 1)) == [(1, 1000)]
    shares.add([sample(2, time=2.1)])
    by_interval = [told(shares.split([SCANS], end)) for end in (2, 3, 4)]
    assert by_interval == [[(1, 1000)], [(2, 1000)], [(2, 1000)]]
    shares.forget()
    assert told(shares.split([SCANS], 5)) == [(None, 1000)]


def test_too_many_rules_lose_no_packet_and_no_other_entry():
    shares = RuleShares()
    shares.add([sample(handle, 100 - handle) for handle in range(40)])
    split = shares.split([replace(SCANS, near=9), FLOWS], 1)
    assert len(split) == MOST_SHARES and split[-1] == FLOWS
    assert (sum(d.packets for d in split), sum(d.near for d in split)) == (1030, 9)


def test_samples_count_for_the_name_that_the_operator_gave():
    shares = RuleShares()
    shares.add([sample(1, of=replace(SCANS, arrived="eth0.7"))])
    shares.know_as("eth0.7", "wan")
    assert told(shares.split([SCANS], 1)) == [(1, 1000)]


def test_totals_of_parts_count_an_unfinished_interval_once_and_keep_the_active_ones():
    totals = PartTotals()
    totals.add([SCANS, Drop("queue", 5)])
    assert totals.along_with([SCANS]) == (replace(SCANS, packets=2000),)
    for n in range(2 * MOST_SHARES):
        totals.add([SCANS, replace(FLOWS, arrived=f"eth{n}")])
    kept = totals.along_with([])
    assert len(kept) == MOST_SHARES and replace(SCANS, packets=33_000) in kept
