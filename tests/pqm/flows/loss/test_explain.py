import contextlib
from ipaddress import ip_address

import numpy as np
import pytest

from pqm.errors import InputError
from pqm.flows.loss.explain import explain
from pqm.flows.loss.names import FlowNames, name_flows
from pqm.flows.meter import FlowMeter
from pqm.flows.summary import FlowSummary
from tests.support.flows import evidence, metered, named_losses, network_of, population, true_losses

TOO_MANY = "too many flows differ to recover them all"


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def flows(rng):
    return population(10_000, rng)


def first(count, lost, among=10_000):
    return np.where(np.arange(among) < count, lost, 0)


def heavy_tailed(rng):
    return np.minimum(1 + 3 * rng.pareto(1.1, 10_000), 2000).astype(int)


def across(*meters, **figures):
    """The evidence for the last link of a path."""
    summaries = [meter.summary() for meter in meters]
    figures = {"sent": 10**6, "slack": 0, "nat": False} | figures
    return explain(*summaries[-2:], name_flows(meters[0], summaries), **figures)


def test_one_dropped_flow_among_ten_thousand_is_named(flows):
    found = evidence(flows, 6, 6 - first(1, 6))
    (flow,) = found.flows
    assert named_losses(found) == true_losses(flows, first(1, 6))
    assert (flow.sent, flow.sent_bytes, found.complete) == (6, 6 * flows["length"][0], True)
    assert found.summary == (
        f"one flow, TCP from {flow.src}, port {flow.sport} to {flow.dst}, port {flow.dport}"
    )


def test_500_victims_at_the_planned_size_are_all_named_worst_first(flows, rng):
    for seed in range(15):
        lost = rng.permutation(first(500, rng.integers(1, 5, 10_000)))
        found = evidence(flows, 4, 4 - lost, victims=500, seed=seed)
        named = named_losses(found)
        assert named.items() <= true_losses(flows, lost).items()
        assert len(named) >= 495
        assert found.complete == (len(named) == 500)
        assert list(named.values()) == sorted(named.values(), reverse=True)


def test_what_victims_share_is_said(flows):
    hit = (network_of(flows) == 1) & (flows["dport"] == 443)
    found = evidence(flows, 4, 4 - 2 * hit)
    assert found.summary == f"{hit.sum()} flows, all to 10.1.0.0/16, port 443"


def test_what_all_the_traffic_shares_is_not_said(flows):
    flows["dport"] = 443
    assert evidence(flows, 9, 9 - first(50, 9)).summary == (
        "50 flows, with no address or port that sets them apart"
    )


def test_victims_of_one_protocol_or_family(flows):
    flows["proto"][:40] = 1
    assert evidence(flows, 4, 4 - first(40, 4)).summary == "40 flows, all ICMP"
    flows["proto"], flows["version"][:40] = 6, 6
    flows["dst"][:40] = [(ip_address("2001:db8:7::") + 0x600 * n).packed for n in range(40)]
    found = evidence(flows, 4, 4 - first(40, 4))
    assert found.summary == "40 flows, all from a00::/16 to 2001:db8:7::/112"
    assert named_losses(found) == true_losses(flows, first(40, 4))


@pytest.mark.parametrize("rate", [0.0005, 0.003, 0.03, 1])
def test_random_loss_reads_as_even_whether_or_not_the_flows_fit(flows, rng, rate):
    for seed in range(4):
        sent = heavy_tailed(rng)
        lost = rng.binomial(sent, rate)
        found = evidence(flows, sent, sent - lost, seed=seed)
        assert "spread evenly" in found.summary
        assert found.complete == (rate < 0.01) == (TOO_MANY not in found.summary)
        if rate < 1:
            assert named_losses(found).keys() <= true_losses(flows, lost).keys()


@pytest.mark.parametrize("count", [400, 2500])
def test_flows_dropped_whole_do_not_read_as_even(flows, count):
    assert "even" not in evidence(flows, 5, 5 - first(count, 5)).summary


@pytest.mark.parametrize("background", [0.002, 0.05])
def test_heavy_victims_come_first_amid_even_loss(flows, rng, background):
    sent = 8 + first(3, 392)
    lost = np.maximum(rng.binomial(sent, background), first(3, 400))
    found = evidence(flows, sent, sent - lost)
    worst = dict(list(named_losses(found).items())[:3])
    assert worst == pytest.approx(true_losses(flows, first(3, 400)), rel=0.03)
    assert named_losses(found).keys() <= true_losses(flows, lost).keys()
    assert found.summary.endswith(
        "of the loss in 3 of them"
        if found.complete
        else "the largest counts are estimates; the other loss is spread evenly"
    )


def test_too_many_victims_still_show_what_they_share(flows):
    found = evidence(flows, 4, 4 - 2 * (network_of(flows) == 3))
    assert found.summary == f"{TOO_MANY}; the loss is mostly to 10.3.0.0/16"
    assert not found.complete


def test_an_overloaded_link_never_names_a_flow_that_lost_nothing(flows, rng):
    estimated = 0
    for seed in range(15):
        sent = heavy_tailed(rng)
        lost = sent * (rng.random(len(sent)) < 0.15)
        found = evidence(flows, sent, sent - lost, seed=seed)
        assert named_losses(found).keys() <= true_losses(flows, lost).keys()
        estimated += "estimates" in found.summary
    assert estimated == 15


def test_a_flow_must_lose_more_than_the_slack(flows):
    found = evidence(flows, 9, 9 - np.maximum(first(1, 9), first(4, 1)), slack=3)
    assert named_losses(found) == true_losses(flows, first(1, 9))
    assert found.complete
    assert found.summary.startswith("one flow, ")
    found = evidence(flows, 9, 9 - first(100, 1), slack=3)
    assert (found.flows, found.complete) == ((), False)
    assert found.summary.startswith("spread evenly over 100 flows; flows that lost up to 3 packets")


def test_altered_packets_are_not_passed_off_as_no_loss(flows):
    found = evidence(flows, 2, 2, missing=87)
    assert (found.flows, found.complete) == ((), False)
    assert found.summary == "no flow lost packets by count: they were altered or replaced"
    found = evidence(flows, 9, 9 - first(1, 9), missing=96)
    assert found.summary.endswith("about 87 more were altered or replaced, in flows unknown")


def test_duplicates_name_no_victim(flows):
    found = evidence(flows, 2, 2 + first(200, 1), missing=9)
    assert (found.flows, found.complete, found.summary) == ((), True, "no flow lost packets")


def test_flows_that_the_source_never_saw_are_counted_not_named(flows):
    source, middle, end = (metered(part, 5) for part in (flows[2:90], flows[:90], flows[3:90]))
    found = across(source, middle, end, missing=15)
    assert named_losses(found) == true_losses(flows, np.arange(3) // 2 * 5)
    assert found.summary.endswith("2 flows of unknown addresses lost 10 packets")
    assert not found.complete


@pytest.mark.parametrize("count", [20, 5000])
def test_translated_flows_are_not_victims(flows, count):
    inside, outside = metered(flows[:count], 5), metered(flows[count : 2 * count - 1], 5)
    found = across(inside, outside, missing=5, nat=True)
    assert (found.flows, found.complete) == ((), False)
    assert "translates" in found.summary
    assert len(across(inside, metered(flows[1:count], 5), missing=5, nat=True).flows) == 1


def test_an_overflowed_source_still_names_a_heavy_victim(flows):
    source = FlowMeter(200, 1, keep_names=True, most=1000)
    source.add(flows.take(np.repeat(np.arange(10_000), 1 + first(1, 49))))
    found = across(source, metered(flows[1:], 1), missing=50)
    assert named_losses(found) == true_losses(flows, first(1, 50))


def test_a_healthy_or_unknown_path_sends_no_names(flows):
    meter = metered(flows, 1)
    for summaries in ([meter.summary()] * 3, [meter.summary(), None, None]):
        assert len(name_flows(meter, summaries).to_bytes()) < 10


def test_forged_tables_give_an_answer_within_the_limits(flows, rng):
    meter = metered(flows[:500], 3)
    honest = meter.summary()
    for top in (1, 2, 5, 1000, 2**47):
        for honest_too in (0, 1):
            table = honest.table.copy()
            table.counts[:] = honest_too * table.counts + rng.integers(0, top, table.counts.shape)
            for ends in (
                [honest, FlowSummary(table, honest.mix)],
                [FlowSummary(table, honest.mix), honest],
            ):
                data = name_flows(meter, ends).to_bytes()
                assert len(data) <= FlowNames.limit(200, 2)
                names = FlowNames.from_bytes(data)
                found = explain(*ends, names, sent=1500, missing=100, slack=0, nat=False)
                assert all(0 < flow.missing <= 1500 for flow in found.flows)


def test_damaged_names_are_refused_or_harmless(flows, rng):
    meter = metered(flows[:12], 30)
    ends = [meter.summary(), metered(flows[6:12], 30).summary()]
    data, read = name_flows(meter, ends).to_bytes(), 0
    with pytest.raises(InputError, match="version 2"):
        FlowNames.from_bytes(b"\x02" + data[1:])
    for at in range(len(data)):
        with pytest.raises(InputError):
            FlowNames.from_bytes(data[:at])
        for byte in (0, 0x90, rng.integers(256)):
            with contextlib.suppress(InputError):
                names = FlowNames.from_bytes(data[:at] + bytes([byte]) + data[at + 1 :])
                assert explain(*ends, names, sent=360, missing=180, slack=0, nat=False).summary
                read += 1
    assert read > len(data)
