"""What arrived and was made in a router has left it, ended there or been dropped."""

from dataclasses import replace
from ipaddress import ip_address

import numpy as np
import pytest
from msgspec import structs

from pqm.flows.key import FlowKey
from pqm.network.addresses import AddressSet, packed
from pqm.network.judging.judge import NetworkJudge
from pqm.network.recording.translations import Translation, Translations
from pqm.packets.identity import with_flow_ids
from pqm.packets.records import RECORD
from pqm.protocol.drops import Cause, Drop, DropAccount, DropTotals, Policy
from pqm.protocol.rule import Rule
from pqm.protocol.verdict import Kind, Status
from tests.support.network_lab import NetworkLab, blamed, octets

SRC, DST, SPORT, DPORT = slice(26, 30), slice(30, 34), slice(34, 36), slice(36, 38)
SCANS = Drop("firewall", 0, arrived="to-a", new=True)
ESTABLISHED = Drop("firewall", 0, arrived="to-a")


def node(verdict, name):
    return next(each for each in verdict.nodes if each.name == name)


def key(src, sport, dst, dport, proto=17):
    return FlowKey(ip_address(src).packed, sport, ip_address(dst).packed, dport, proto)


def translating(source, destination):
    """a's host sends to b's, and b changes the source, the destination or both."""
    lab = NetworkLab("ab", "ab", nat="b")
    client, server, own = lab.host("a"), lab.host("b"), lab.link_address("b")
    asked = (own, 8080) if destination else (server, 5000)
    lab.own["b"]["translations"] = table = Translations()
    table.add(
        Translation(
            key(client, port, *asked),
            key(server, 5000, *((own, port + 256) if source else (client, port))),
        )
        for port in range(1024, 1064)
    )

    def ask(packets):
        return packets.rewritten(DST, octets(asked[0])).rewritten(DPORT, list(asked[1].to_bytes(2)))

    def translate(packets):
        packets = packets.rewritten(DST, octets(server)).rewritten(DPORT, list((5000).to_bytes(2)))
        return packets.rewritten(SRC, octets(own)).rewritten(34, 5) if source else packets

    packets = lab._packets
    lab._packets = lambda *arguments: ask(packets(*arguments))
    lab.routers["b"] = translate
    return lab.send("a", "b").start(), translate


@pytest.mark.parametrize("fault", ["drop", "modify"])
@pytest.mark.parametrize(("source", "destination"), [(1, 0), (0, 1), (1, 1)])
def test_harm_through_any_translation_is_caught_at_once_with_its_inside_flows(
    source, destination, fault
):
    lab, translate = translating(source, destination)
    (healthy,) = lab.run(1)
    assert healthy.status is Status.OK and node(healthy, "b").figures.sent == pytest.approx(
        2000, 0.01
    )
    lab.routers["b"] = lambda packets: getattr(lab, fault)(0.03)(translate(packets))
    verdict = lab.run(2)[-1]
    figures = node(verdict, "b").figures
    assert blamed(verdict) == {"b"} and figures.kind is Kind(fault) and not figures.counts_only
    inside = {(lab.host("a"), lab.host("b"), 5000)} if fault == "drop" else set()
    assert {(flow.src, flow.dst, flow.dport) for flow in figures.flows} == inside


def records_of(*keys, time=0):
    records = np.zeros(len(keys), RECORD)
    for record, each in zip(records, keys, strict=True):
        record["src"], record["dst"] = each.src.ljust(16, b"\0"), each.dst.ljust(16, b"\0")
        record["sport"], record["dport"], record["proto"] = each.sport, each.dport, each.proto
    records["version"], records["time"] = 4, time
    return with_flow_ids(records)


def test_a_pings_id_is_translated_both_ways_until_its_connection_ends():
    lan, wan, far = "192.0.2.2", "198.51.100.1", "203.0.113.9"
    table, ping = Translations(), Translation(key(lan, 7, far, 0, 1), key(far, 99, wan, 0, 1))
    table.add([ping])
    table.end([ping], 50)
    for leaving, outside, inside in (
        (True, key(wan, 99, far, 0, 1), key(lan, 7, far, 0, 1)),
        (False, key(far, 99, wan, 0, 1), key(far, 7, lan, 0, 1)),
    ):
        records = records_of(outside)
        table.find(records, leaving).apply(records)
        assert records.tobytes() == records_of(inside).tobytes()
        assert not len(table.find(records_of(outside, time=60), leaving).places)


def test_a_refused_connection_holds_for_its_packet_and_does_not_end_the_one_that_a_retry_made():
    asked = key("203.0.113.9", 1024, "198.51.100.1", 8080)
    table = Translations()
    connection = Translation(asked, key("192.0.2.2", 6000, "203.0.113.9", 1024))

    def translated(time):
        return len(table.find(records_of(asked, time=time), False).places)

    table.add_refused([connection], 50)
    assert (translated(40), translated(60)) == (1, 0)
    table.add([connection])
    table.add_refused([connection], 70)
    assert translated(80) == 1


class Firewall(NetworkLab):
    """b drops, hashes and counts the packets that `rules` chooses for each kind of drop."""

    def __init__(self, expected, sites="ab"):
        super().__init__("ab bc", sites + "c")
        nodes = [
            structs.replace(n, expected_drops=expected * (n.name == "b"))
            for n in self.topology.nodes
        ]
        self.judge = NetworkJudge(self.spec, replace(self.topology, nodes=tuple(nodes)))
        self.rules, self.times, self.rejects = {SCANS: lambda p: p.dports == 23}, {}, False
        self.routers["b"], self.lies["b"] = self._filter, self._counted
        self.send("a", "c", 2000).send("a", "c", 3000, flows=500, dport=23)

    def _filter(self, packets):
        for drop, chosen in self.rules.items():
            dropped, packets = packets.only(hit := chosen(packets)), packets.only(~hit)
            self.hand_over("b", dropped, drop.kind)
            self.times[drop] = np.r_[self.times.get(drop, np.empty(0, int)), dropped.times]
            if self.rejects:
                self.hand_over("b", answers := dropped.rewritten(44, 255))
                packets += answers
        return packets

    def _counted(self, report):
        start, end = (self.spec.start_ns(self.interval - back) for back in (2, 1))
        drops = tuple(
            structs.replace(drop, packets=int(((times >= start) & (times < end)).sum()))
            for drop, times in self.times.items()
        )
        total = sum(int((times < end).sum()) for times in self.times.values())
        dropped = DropTotals(1, after={"firewall": total})
        return structs.replace(report, drops=DropAccount(drops, True), dropped=dropped)

    def some(self, share):
        return lambda packets: self.random.random(len(packets)) < share


@pytest.mark.parametrize("sites", ["ab", "a"])
@pytest.mark.parametrize("rejects", [False, True])
def test_declared_drops_and_the_resets_for_them_are_no_fault(rejects, sites):
    lab = Firewall((Cause.FILTER,), sites)
    lab.rejects = rejects
    verdicts = lab.start().run(6)
    assert {verdict.status for verdict in verdicts} == {Status.OK}
    assert not node(verdicts[-1], "b").figures.differing


def test_a_narrow_entry_leaves_another_rules_drops_a_fault_with_only_their_flows():
    lab = Firewall((Policy(Cause.FILTER, arrived="to-*", new=True),)).start()
    lab.rules[ESTABLISHED] = lab.some(0.04)
    figures = node(lab.run(2)[-1], "b").figures
    assert figures.status is Status.FAULTY and {flow.dport for flow in figures.flows} == {5000}
    assert [(cause.new, cause.expected) for cause in figures.causes] == [
        (False, False),
        (True, True),
    ]


def test_a_flood_of_declared_drops_does_not_raise_the_threshold_for_the_rest():
    lab = Firewall((Policy(Cause.FILTER, new=True),)).send("a", "c", 20000, flows=50, dport=23)
    assert not blamed(*lab.start().run(2))
    lab.rules[ESTABLISHED] = lab.some(0.02)
    assert blamed(lab.run(2)[-1]) == {"b"}


def test_an_entry_by_rule_covers_that_rule_alone():
    good, bad = (
        structs.replace(SCANS, rule=Rule("inet", "fw", "forward", 4, comment))
        for comment in ("no telnet", "old quota")
    )
    lab = Firewall((Policy(Cause.FILTER, rule="no telnet"),))
    lab.rules = {good: lambda packets: packets.dports == 23}
    assert not blamed(*lab.start().run(2))
    lab.rules[bad] = lab.some(0.1)
    assert node(lab.run(3)[-1], "b").figures.causes[0].rule.comment == "old quota"


@pytest.mark.parametrize("place", ["b", ("a", "b")])
def test_a_small_black_hole_is_found_beside_a_firewall(place):
    lab = Firewall((Cause.FILTER,)).send("a", "c", 8, flows=1, dport=5060)
    lab.delay = 0
    faults = lab.start().wires if isinstance(place, tuple) else lab.routers
    before = faults.get(place, lambda same: same)
    faults[place] = lambda packets: before(packets.only(packets.dports != 5060))
    verdict = lab.run(6)[-1]
    assert blamed(verdict) == {place} and "5060" in verdict.reason and ":23" not in verdict.reason


def test_a_modification_is_seen_beside_a_firewall():
    lab = Firewall((Cause.FILTER,)).start()
    lab.routers["b"] = lambda packets: lab.modify(0.02)(lab._filter(packets))
    assert node(lab.run(2)[-1], "b").figures.kind is Kind.MODIFY


@pytest.mark.parametrize("ttl", [63, 64])
def test_a_loop_is_one_fault_that_names_its_routers_and_prefix(ttl):
    lab = NetworkLab("ab bc cd", "ad").send("a", "d", 300, ttl=ttl).send("d", "a").start()
    lab.detours["c", "d"] = ["b"]
    verdict = lab.run(3)[-1]
    (name,) = blamed(verdict)
    (finding,) = node(verdict, name).figures.findings
    assert name in "bc" and finding.kind == "loop" and finding.packets == pytest.approx(300, 0.1)
    assert f"packets for {lab.host('d')} circle between b and c" in verdict.reason


def test_traceroutes_identical_probes_are_no_loop():
    lab = NetworkLab("ab bc", "ac").send("a", "c", 500).send("a", "c", 60, flows=1, dport=33434)
    made = lab._packets

    def packets(src, dst, pps, flows, dport, ttl):
        found = made(src, dst, pps, flows, dport, ttl)
        probes = found.rewritten(slice(56, 64), 0).rewritten(22, 1 + np.arange(len(found)) % 12)
        return probes if dport == 33434 else found

    lab._packets = packets
    assert {verdict.status for verdict in lab.start().run(3)} == {Status.OK}


def test_a_host_that_is_off_is_a_remark_and_no_fault():
    lab = NetworkLab("ab", "ab").send("a", "b").send("b", "a")
    lab.own["b"]["silent"] = AddressSet([packed(lab.host("b"))])
    lab.routers["b"] = lambda packets: packets.only(packets.rows[:, 32] != 1)
    verdict = lab.start().step()
    assert verdict.status is Status.OK
    assert node(verdict, "b").remark.startswith(f"{lab.host('b')} does not answer")
