from pathlib import Path

import numpy as np
import pytest

from pqm.errors import InputError
from pqm.flows.changes.baseline import Moment
from pqm.flows.changes.signature import Signature
from pqm.protocol.keys import PathKeys
from pqm.protocol.report import open_report
from pqm.protocol.spec import PathSpec
from tests.support.moves import Flows, churn
from tests.support.reports import Traffic
from tests.support.traffic import signature_of

SAMPLE = Path(__file__).resolve().parents[3] / "formats" / "flow-signature-v1.bin"


def test_it_estimates_the_jaccard_of_damped_weights():
    errors = []
    for seed in range(30):
        pair = list(churn(1000, 0.3, 2, seed))
        a, b = (dict(zip(f.ids.tolist(), np.log1p(f.packets), strict=True)) for f in pair)
        weights = np.array([(a.get(flow, 0), b.get(flow, 0)) for flow in a | b])
        exact = weights.min(axis=1).sum() / weights.max(axis=1).sum()
        errors.append(signature_of(pair[0]).same_flows(signature_of(pair[1])) - exact)
    assert abs(np.mean(errors)) < 0.02 and np.std(errors) < 0.04


def test_every_release_makes_the_same_bytes_in_any_order_of_the_flows():
    flows = Flows.of(range(500), np.arange(500) % 7 + 1)
    for order in flows, flows.part(slice(None, None, -1)):
        assert signature_of(order).to_bytes() == SAMPLE.read_bytes()


@pytest.mark.parametrize("data", [b"\1", b"\2" + bytes(1031), b"\1" + bytes(1032), b"\1" * 1288])
def test_bad_bytes_are_refused(data):
    with pytest.raises(InputError, match="flow signature"):
        Signature(data)


def test_a_meter_that_overflowed_is_compared_by_its_mix():
    flows, held = Flows.of(range(100)), Flows.of(range(50))
    partial = Signature.of(held.ids, held.packets, held.packets, partial=True)
    assert (
        Moment(0, flows.mix, 1, partial).same_flows(Moment(1, flows.mix, 1, signature_of(flows)))
        == 1
    )


def test_every_point_of_a_report_has_one_and_an_idle_ones_is_empty():
    spec, keys, traffic = PathSpec("p", ("a", "b", "c")), PathKeys.generate(3), Traffic()
    busy, idle = (
        [layer.signature for layer in open_report(spec, {1: keys}, data).layers]
        for data in (
            traffic.report(spec, keys, 1, lossy_link=1),
            traffic.report(spec, keys, 2, idle=True),
        )
    )
    assert [busy[0].same_flows(each) for each in busy] == [1, 1, pytest.approx(0.94, abs=0.05)]
    assert [each.to_bytes() for each in idle] == [b""] * 3
