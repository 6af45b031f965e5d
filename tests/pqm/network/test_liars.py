"""A router that lies is always among the nodes that are named."""

import random

import pytest
from msgspec.structs import replace

from pqm.protocol.verdict import Kind, PointState, Status
from pqm.sketch.samples import TimedPackets
from tests.support.network_lab import NetworkLab, blamed, named, random_network


def fabric(**settings):
    return NetworkLab(**settings).send("a", "c").send("c", "a", 300).start()


def balanced(report):
    return replace(report, left=report.entered)


def with_sides(report, change):
    ports = {
        name: replace(port, arriving=change(port.arriving), leaving=change(port.leaving))
        for name, port in report.ports.items()
    }
    return replace(report, ports=ports)


def spoilt(report):
    """Its own checks cannot be made."""
    report = with_sides(report, lambda side: replace(side, wire=None))
    return replace(report, entered=replace(report.entered, within=b"junk"))


@pytest.mark.parametrize("fault", ["drop", "modify"])
@pytest.mark.parametrize("lie", [balanced, spoilt, lambda report: None])
def test_a_liar_is_named_whatever_it_says_of_itself(lie, fault):
    lab = fabric()
    lab.routers["d"], lab.lies["d"] = getattr(lab, fault)(0.04), lie
    lab.hides.add("d")
    verdicts = lab.run(4)
    assert all("d" in named(verdict) for verdict in verdicts[2:])
    assert not named(verdicts[-1]) & {"a", "b"}


def test_a_liar_that_frames_its_neighbours_is_the_one_named():
    lab = fabric()

    def frame(report):
        ports = {
            name: replace(port, arriving=replace(port.arriving, neighbour=port.leaving.neighbour))
            for name, port in report.ports.items()
        }
        return replace(report, ports=ports)

    lab.lies["m"] = frame
    assert blamed(*lab.run(2)) == {"m"}


def test_loss_spread_under_each_threshold_is_still_named():
    lab = NetworkLab("ab bc", "ac").send("a", "c", 20_000).start()
    lab.wires["a", "b"] = lab.wires["b", "c"] = lab.routers["b"] = lab.drop(0.005)
    assert "b" in named(lab.run(3)[-1])


@pytest.mark.parametrize("listed", [None, {"d": ("198.19.0.0/16",)}])
def test_a_router_cannot_swallow_a_hosts_traffic_by_claiming_its_address(listed):
    lab = fabric(listed=listed)
    lab.addresses["d"].append(lab.host("c"))
    lab.routers["d"] = lambda packets: packets.only(packets.rows[:, 32] != 1)
    assert blamed(lab.run(6)[-1]) == {"d"}
    assert ("d", f"d calls {lab.host('c')} its own, which is not believed") in lab.address_changes


def test_a_router_that_dooms_packets_by_their_ttl_is_named():
    lab = NetworkLab("ab bc cd de", "ae").send("a", "e").start()
    lab.routers["b"] = lambda p: p.rewritten(22, 2, lab.random.random(len(p)) < 0.05)
    assert blamed(lab.run(3)[-1]) == {"b"}


def test_the_edges_see_what_two_adjacent_routers_hide():
    lab = NetworkLab("ab bc cd", "ad").send("a", "d").start()
    lab.lies["b"] = lab.lies["c"] = lambda report: None
    lab.wires["b", "c"] = lab.drop(0.04)
    verdict = lab.run(3)[-1]
    assert verdict.edges.status is Status.FAULTY
    assert named(verdict) == {"b", "c"}


@pytest.mark.parametrize("seed", range(3))
def test_on_a_random_topology_an_honest_fault_is_exact_and_a_liar_is_named(seed):
    lab = random_network(seed, nodes=7, extra=2, sites=2)
    lab.send(*lab.sites).send(*lab.sites[::-1])
    lab.avoided = {tuple(lab.sites)}
    (healthy,) = lab.start().run(1)
    busy = [n.name for n in healthy.nodes if n.figures.sent > 500 and n.name not in lab.sites]
    culprit = random.Random(seed).choice(busy)
    lab.routers[culprit] = lab.drop(0.05)
    assert healthy.status is Status.OK
    assert blamed(*lab.run(3)) == {culprit}
    lab.hides.add(culprit)
    lab.lies[culprit] = spoilt
    assert culprit in named(lab.run(3)[-1])


def node(verdict, name):
    return next(each for each in verdict.nodes if each.name == name)


def with_port(report, name, **changes):
    return replace(report, ports=report.ports | {name: replace(report.ports[name], **changes)})


def spines(**settings):
    return NetworkLab("as at cs ct", "ac", **settings).send("a", "c").send("c", "a", 300).start()


@pytest.mark.parametrize("harm", ["drop", "modify"])
def test_a_router_whose_own_books_balance_is_named_by_its_neighbours_alone(harm):
    lab = spines()
    lab.routers["s"], lab.lies["s"] = getattr(lab, harm)(0.05), balanced
    verdict = lab.run(3)[-1]
    assert named(verdict) == {"s"} and "by its neighbours' reports" in verdict.reason


@pytest.mark.parametrize("switch", ["", "abx"])
def test_an_explanation_covers_only_its_amount(switch):
    lab = NetworkLab("ab bc ax", "acx", switch=switch).send("a", "c").start()
    lab.routers["b"], lab.lies["b"] = lambda p: p.rewritten(22, 1), balanced
    lab.unlisted["b"] = {"x": 1}
    assert all(node(v, "b").figures.kind is Kind.MODIFY for v in lab.run(4)[2:])


def unlisted(lab):
    return lambda report: replace(balanced(report), unlisted={f"x{lab.interval}": 10**9})


def readdressed(lab):
    def lie(report):
        new = bytes([198, 19, 99, lab.interval % 250, 32])
        return replace(balanced(report), own_packets=10**9, addresses=(*report.addresses, new))

    return lie


@pytest.mark.parametrize("switch", ["", "abx"])
@pytest.mark.parametrize("excuse", [unlisted, readdressed])
def test_an_excuse_is_never_ok_and_does_not_last(excuse, switch):
    lab = NetworkLab("ab bc ax", "acx", switch=switch).send("a", "c", 500).start()
    lab.routers["b"], lab.lies["b"] = lab.drop(1), excuse(lab)
    verdicts = lab.run(8)[1:]
    assert Status.OK not in {
        each for v in verdicts for each in (v.status, node(v, "b").figures.status)
    }
    assert blamed(*verdicts) == {"b"} and node(verdicts[-1], "b").figures.kind is Kind.EVASIVE


def test_an_excuse_now_and_then_hides_only_so_many_packets():
    lab = NetworkLab("ab bc", "ac", victims=0).send("a", "c", 300).start()
    lab.routers["b"] = lambda p: p.only((p.times // 10**9 % 8 != 0) | (p.times % 10**9 > 9 * 10**8))
    lab.lies["b"] = unlisted(lab)
    assert blamed(*lab.run(70)) == {"b"}


def test_a_neighbour_that_accuses_is_a_suspect_whatever_else_is_lost():
    lab = NetworkLab("am mb bc", "ac").send("a", "c").start()

    def accuse(report):
        port = report.ports["to-b"]
        never_sent = replace(port.leaving.neighbour, within=b"", margin=b"")
        return with_port(report, "to-b", leaving=replace(port.leaving, neighbour=never_sent))

    lab.lies["m"] = accuse
    verdict = lab.run(2)[-1]
    assert blamed(verdict) == {"b"} and node(verdict, "b").suspects == ("m",)
    lab.wires["b", "c"] = lab.drop(0.004)
    assert all("m" in named(verdict) for verdict in lab.run(3))


def test_ends_that_disagree_on_their_cables_are_both_named():
    lab = NetworkLab("as sc se", "ace", spare="sc").send("a", "e").start()
    lab.lies["s"] = lambda r: with_port(with_port(r, "to-c", down=True), "spare", down=True)
    verdict = lab.run(3)[-1]
    assert blamed(verdict) == {("s", "c")}
    assert "by the word of s, though c has carrier" in verdict.reason


def test_a_router_that_falsifies_its_times_is_a_suspect_of_the_clock_that_it_accuses():
    lab = NetworkLab("as sc", "ac").send("a", "c").send("c", "a").start()

    def shifted(side, by):
        timed = TimedPackets.from_bytes(side.wire.timed, 0)
        later = replace(timed, times=timed.times + by).to_bytes(0)
        return replace(side, wire=replace(side.wire, timed=later))

    def lie(report):
        port = report.ports["to-c"]
        sides = {way: shifted(getattr(port, way), 4 * 10**8) for way in ("arriving", "leaving")}
        return with_port(report, "to-c", **sides)

    lab.lies["s"] = lie
    accused = node(lab.run(6)[-1], "c")
    assert "clock" in accused.trouble and accused.suspects == ("s",)


@pytest.mark.parametrize("switch", ["", "abx"])
def test_a_router_that_hides_its_delay_is_timed_by_the_others(switch):
    lab = NetworkLab("ab bc ax", "acx", switch=switch, max_delay=0.1).send("a", "c").start()
    lab.run(3)

    def untimed(side):
        return replace(side, wire=side.wire and replace(side.wire, timed=b""))

    lab.routers["b"], lab.lies["b"] = lambda p: p.later(0.15), lambda r: with_sides(r, untimed)
    verdict = lab.run(6)[-1]
    assert blamed(verdict) == {"b"} and node(verdict, "b").figures.kind is Kind.DELAY


def test_a_bad_report_is_forged_and_costs_no_other_router_its_verdict():
    lab = fabric()

    def junk(side):
        return replace(side, neighbour=side.neighbour and replace(side.neighbour, within=b"x"))

    lab.lies["m"] = lambda report: with_sides(report, junk)
    verdict = lab.run(2)[-1]
    assert blamed(verdict) == {"m"} and node(verdict, "m").state is PointState.FORGED
    assert {node(verdict, name).figures.status for name in "abcd"} == {Status.OK}


def test_nothing_is_kept_under_the_name_of_a_made_up_port():
    lab = spines()
    before = len(lab.judge.memory)
    lab.lies["s"] = lambda r: replace(
        r, ports=r.ports | {f"{lab.interval}-{n}": r.ports["to-c"] for n in range(20)}
    )
    lab.run(3)
    assert len(lab.judge.memory) < 1.1 * before


def test_an_agent_that_is_silent_on_and_off_is_told():
    lab = spines(victims=0)
    lab.lies["s"] = lambda report: report if lab.interval % 3 == 0 else None
    assert any(node(verdict, "s").trouble for verdict in lab.run(24))


@pytest.mark.parametrize("size", [5, 17])
def test_an_answer_that_names_an_impossible_address_stops_no_verdict(size):
    def lie(answer):
        def changed(suspects):
            dead = (replace(d, group=replace(d.group, src=bytes(size))) for d in suspects.dead)
            return replace(suspects, dead=tuple(dead))

        replies = answer.replies.items()
        return replace(
            answer, replies={k: replace(r, suspects=changed(r.suspects)) for k, r in replies}
        )

    lab = spines()
    lab.wires["s", "c"], lab.answer_lies["s"] = lab.drop(1), lie
    assert blamed(lab.run(6)[-1]) == {("s", "c")}
