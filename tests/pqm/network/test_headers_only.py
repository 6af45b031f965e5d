"""With `payload = false`, all the packets of a UDP flow are alike, and still count rightly."""

import numpy as np
import pytest

from pqm.protocol.verdict import Kind, Status
from tests.support.network_lab import NetworkLab, blamed

WIRE = "b", "c"


def stream(pps, flows, delay, **settings):
    lab = NetworkLab("ab bc", "ac", payload=False, **settings)
    lab.delay = delay
    return lab.send("a", "c", pps, flows).start()


def figures(verdict):
    return next(each.figures for each in verdict.links if each.wire.nodes == WIRE)


@pytest.mark.parametrize("flows", [1, 400])
def test_one_percent_of_100_000_alike_packets_is_counted_exactly(flows):
    lab, lost = stream(100_000, flows, 0.0002), []
    assert lab.step().status is Status.OK

    def drop(packets):
        kept = lab.drop(0.01)(packets)
        lost.append(len(packets) - len(kept))
        return kept

    lab.wires[WIRE] = drop
    verdict = lab.run(2)[1]
    assert blamed(verdict) == {WIRE} and figures(verdict).kind is Kind.DROP
    assert figures(verdict).missing == pytest.approx(lost[0], abs=25)  # 20 are under way


@pytest.mark.parametrize(("flows", "delay"), [(1, 0.02), (1, 0.1), (1000, 0.1)])
def test_streams_that_start_and_stop_on_a_long_link_are_no_fault(flows, delay):
    lab = stream(3000, flows, delay)
    steady, length = lab._packets, lab.spec.start_ns(1)
    verdicts = lab.run(8)

    def on_and_off(*how):
        packets = steady(*how)
        return packets.only((lab.random.random(5) < 0.5)[packets.times % length * 5 // length])

    lab._packets = on_and_off
    verdicts += lab.run(16)
    assert not blamed(*verdicts)
    assert any("may only be under way" in verdict.reason for verdict in verdicts)


@pytest.mark.parametrize("flows", [1, 1000])
def test_loss_on_a_long_link_adds_up_and_is_placed(flows):
    lab = stream(3000, flows, 0.1)
    lab.wires[WIRE] = lab.drop(0.03)
    assert blamed(*lab.run(8)) == {WIRE}


def test_a_changed_payload_is_unseen_and_a_changed_port_is_not():
    lab = stream(3000, 4, 0.0002)
    lab.wires[WIRE] = lab.modify(0.1)
    assert {verdict.status for verdict in lab.run(3)} == {Status.OK}
    lab.wires[WIRE] = lambda p: p.rewritten(37, 1, np.arange(len(p)) % 30 == 0)
    verdicts = lab.run(10)[1:]
    assert blamed(*verdicts) == {WIRE} and figures(verdicts[-1]).kind is Kind.MODIFY
    assert Status.OK not in {verdict.status for verdict in verdicts}
