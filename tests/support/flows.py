"""Synthetic flows, as the packet records that a flow meter takes."""

from ipaddress import ip_address

import numpy as np

from pqm.flows.loss.explain import explain
from pqm.flows.loss.names import FlowNames, name_flows
from pqm.flows.meter import FlowMeter
from pqm.flows.summary import FlowSummary
from pqm.packets.records import RECORD
from pqm.similarity.mix import FlowMix


def population(count, rng):
    """One record for each flow: from 10.0/16 to eight networks 10.1/16 to 10.8/16."""
    flows = np.zeros(count, RECORD)
    for field, network in (("src", 0), ("dst", rng.integers(1, 9, count))):
        octets = np.zeros((count, 16), np.uint8)
        octets[:, 0], octets[:, 1] = 10, network
        octets[:, 2:4] = rng.integers(0, 256, (count, 2))
        flows[field] = octets.view("V16").ravel()
    flows["sport"] = rng.integers(32768, 61000, count)
    flows["dport"] = rng.choice([443, 80, 22, 5201], count)
    flows["proto"], flows["version"] = 6, 4
    flows["length"] = rng.integers(60, 1500, count)
    flows["flow"] = rng.integers(0, 1 << 64, count, np.uint64)
    return flows


def network_of(flows):
    """The second octet of each destination."""
    return np.ascontiguousarray(flows["dst"]).view(np.uint8).reshape(-1, 16)[:, 1]


def metered(flows, packets, victims=200, seed=1):
    meter = FlowMeter(victims, seed, keep_names=True)
    order = np.repeat(np.arange(len(flows)), packets)
    for start in range(0, len(order), 4096):
        meter.add(flows.take(order[start : start + 4096]))
    return meter


def evidence(flows, sent, arrived, victims=200, seed=1, *, missing=None, slack=0, nat=False):
    """What the controller says of a link, with everything passed through its wire form."""
    sent, arrived = (np.broadcast_to(packets, len(flows)) for packets in (sent, arrived))
    meters = [metered(flows, packets, victims, seed) for packets in (sent, arrived)]
    ends = [FlowSummary.from_bytes(m.summary().to_bytes(), victims, seed) for m in meters]
    names = name_flows(meters[0], ends).to_bytes()
    assert len(names) <= FlowNames.limit(victims, 2)
    if missing is None:
        missing = int(np.maximum(sent - arrived, 0).sum())
    figures = {"sent": int(sent.sum()), "missing": missing, "slack": slack, "nat": nat}
    return explain(*ends, FlowNames.from_bytes(names), **figures)


def true_losses(flows, lost):
    return {_tuple_of(flows[at]): int(lost[at]) for at in np.flatnonzero(lost > 0)}


def named_losses(found):
    return {(f.src, f.sport, f.dst, f.dport, f.proto): f.missing for f in found.flows}


def mix_of(ids, packets=50):
    """(mix, packets in all) of these flows."""
    packets = np.broadcast_to(packets, len(ids))
    return FlowMix.of(np.asarray(ids, np.uint64), packets, 1000 * packets), int(packets.sum())


def churning(flows, turnover, intervals, seed):
    """Heavy-tailed flows, of which a share is replaced in each interval."""
    rng = np.random.default_rng(seed)
    ids, rates = np.zeros(flows, np.uint64), np.zeros(flows)
    for interval in range(intervals):
        new = rng.random(flows) < (turnover if interval else 1)
        ids[new] = rng.integers(0, 2**64, new.sum(), np.uint64)
        rates[new] = np.minimum(20 * (0.2 + rng.pareto(1.1, new.sum())), 1e6)
        yield mix_of(ids, rng.poisson(rates))


def _tuple_of(flow):
    size = 16 if flow["version"] == 6 else 4
    src, dst = (str(ip_address(bytes(flow[field])[:size])) for field in ("src", "dst"))
    return src, int(flow["sport"]), dst, int(flow["dport"]), int(flow["proto"])
