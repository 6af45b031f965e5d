"""A proxy ends each TCP connection and opens its own. No packet crosses it, but the data does."""

from itertools import islice

import numpy as np

from pqm.compare.align.matching import SIDES, Matching
from pqm.compare.read.file_pass import FilePass, ParseOptions
from pqm.packets.files.fields import payload_starts

_BATCHES = 16  # read from the start of each file: some 50,000 packets
_START = 24  # bytes of a payload; enough to reach past a TLS record's header
_FEWEST, _SHARE = 3, 0.1  # in common. Most differ if the proxy cuts the data up in its own way
_TCP = 6


def find_proxy(matching: Matching, parse_options: ParseOptions) -> str | None:
    """Says so, if connections that only one capture holds carry the data of the other's."""
    flows = [np.setdiff1d(side.rows["flow"], side.matches["flow"]) for side in matching.sampled]
    if not all(len(flows[s]) and matching.scans[s].iface_pairs["established"].any() for s in SIDES):
        return None
    starts: list[set[bytes]] = [set(), set()]
    for side, scan in enumerate(matching.scans):
        packets = FilePass(scan.point, parse_options)
        for records in (batch.records for batch in islice(packets, _BATCHES)):
            own = records[(records["proto"] == _TCP) & np.isin(records["flow"], flows[side])]
            starts[side] |= payload_starts(packets.current, own, _START)
    if len(starts[0] & starts[1]) < max(_FEWEST, _SHARE * min(map(len, starts))):
        return None
    first, second = (scan.point.name for scan in matching.scans)
    return (
        f"{first} and {second} hold the same data in different TCP connections: a proxy between "
        "them ends each connection and opens its own. Compare captures from one side of it"
    )
