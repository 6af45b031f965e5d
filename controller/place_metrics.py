"""The metrics of links, wires and routers. Each figure is `pqm_SORT_FIGURE` for all three."""

from collections.abc import Callable, Iterator, Sequence

from controller.exposition import Family
from controller.history.model.place_state import Totals
from pqm.protocol.verdict import LinkVerdict, Status

Labels = Sequence[str]
_Reading = Callable[[LinkVerdict], float | None]  # None where the figure is not known

LABELS = {"link": ("path", "from", "to"), "wire": ("wire", "from", "to"), "router": ("node",)}


def _delay(field: str) -> _Reading:
    def seconds(figures: LinkVerdict) -> float | None:
        milliseconds = getattr(figures.delay, field) if figures.delay else None
        return None if milliseconds is None else milliseconds / 1000

    return seconds


_FIGURES: dict[str, tuple[str, _Reading]] = {
    "faulty": (
        "1 if the latest interval was faulty, 0 if it was ok",
        lambda f: None if f.status is Status.INCONCLUSIVE else f.status is Status.FAULTY,
    ),
    "same_flows_ratio": ("Similarity of the flows at its ends", lambda f: f.same_flows),
    "same_bytes_ratio": ("Similarity of the bytes at its ends", lambda f: f.same_bytes),
    "delay_rise_seconds": ("Median delay over its baseline", _delay("rise_ms")),
    "delay_p95_rise_seconds": ("95th percentile of delay over its baseline", _delay("p95_rise_ms")),
    "jitter_seconds": ("Mean change in delay from one packet to the next", _delay("jitter_ms")),
    "round_trip_seconds": ("Delay of both directions together", _delay("round_trip_ms")),
}


def of_places(
    sort: str, latest: Sequence[tuple[Labels, LinkVerdict]], totals: Sequence[tuple[Labels, Totals]]
) -> Iterator[Family]:
    for name, (meaning, reading) in _FIGURES.items():
        family = Family("gauge", f"pqm_{sort}_{name}", meaning, LABELS[sort])
        for labels, figures in latest:
            if (value := reading(figures)) is not None:
                family.add_metric(labels, value)
        yield family
    for column, what in enumerate(("sent", "missing", "unexpected")):
        meaning = f"Packets {what} in the {sort}, in measured intervals"
        family = Family("counter", f"pqm_{sort}_{what}_packets", meaning, LABELS[sort])
        for labels, counts in totals:
            family.add_metric(labels, counts[column])
        yield family
