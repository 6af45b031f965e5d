"""The packets that were cut from one frame share its addresses and time, and are sorted as one.

Sorting costs more for each packet than hashing its headers does, and bulk TCP comes in frames of
45 packets.
"""

import numpy as np
from numpy.typing import NDArray

from pqm.network.recording.recording import Mask
from pqm.network.recording.translations import Rewrites

_WORTH_JOINING = 2  # packets to a frame, on average


class Runs:
    def __init__(self, records: NDArray[np.void]) -> None:
        self._records, frames = records, records["frame"]
        self.starts: NDArray[np.intp] = np.arange(len(records) + 1)  # and then the batch's end
        self.firsts = records  # the first packet of each run
        if len(records) > _WORTH_JOINING * (int(frames[-1]) - int(frames[0]) + 1):
            later = np.flatnonzero(frames[1:] != frames[:-1]) + 1
            self.starts = np.concatenate([[0], later, [len(records)]])
            self.firsts = records.take(self.starts[:-1])
        self.sizes = self.starts[1:] - self.starts[:-1]

    def packets(self, runs: slice) -> slice:
        return slice(self.starts[runs.start], self.starts[runs.stop])

    def spread(self, chosen: Mask, runs: slice) -> Mask | None:
        """Which of those runs' packets are chosen. None for all."""
        return None if chosen[runs].all() else chosen[runs].repeat(self.sizes[runs])

    def rewrite(self, rewrites: Rewrites) -> None:
        """Of the first packets, and so of their whole runs."""
        rewrites.apply(self.firsts)
        if self.firsts is not self._records:
            rows = np.full(len(self.firsts), -1)
            rows[rewrites.places] = np.arange(len(rewrites.places))
            places = np.flatnonzero((rows := rows.repeat(self.sizes)) >= 0)
            rows = rows[places]
            Rewrites(places, rewrites.heads[rows], rewrites.flows[rows]).apply(self._records)
