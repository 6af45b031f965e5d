"""A vector for how each flow behaved in an incident, and an index of incidents by those."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pqm.flows.evidence import FlowLoss
from pqm.flows.key import PORTED
from pqm.similarity import SetIndex

MAX_INCIDENTS = 10_000
WORST_FLOWS = 16  # that stand for an incident
LEAST_LIKENESS = 0.4

_LEVELS, _SIGNS = 8, 32
DIMENSIONS = 3 * _LEVELS + 2 * _SIGNS

Vectors = NDArray[np.float64]


def behaviour_vectors(flows: Sequence[FlowLoss]) -> Vectors:
    """Unit vectors, close for flows of like length, packet size, loss, service and destination."""
    figures = np.array([(f.sent, f.sent_bytes, f.missing) for f in flows], np.float64)
    sent, volume, missing = np.maximum(figures.reshape(-1, 3), 1).T
    services = np.array([_signs(_service(flow)) for flow in flows]).reshape(-1, _SIGNS)
    networks = np.array([_signs(_network(flow.dst)) for flow in flows]).reshape(-1, _SIGNS)
    vectors = np.hstack(
        (
            0.8 * _levels(sent, 1, 1e6),
            0.8 * _levels(volume / sent, 40, 1500),
            1.2 * _levels(missing / sent, 1e-3, 1),
            services,
            0.8 * networks,
        )
    )
    return _unit(vectors)


@dataclass(frozen=True, slots=True)
class Alike:
    incident: int
    likeness: float  # 1 for the same behaviour, about 0 for unrelated


class IncidentIndex:
    """The latest `MAX_INCIDENTS` incidents that named flows."""

    def __init__(self) -> None:
        self._index = SetIndex(DIMENSIONS)
        self._vectors: dict[int, NDArray[np.float16]] = {}

    def __len__(self) -> int:
        return len(self._vectors)

    def __contains__(self, incident: object) -> bool:
        return incident in self._vectors

    def add(self, incident: int, flows: Sequence[FlowLoss]) -> None:
        self.remove(incident)
        if not flows:
            return
        if len(self) >= MAX_INCIDENTS:
            self.remove(next(iter(self._vectors)))
        vectors = _of_worst(flows)
        self._index.add(incident, vectors)
        self._vectors[incident] = vectors.astype(np.float16)

    def remove(self, incident: int) -> None:
        if self._vectors.pop(incident, None) is not None:
            self._index.remove(incident)

    def similar(
        self, flows: Sequence[FlowLoss], top: int = 5, exclude: int | None = None
    ) -> list[Alike]:
        """Best first; of equals, the later incident."""
        if not flows:
            return []
        query = _of_worst(flows)
        # The index asks only that each of our flows has a match, which a wide incident offers by
        # chance. Its candidates are ranked again by matches both ways.
        keys = (int(match.key) for match in self._index.search(query, 100 + 4 * top))
        found = [Alike(key, _likeness(query, self._vectors[key])) for key in keys if key != exclude]
        found.sort(key=lambda alike: (-alike.likeness, -alike.incident))
        return [alike for alike in found[:top] if alike.likeness >= LEAST_LIKENESS]


def _of_worst(flows: Sequence[FlowLoss]) -> Vectors:
    return behaviour_vectors(sorted(flows, key=lambda flow: -flow.missing)[:WORST_FLOWS])


def _likeness(ours: Vectors, theirs: NDArray[np.float16]) -> float:
    cosines = ours @ theirs.T
    return round(float(cosines.max(axis=0).mean() + cosines.max(axis=1).mean()) / 2, 3)


def _levels(values: Vectors, low: float, high: float) -> Vectors:
    """A bump on a logarithmic scale, centred so that distant values point apart."""
    place = (np.log(values / low) / np.log(high / low)).clip(0, 1) * (_LEVELS - 1)
    bump = np.exp(-0.5 * (place[:, None] - np.arange(_LEVELS)) ** 2)
    return _unit(bump - bump.mean(axis=1, keepdims=True))


def _service(flow: FlowLoss) -> str:
    """Clients' ports are mostly high and random, so the lower port names the service."""
    return f"{flow.proto}/{min(flow.sport, flow.dport) if flow.proto in PORTED else ''}"


def _network(address: str) -> str:
    """Roughly the /16 or the /48."""
    return ":".join(address.split(":")[:3]) if ":" in address else address.rsplit(".", 2)[0]


@lru_cache(maxsize=4096)
def _signs(label: str) -> Vectors:
    """A unit vector that is nearly at right angles to that of any other label."""
    digest = hashlib.blake2b(label.encode(), digest_size=_SIGNS // 8).digest()
    bits = np.unpackbits(np.frombuffer(digest, np.uint8))
    return np.asarray((2.0 * bits - 1) / np.sqrt(_SIGNS))


def _unit(vectors: Vectors) -> Vectors:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
