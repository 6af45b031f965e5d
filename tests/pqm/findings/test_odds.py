"""A dead service on a link where far more flows lose packets than the flow table can list."""

import numpy as np
import pytest

from pqm.findings.flow_losses import Flows
from pqm.findings.watch import LinkWatch
from pqm.flows.meter import FLOW
from pqm.flows.summary import FlowTable

FLOWS, TRIES = 50_000, 20


def suspects(seed, other_loss, share, count=6):
    """By interval. The service gets new flows of one packet, and loses `share(interval)`."""
    random, watch = np.random.default_rng(seed), LinkWatch(10)
    rows, flow = np.zeros(FLOWS + TRIES, FLOW), np.arange(FLOWS + TRIES)
    rows["version"], rows["proto"], rows["ttl"], rows["sport"] = 4, 6, 64, 1024 + flow
    rows["dport"] = np.where(flow < FLOWS, 443, 5432)
    for name, host in (("src", flow % 200), ("dst", np.where(flow < FLOWS, flow % 97, 200))):
        address = np.zeros((len(rows), 16), np.uint8)
        address[:, 0], address[:, 3] = 10, host
        rows[name] = address.view(rows[name].dtype).reshape(rows[name].shape)
    rows["id"] = random.integers(2**63, size=len(rows))
    for number in range(count):
        rows["id"][FLOWS:] = random.integers(2**63, size=TRIES)
        rows["sport"][FLOWS:] = random.integers(1024, 60_000, TRIES)
        rows["packets"] = sent = np.r_[1 + random.poisson(9, FLOWS), np.ones(TRIES, int)]
        lost = np.r_[other_loss(random, sent[:FLOWS]), random.random(TRIES) < share(number)]
        table = FlowTable.sized_for(200, seed * count + number)
        table.add_flows(rows["id"], lost.astype(np.uint64))
        dead = watch.dead_groups(number, Flows(rows), sent, table)
        yield [str(each.group) for each in dead]


def scattered(rate):
    return lambda random, sent: random.binomial(sent, rate)


def bursts(random, sent):
    return np.minimum(sent, random.geometric(0.4, len(sent))) * (random.random(len(sent)) < 0.02)


@pytest.mark.parametrize("rate", [0.002, 0.0049])
def test_a_dead_service_is_named_within_six_intervals_and_not_once_it_is_back(rate):
    told = list(suspects(1, scattered(rate), lambda number: number < 6, count=8))
    assert (told[5], told[7]) == (["TCP to 10.0.0.200:5432"], [])


@pytest.mark.parametrize("other_loss", [scattered(0.0049), bursts])
@pytest.mark.parametrize(
    "share", [lambda _: 0, lambda _: 0.4, lambda n: n == 1], ids=["none", "some", "one burst"]
)
def test_nothing_is_named_where_some_packets_cross(other_loss, share):
    assert not any(suspects(2, other_loss, share))
