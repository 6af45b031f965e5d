"""The machine has one capture, and its metrics still tell of each listed interface."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from pqm.config.agent import ARRIVING, LEAVING
from pqm.network.topology import Port
from router_agent.capture.machine import ANY
from router_agent.metrics import AgentMetrics
from router_agent.stack.listing import Listing


class PortMetrics:
    def __init__(self, metrics: AgentMetrics, ports: Sequence[Port]) -> None:
        self._metrics = metrics
        names = ANY, *(port.interface for port in ports)
        self._labels = [(name, way) for name in names for way in (ARRIVING, LEAVING)]
        self._of_paths: Collection[tuple[str, str]] = ()
        self._shown: Listing | None = None

    def leave_out(self, labels: Collection[tuple[str, str]]) -> None:
        """Paths' captures count the same frames under these."""
        self._of_paths, self._shown = labels, None

    def count(self, frames: NDArray[np.intp]) -> None:
        """By the numbers of `ReadResult.listed`."""
        for number in frames.nonzero()[0].tolist():
            if self._labels[number] not in self._of_paths:
                self._metrics.frames.labels(*self._labels[number]).inc(int(frames[number]))

    def show(self, listing: Listing) -> None:
        if listing is self._shown:
            return
        self._shown = listing
        for label in self._labels[2:]:
            if label not in self._of_paths:
                device = listing.named.get(label[0])
                up = device.up if device else bool(listing.matching(label[0]))
                self._metrics.capture_up.labels(*label).set(up)
                self._metrics.frames.labels(*label)
                self._metrics.ring_drops.labels(*label)
