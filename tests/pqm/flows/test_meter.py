import pickle
import tracemalloc

import numpy as np
import pytest

from pqm.errors import InputError
from pqm.flows.meter import FlowMeter
from pqm.flows.summary import FlowSummary, FlowTable
from pqm.similarity.mix import FlowMix
from tests.support.flows import metered, population


def traffic(flows, packets, seed=1):
    rng = np.random.default_rng(seed)
    return population(flows, rng).take(rng.integers(0, flows, packets))


def counted(meter):
    return {row[0]: row[1:] for row in meter.flows()[["id", "packets", "bytes"]].tolist()}


def expected(records):
    ids, inverse, packets = np.unique(records["flow"], return_inverse=True, return_counts=True)
    volumes = np.bincount(inverse, records["length"]).astype(int)
    return {i: (n, b) for i, n, b in zip(ids.tolist(), packets, volumes, strict=True)}


def exact_table(records):
    table = FlowTable.sized_for(200, 1)
    table.add(table.short_ids(records["flow"]))
    return table


@pytest.mark.parametrize("where", [None, "mask"])
def test_counts_are_exact_while_the_meter_grows(where):
    records = traffic(9000, 30_000)
    if where == "mask":
        where = records["length"] % 3 == 0
    meter = FlowMeter(200, 1, keep_names=True)
    meter.add(records, where)
    assert counted(meter) == expected(records if where is None else records[where])


def test_the_summary_is_of_the_flows_and_can_be_taken_twice():
    records = traffic(300, 2000)
    meter = FlowMeter(200, 1, keep_names=False)
    meter.add(records[:1000])
    meter.summary()
    meter.add(records[1000:])
    summary = meter.summary()
    assert (summary.table - exact_table(records)).empty
    mix = FlowMix.of(records["flow"], np.ones(2000), records["length"])
    assert summary.mix.same_flows(mix) == pytest.approx(1)
    assert summary.mix.same_bytes(mix) == pytest.approx(1)


@pytest.mark.parametrize(("length", "batches"), [(2**32 - 1, 1), (1, 4200)])
def test_a_huge_flow_does_not_overflow(length, batches):
    records = traffic(1, 4096)
    records["length"] = length
    meter = FlowMeter(200, 1, keep_names=False)
    for _ in range(batches):
        meter.add(records)
    assert list(counted(meter).values()) == [(4096 * batches, 4096 * batches * length)]


def test_a_flow_whose_id_is_zero_counts():
    records = traffic(1, 5)
    records["flow"] = 0
    assert [packets for packets, _ in counted(metered(records, 1)).values()] == [5]


def test_past_its_limit_the_table_stays_exact_and_heavy_flows_stay_whole():
    records = traffic(20_000, 40_000)
    records[::20] = traffic(10, 2000, seed=2)
    meter = FlowMeter(200, 1, keep_names=True, most=1000)
    meter.add(records)
    summary = meter.summary()
    assert (summary.table - exact_table(records)).empty
    assert summary.mix.total_bytes == records["length"].sum()
    assert expected(records[::20]).items() <= counted(meter).items()
    assert meter.forgotten + meter.flows()["packets"].sum() == len(records)


def test_memory_is_small_at_first_and_bounded_in_a_flood():
    records, rng = traffic(4096, 4096), np.random.default_rng(3)
    tracemalloc.start()
    try:
        meter = FlowMeter(200, 1, keep_names=True)
        at_first = tracemalloc.get_traced_memory()[0]
        for _ in range(100):
            records["flow"] = rng.integers(0, 2**64, len(records), np.uint64)
            meter.add(records)
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert at_first < 128 << 10
    assert meter.forgotten > 200_000
    assert held < 12.5 * 2**20
    assert peak < 24 * 2**20


@pytest.mark.parametrize("most", [500, 10_000])
def test_workers_meters_merge_into_the_whole(most):
    records = traffic(3000, 10_000)
    ours, theirs = (FlowMeter(200, 1, keep_names=True, most=most) for _ in range(2))
    ours.add(records[:5000])
    theirs.add(records[5000:])
    ours.merge(pickle.loads(pickle.dumps(theirs)))
    assert (ours.summary().table - exact_table(records)).empty
    assert (counted(ours) == expected(records)) == (most > 3000)


def test_a_mask_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="one flag for each"):
        FlowMeter(200, 1, keep_names=True).add(traffic(5, 10), np.ones(9, bool))


@pytest.mark.parametrize(("flows", "most_bytes"), [(0, 300), (10, 2000), (20_000, 13_000)])
def test_a_summary_is_small_and_survives_its_bytes(flows, most_bytes):
    summary = metered(population(flows, np.random.default_rng(1)), 5).summary()
    data = summary.to_bytes()
    assert len(data) <= most_bytes <= FlowSummary.limit(200)
    again = FlowSummary.from_bytes(data, 200, 1)
    assert (again.table - summary.table).empty
    assert again.mix == summary.mix


def test_a_summary_of_another_size_seed_or_version_is_refused():
    summary = metered(traffic(10, 10), 1).summary()
    data = summary.to_bytes()
    negative = FlowSummary(FlowTable.sized_for(200, 1) - summary.table, summary.mix).to_bytes()
    for bad, victims, seed in (
        (data, 300, 1),
        (data, 200, 2),
        (b"\x02" + data[1:], 200, 1),
        (b"", 200, 1),
        (data + bytes(FlowSummary.limit(200)), 200, 1),
        (negative, 200, 1),
    ):
        with pytest.raises(InputError):
            FlowSummary.from_bytes(bad, victims, seed)
