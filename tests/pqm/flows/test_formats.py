"""Samples written by the first release. They also pin the hashing, which all points must share."""

from pathlib import Path

import numpy as np

from pqm.flows import DifferenceTable, MultipleHashTable
from pqm.flows.evidence import FlowLoss
from pqm.flows.loss.explain import explain
from pqm.flows.loss.names import FlowNames
from pqm.flows.summary import FlowSummary

SAMPLES = Path(__file__).parents[2] / "formats" / "flows-v1"


def sample(name):
    return (SAMPLES / name).read_bytes()


def test_difference_table():
    peeled = DifferenceTable.from_bytes(sample("difference-table.bin")).peel()
    assert (peeled.ids.tolist(), peeled.counts.tolist()) == ([7, 2**64 - 1], [3, -300])


def test_multiple_hash_table():
    table = MultipleHashTable.from_bytes(sample("multiple-hash-table.bin"))
    assert table.retrieve([7, 2**64 - 1])[0].tolist() == [70, 80]


def test_summaries_and_names():
    ends = [FlowSummary.from_bytes(sample(f"{end}stream.summary"), 10, 1) for end in ("up", "down")]
    names = FlowNames.from_bytes(sample("source.names"))
    found = explain(*ends, names, sent=14, missing=4, slack=0, nat=False)
    assert found.flows == (FlowLoss("192.0.2.1", 4001, "198.51.100.2", 53, 17, 4, 5, 500),)
    assert ends[0].table.short_ids(np.array([22], np.uint64)).tolist() == list(names.flows)
