"""Causes and expected drops, from real frames through sealed layers to verdicts."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from pqm.judging import sentences
from pqm.judging.place import Place
from pqm.judging.reported_drops import ReportedDrops
from pqm.protocol.drops import Cause, Drop, DropAccount, DropTotals, LossCause, Policy
from pqm.protocol.rule import Rule
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, Status
from tests.support.lab import MILLI, SECOND, Lab, blackout, blamed, delay_markers

FIREWALL = frozenset({("hop1", Cause.FILTER)})


class Routers(Lab):
    """Each point reports what `dropping` took from the stream. `inflate` multiplies its claims."""

    def __init__(self, points=4, rate=3000, **settings):
        super().__init__(points, rate, findings=True, **settings)
        self.dropped, self.inflate, self.mute = [], 1, lambda hop, recording: recording

    def dropping(self, hop, reason, pick, interface="", before=False, new=False):
        link, earlier = hop - before, self.links.get(hop - before, lambda same: same)

        def change(stream):
            stream = earlier(stream)
            hit = self.some(stream, pick) if isinstance(pick, float) else pick(stream)
            kind = Drop(reason, 0, interface, before, new=new)
            self.dropped.append((hop, kind, stream.times[hit]))
            return stream.only(~hit)

        self.links[link] = change

    def losing(self, link, change):
        earlier = self.links.get(link, lambda same: same)
        self.links[link] = lambda stream: change(earlier(stream))

    def record(self, hop, stream):
        if link := self.links.get(hop):  # its drops must be known before the point reports
            after = link(stream)
            self.links[hop] = lambda _: after
        return {k: self.accounted(hop, r) for k, r in super().record(hop, stream).items()}

    def accounted(self, hop, recording):
        end, drops, totals, parts = recording.totals.time, [], (Counter(), Counter()), []
        for _, kind, times in (each for each in self.dropped if each[0] == hop):
            packets = int(((times >= end - SECOND) & (times < end)).sum())
            drops.append(structs.replace(kind, packets=packets * self.inflate))
            so_far = int((times < end).sum()) * self.inflate
            totals[not kind.before][kind.reason] += so_far
            parts += [structs.replace(kind, packets=so_far)] * kind.new
        totals = structs.replace(
            recording.totals, dropped=DropTotals(1, *map(dict, totals), True, tuple(parts))
        )
        return self.mute(
            hop, replace(recording, totals=totals, drops=DropAccount(tuple(drops), True))
        )


def ports(*flows):
    return lambda stream: np.isin(stream.ids % 100, flows)


def lose(pick):
    return lambda stream: stream.only(~pick(stream))


def told(link):
    return [(each.node, each.cause, each.expected) for each in link.causes]


def test_two_causes_are_told_apart_on_the_link_after_their_router():
    lab = Routers()
    lab.dropping(1, "queue", 0.01, "eth1")
    lab.dropping(1, "firewall", 0.04)
    for verdict in lab.verdicts():
        link = verdict.blamed
        assert blamed(verdict) == (1, 2) and not verdict.links[0].causes
        assert told(link) == [("hop1", "filter", False), ("hop1", "queue", False)]
        firewall, queue = (each.packets for each in link.causes)
        assert firewall + queue == link.missing and not link.unadmitted
        assert link.reason.endswith(
            f"%): at hop1, its firewall ({firewall}), a full queue on eth1 ({queue})"
        )
        assert link.document()["causes"][1]["command"] == "tc -s qdisc show dev eth1"


def test_drops_before_a_capture_explain_the_link_that_leads_to_it():
    lab = Routers()
    lab.dropping(3, "receive-errors", 0.03, "eth0", before=True)
    assert all(told(v.links[2]) == [("hop3", "interface", False)] for v in lab.verdicts())


def test_the_wire_is_named_only_where_every_router_has_counted_and_nothing_was_modified():
    lab = Routers()
    lab.losing(0, lab.drop(0.03))
    lab.losing(1, lab.modify(0.03))
    lab.losing(2, lab.drop(0.2))
    lab.mute = lambda hop, recording: replace(recording, drops=None) if hop == 3 else recording
    for verdict in lab.verdicts():
        whys = [sentences.causes(*each) for each in verdict.places()]
        assert whys == ["no router admits to the loss, which points to the wire", "", ""]


def test_a_claim_is_capped_by_the_measured_loss_and_doubtful_ones_give_way():
    drops = [
        Drop("ttl", 50),
        Drop("queue", 900),
        Drop("firewall", 300),
        Drop("mtu", 9, all_traffic=True),
    ]
    admitted = ReportedDrops([("r", drop) for drop in drops])
    assert [each.packets for each in admitted.up_to(100)] == [75, 25, 0, 0]
    assert [each.packets for each in admitted.up_to(9999)] == [900, 300, 50, 9]


def test_a_router_cannot_put_words_into_a_command():
    assert LossCause("r", "queue", 1, "a;reboot").command == "tc -s qdisc show dev 'a;reboot'"
    odd = LossCause("r", "{on}$(x)", 1)
    assert (odd.cause, odd.command) == ("other", "nstat -az")
    link = LinkVerdict("r", "s", Status.FAULTY, Kind.DROP, missing=10, causes=(odd,), unadmitted=9)
    assert sentences.causes(Place.along("rs"), link) == (
        "at r, the kernel's reason {on}$(x) (1); "
        "no router admits to another 9, which points to the wire"
    )


@pytest.mark.parametrize(
    ("policy", "skew"),
    [(ports(7), 0), (ports(*range(30)), 15 * MILLI), (0.05, 15 * MILLI), (0.6, 0)],
)
def test_expected_drops_are_shown_and_raise_neither_alarm_nor_finding(policy, skew):
    lab = Routers(expected_drops=FIREWALL)
    lab.dropping(1, "firewall", policy)
    lab.losing(1, delay_markers(skew, lambda number: number % 3 == 0))
    verdicts = lab.verdicts(8)
    assert sum(verdict.status is Status.OK for verdict in verdicts) >= (6 if skew else 8)
    for verdict in verdicts:
        assert not verdict.blamed and not any(link.findings for link in verdict.links)
        if not skew:
            assert told(verdict.links[1]) == [("hop1", "filter", True)]
            assert not any(link.missing for link in verdict.links)


@pytest.mark.parametrize(("link", "policy"), [(0, 0.05), (1, 0.4), (2, 0.4)])
def test_loss_beyond_them_alarms_on_its_own_link(link, policy):
    lab = Routers(expected_drops=FIREWALL)
    lab.dropping(1, "firewall", policy)
    lab.losing(link, lab.drop(0.025))
    verdicts = lab.verdicts(9)
    assert {blamed(verdict) for verdict in verdicts} - {None} == {(link, link + 1)}
    for verdict in verdicts[-3:]:
        assert verdict.blamed.kind is Kind.DROP and 20 < verdict.blamed.missing < 130


def test_only_the_named_cause_of_the_named_node_is_excused():
    lab = Routers(expected_drops=FIREWALL)
    lab.dropping(1, "firewall", 0.05)
    lab.dropping(1, "queue", 0.03)
    lab.dropping(2, "firewall", 0.03)
    for verdict in lab.verdicts():
        assert [link.status for link in verdict.links] == ["ok", "faulty", "faulty"]
        assert told(verdict.links[1]) == [("hop1", "queue", False), ("hop1", "filter", True)]


def test_a_router_that_overstates_them_covers_for_no_other_link():
    lab = Routers(expected_drops=FIREWALL)
    lab.inflate = 1000
    lab.dropping(1, "firewall", 0.03)
    lab.losing(2, lab.drop(0.03))
    for verdict in lab.verdicts():
        assert blamed(verdict) == (2, 3)
        assert verdict.links[1].causes[0].packets < 150


def test_a_black_hole_beside_the_policy_is_still_found():
    lab = Routers(points=3, expected_drops=FIREWALL, beta=0.08, alpha=0.04)
    lab.dropping(1, "firewall", ports(1, 2, 3))
    lab.losing(1, lose(ports(50)))
    assert any("1074" in finding.text for finding in lab.verdicts(6)[-1].blamed.findings)


@pytest.mark.parametrize("beyond", [0.0, 0.03])
@pytest.mark.parametrize(
    ("entry", "reason", "cause"),
    [
        (Cause.FILTER, "no-route", "no-route"),
        (Policy(Cause.FILTER, new=True), "firewall", "filter"),
    ],
)
def test_the_running_totals_excuse_them_and_no_more(beyond, entry, reason, cause):
    lab = Routers(expected_drops=frozenset({("hop1", entry)}))
    lab.dropping(1, "firewall", 0.2, new=True)
    lab.dropping(1, reason, lambda s: lab.some(s, beyond * 4) & (s.times // SECOND == 4))
    missed = lambda n, time, data: [] if n in (3, 4) else [(time, data)]  # noqa: E731
    lab.losing(0, lambda stream: stream.with_markers(missed))
    lab.heard = {1, 2, 3}
    lab.tells = {hop: lambda r: r if r.interval else None for hop in lab.heard}
    counted = [v.blamed for v in lab.verdicts(9) if v.blamed and v.blamed.kind is Kind.DROP]
    assert [(link.ends, told(link)[0]) for link in counted] == (
        [(("hop1", "hop2"), ("hop1", cause, False))] if beyond else []
    )


def test_an_outage_behind_a_firewall_is_an_outage():
    lab = Routers(expected_drops=FIREWALL)
    lab.dropping(1, "firewall", 0.2)
    lab.losing(1, blackout(3.5, 5.5))
    lost = [v.blamed for v in lab.verdicts(8) if v.blamed and v.blamed.kind is Kind.DROP]
    assert {link.ends for link in lost} == {("hop1", "hop2")}
    assert sum(link.missing for link in lost) == pytest.approx(2 * 3000 * 0.8, rel=0.05)


@pytest.mark.parametrize(("down_for", "alarms"), [(2, False), (6, True)])
def test_a_restart_of_its_agent_is_borne_for_the_grace_only(down_for, alarms):
    lab = Routers(expected_drops=FIREWALL, restart_grace=1)
    lab.dropping(1, "firewall", 0.2)

    def restarted(hop, recording):
        is_down = hop == 1 and 4 <= recording.interval < 4 + down_for
        return replace(recording, state=PointState.RESTARTED, drops=None) if is_down else recording

    lab.mute = restarted
    kinds = {verdict.blamed.kind for verdict in lab.verdicts(10) if verdict.blamed}
    assert (Kind.DROP in kinds) == alarms


@pytest.mark.parametrize("rules", [0, 4, 16])
def test_a_layer_that_is_too_large_keeps_its_drops(rules):
    def by_rule(hop, recording):
        wordy = [Rule("inet", "t", "c", n, "x" * 99, "y" * 256) for n in range(rules)]
        split = tuple(
            structs.replace(drop, packets=(drop.packets + n) // rules, rule=rule)
            for drop in recording.drops.drops
            for n, rule in enumerate(wordy)
        )
        dropped = structs.replace(recording.totals.dropped, parts=split)
        totals = structs.replace(recording.totals, dropped=dropped)
        return replace(recording, drops=DropAccount(split), totals=totals) if split else recording

    lab = Routers(points=3, bins=64, victims=0, expected_drops=FIREWALL)
    lab.dropping(1, "firewall", 0.2)
    lab.mute = by_rule
    assert all({*told(v.links[1])} == {("hop1", "filter", True)} for v in lab.verdicts(2))
