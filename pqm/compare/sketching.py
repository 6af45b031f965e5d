"""One link's packets, through the sketches, reports and judge that the daemons use."""

import numpy as np

from pqm.compare.arrays import Mask
from pqm.compare.options import Options
from pqm.judging.low_traffic import FEWEST_TO_BLAME
from pqm.packets.identity import Batch
from pqm.path.judge import Judge
from pqm.protocol.keys import PathKeys
from pqm.protocol.onion import seal_layer
from pqm.protocol.recording import IntervalSketcher, Recording
from pqm.protocol.report import open_report, seal_report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import LinkVerdict, Status
from pqm.sketch.sizing import Guarantee

# Nothing travels, so sketches can be large enough that a few hundred differences count exactly.
# For many packets, staying in the processor's cache matters more; the error is then about 1%.
_BINS, _CACHED_BINS, _MANY_PACKETS = 1 << 18, 1 << 15, 1_000_000
_VICTIMS = 5000  # flows that lost packets which a link can name
_DELTA = 0.01  # the chance of a wrong verdict that the threshold allows for


def threshold_share(options: Options, points: int) -> float:
    """Γ: the share of its packets at which one link of the path is faulty."""
    return Guarantee(options.alpha, options.beta, _DELTA, points).threshold


def sketch_batch(sketchers: list[IntervalSketcher], batch: Batch, masks: Mask) -> None:
    """At one end of a link, with a sketcher and a mask for each direction."""
    tokens = None
    for sketcher, mask in zip(sketchers, masks, strict=True):
        if count := np.count_nonzero(mask):
            tokens = tokens or sketcher.tokens(batch)  # both directions have the same keys
            sketcher.add(batch, mask if count < len(mask) else None, tokens=tokens)


class LinkSketcher:
    """Each direction is a path of two points, with the threshold of a link of the whole path.

    No point can lie here, so a link need not be compared with the source. By itself it has its own
    overlap and its own conversations, and a fault upstream adds no noise to it.
    """

    def __init__(self, names: tuple[str, str], options: Options, points: int, packets: int) -> None:
        scale = threshold_share(options, points) / threshold_share(options, 2)
        self._keys = PathKeys.from_secrets([bytes([hop]) * 32 for hop in range(2)])
        self._specs = [
            PathSpec(
                "compare",
                ends,
                alpha=options.alpha * scale,
                beta=options.beta * scale,
                delta=_DELTA,
                bins=_BINS if packets < _MANY_PACKETS else _CACHED_BINS,
                victims=_VICTIMS,
                nat=options.nat,
            )
            for ends in (names, names[::-1])
        ]
        self._recordings: dict[tuple[int, int], Recording] = {}  # by side and direction

    def open_end(self, side: int) -> list[IntervalSketcher]:
        specs = enumerate(self._specs)
        return [IntervalSketcher(spec, self._keys, side ^ way, 0, 0) for way, spec in specs]

    def take(self, side: int, recordings: list[Recording]) -> None:
        """What one end recorded in one round."""
        for reverse, new in enumerate(recordings):
            earlier = self._recordings.get((side, reverse))
            self._recordings[side, reverse] = earlier + new if earlier else new

    def judge(self, reverse: int) -> LinkVerdict:
        spec, keys = self._specs[reverse], self._keys
        source, destination = (self._recordings.pop((hop ^ reverse, reverse)) for hop in range(2))
        if not (source.packets or destination.packets):  # spare one-way captures the sealing
            return LinkVerdict(
                spec.points[0], spec.points[1], Status.OK, measured=True, threshold=FEWEST_TO_BLAME
            )
        onion = seal_layer(spec, keys, 1, destination, b"")
        sealed = seal_report(spec, keys, source, onion, ended=0.0)
        report = open_report(spec, {keys.generation: keys}, sealed)
        return Judge(spec, live=False).judge(report).links[0]
