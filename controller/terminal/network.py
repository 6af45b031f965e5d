"""The network's part of `pqm-controller status`: every router, and each wire that is not ok."""

from rich.console import Group, RenderableType
from rich.text import Text

from controller.history.network_reader import NetworkStatus
from controller.terminal.access import new_table
from controller.web.network.places import Place, places_of
from controller.web.wording import duration
from pqm.formatting import count, packets_of
from pqm.protocol.verdict import Status


def network_view(
    network: NetworkStatus, styles: dict[str, str], now: float, most: int
) -> RenderableType:
    state = network.state
    size = f"{count(len(state.nodes), 'router')}, {count(len(state.links), 'link')}"
    status = (network.status, styles[network.status])
    lines = [Text.assemble(f"Network ({size}): ", status, f": {network.reason}")]
    lines += [
        Text(f"incident {each.id}, for {duration(now - each.start)}: {each.sentence}")
        for each in network.incidents
    ]
    if network.current is None:
        return Group(*lines)
    listed = [place for place in places_of(network) if not place.wire or place.shade != Status.OK]
    listed.sort(key=lambda place: place.rank)
    rows = ((p.name, Text(_word(p), styles[p.shade]), _latest(p)) for p in listed[:most])
    more = [Text(f"and {len(listed) - most:,} more")] if len(listed) > most else []
    return Group(*lines, new_table(("ROUTER OR WIRE", "STATUS", "LATEST INTERVAL"), rows), *more)


def _word(place: Place) -> str:
    return place.node.state.value if place.node and place.shade == "stale" else place.shade


def _latest(place: Place) -> str:
    if (figures := place.figures) is None:
        return "not measured"
    if figures.missing and not figures.reason:
        return f"lost {packets_of(figures.missing, figures.sent)}"
    return figures.reason or f"forwarded {count(figures.sent, 'packet')}"
