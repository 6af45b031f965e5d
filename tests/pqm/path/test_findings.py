from dataclasses import replace

import numpy as np
import pytest

from pqm.protocol.verdict import Kind, PointState, Status
from tests.support.lab import Lab, blamed


def lab_of(**settings):
    """A flow is 1% of the packets, which is under the threshold."""
    return Lab(
        **{"points": 4, "rate": 1000, "alpha": 0.1, "beta": 0.3, "findings": True} | settings
    )


def black_hole(stream):
    return stream.only(stream.ids % 100 != 7)


def ports(link):
    return {flow.sport for flow in link.flows}


@pytest.mark.parametrize("alarm", [True, False])
def test_a_black_hole_is_listed_on_its_link_and_makes_it_faulty_where_asked(alarm):
    lab = lab_of(findings=alarm)
    lab.links[1] = black_hole
    for verdict in lab.verdicts(4)[1:]:
        link = verdict.links[1]
        assert [len(each.findings) for each in verdict.links] == [0, 1, 0]
        assert ":1031 to" in link.findings[0].subject
        assert (ports(link), link.flows[0].missing) == ({1031}, link.missing)
        assert (blamed(verdict), link.kind) == (((1, 2), Kind.DROP) if alarm else (None, None))
        assert not verdict.stretches


def test_a_stretch_around_an_unjudged_point_has_findings_and_flows():
    lab = lab_of()
    lab.links[1] = black_hole
    lab.answers[2] = lambda own, inner: lab.seal(2, replace(own, state=PointState.OVERRUN), inner)
    verdict = lab.verdicts(3)[-1]
    assert (blamed(verdict), ports(verdict.blamed)) == ((1, 3), {1031})
    assert verdict.blamed.findings


def test_hops_that_give_no_sizes_or_sums_are_still_judged():
    lab = lab_of()
    lab.links[1] = black_hole
    for hop in (1, 2):
        lab.answers[hop] = lambda own, inner, hop=hop: lab.seal(
            hop, replace(own, sizes=None, token_sums={}), inner
        )
    assert blamed(lab.verdicts(3)[-1]) == (1, 2)


def test_a_liar_that_claims_to_have_had_the_packets_only_moves_it_to_its_other_link():
    lab = lab_of()
    stream = lab.traffic(5)
    claimed = lab.record(1, stream)
    lab.links[0] = black_hole
    lab.answers[1] = lambda own, inner: lab.seal(1, claimed[own.run, own.interval], inner)
    verdicts = lab.verdicts(4, stream)
    assert blamed(verdicts[-1]) == (1, 2)
    assert not any(verdict.links[2].findings for verdict in verdicts)


def test_a_liar_cannot_hide_it_by_claiming_half_of_the_packets():
    lab = lab_of()
    stream = lab.traffic(7)
    claimed = lab.record(1, stream.only(stream.ids % 200 != 7))
    lab.links[0] = black_hole
    lab.answers[1] = lambda own, inner: lab.seal(1, claimed[own.run, own.interval], inner)
    assert blamed(lab.verdicts(6, stream)[-1]) == (1, 2)


def test_copies_injected_upstream_do_not_make_a_slight_loss_a_black_hole():
    lab = lab_of()

    def copy(stream):
        flow = stream.ids % 100 == 7
        return stream.plus(stream.times[flow] + 1, stream.ids[flow] + 10**12)

    lab.links[0], lab.links[2] = copy, lambda s: s.only((s.ids % 100 != 7) | (s.ids > 10**12))
    assert not any(link.findings for verdict in lab.verdicts(4) for link in verdict.links)


def test_an_ok_link_lists_the_flows_of_its_few_lost_packets():
    lab = lab_of()
    lab.links[2] = lambda stream: stream.only(stream.ids % 500 != 7)
    (verdict,) = lab.verdicts(1)
    assert (verdict.status, ports(verdict.links[2])) == (Status.OK, {1031})


@pytest.mark.parametrize("flows", [[7], [7, 8, 30, 31, 90]])
def test_modified_flows_are_named_on_their_link_beside_other_loss(flows):
    lab = Lab(4, rate=3000)
    lab.links[0] = lambda stream: stream.only(stream.ids % 1000 != 55)
    lab.links[1] = lambda s: replace(s, ids=s.ids + np.isin(s.ids % 100, flows) * 10**12)
    for verdict in lab.verdicts(2):
        assert verdict.links[1].kind is Kind.MODIFY
        assert ports(verdict.links[1]) == {1024 + flow for flow in flows}
        assert verdict.links[1].flows_summary.startswith("packets were altered: ")
        assert not verdict.links[2].flows
