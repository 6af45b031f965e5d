"""The router check of a node that translates addresses, by counts, where its connections cannot be
followed (translations.py).

A translated packet is another packet to the hash, and it bears the router's own address, as the
router's own traffic does. But translation leaves a flow's far end as it was. So a flow with the
router's address counts as forwarded if a flow with the same far end is found on the other side.
"""

import numpy as np
from numpy.typing import NDArray

from pqm.flows.key import PORTED
from pqm.flows.meter import FLOW
from pqm.network.recording.counter import Counter

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


def forwarded(
    entered: Counter, left: Counter, to_it: Counter, from_it: Counter
) -> tuple[int, int] | None:
    """The packets that it had to forward, and did. None where the flows are not all known."""
    counters = entered, left, to_it, from_it
    if any(c.packets and (c.meter is None or c.meter.forgotten) for c in counters):
        return None
    came, went, taken, made = (c.meter.flows() if c.meter else np.empty(0, FLOW) for c in counters)
    came, went = came[~np.isin(came["id"], went["id"])], went[~np.isin(went["id"], came["id"])]
    inbound = _translated(taken, went, "src", "sport", "dport")
    outbound = _translated(made, came, "dst", "dport", "sport")
    return entered.packets + inbound, left.packets + outbound


def _translated(
    own: NDArray[np.void], others: NDArray[np.void], address: str, port: str, own_port: str
) -> int:
    """Masquerading keeps a flow's own port where it can, and then all its packets are known."""
    ours, theirs = (_far_end(flows, address, port, own_port) for flows in (own, others))
    kept = np.isin(ours, theirs) & np.isin(own["proto"], list(PORTED))
    rest = _common(own[~kept], others[~np.isin(theirs, ours[kept])], address, port)
    return int(own["packets"][kept].sum()) + rest


def _common(own: NDArray[np.void], others: NDArray[np.void], address: str, port: str) -> int:
    """The router's own flows may have the same far end, so no more count than the others had."""
    ends, places = np.unique(
        np.r_[_far_end(own, address, port), _far_end(others, address, port)], return_inverse=True
    )
    ours = np.bincount(places[: len(own)], own["packets"], len(ends))
    theirs = np.bincount(places[len(own) :], others["packets"], len(ends))
    return int(np.minimum(ours, theirs).sum())


def _far_end(flows: NDArray[np.void], address: str, *ports: str) -> NDArray[np.uint64]:
    high, low = np.ascontiguousarray(flows[address]).view("<u8").reshape(-1, 2).T
    ported = np.isin(flows["proto"], list(PORTED))
    key: NDArray[np.uint64] = flows["proto"].astype(np.uint64)
    for word in (high, low, *(flows[port] * ported for port in ports)):
        key = (key ^ word) * _MIXER
        key ^= key >> np.uint64(32)
    return key
