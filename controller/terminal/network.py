"""The network's part of `pqm-controller status`: every router, and each wire that is not ok."""

from rich.console import Group, RenderableType
from rich.text import Text

from controller.history.network_reader import NetworkStatus
from controller.names import Names
from controller.terminal.access import new_table
from controller.web.network.place_status import PlaceStatus, statuses_of
from controller.web.wording import brief, duration
from pqm.formatting import count, packets_of
from pqm.judging.place import PlaceKind
from pqm.protocol.verdict import Status


def network_view(
    network: NetworkStatus, styles: dict[str, str], now: float, most: int, names: Names
) -> RenderableType:
    state = network.state
    size = f"{count(len(state.nodes), 'router')}, {count(len(state.links), 'link')}"
    status = (network.status, styles[network.status])
    lines = [Text.assemble(f"Network ({size}): ", status, f": {names.in_text(network.reason)}")]
    lines += [
        Text(
            f"incident {each.id}, for {duration(now - each.start)}: {names.in_text(each.sentence)}"
        )
        for each in network.incidents
    ]
    if network.current is None:
        return Group(*lines)
    remarks = [f"{node.name}: {node.remark}" for node in network.nodes.values() if node.remark]
    lines += [Text(remark, "yellow") for remark in remarks[:most]]
    listed = sorted(statuses_of(network), key=lambda status: status.rank)
    listed = [s for s in listed if s.place.kind is PlaceKind.ROUTER or s.shade != Status.OK]
    rows = (
        (brief(s.place.label), Text(_word(s), styles[s.shade]), names.in_text(_latest(s)))
        for s in listed[:most]
    )
    more = [Text(f"and {len(listed) - most:,} more")] if len(listed) > most else []
    return Group(*lines, new_table(("ROUTER OR WIRE", "STATUS", "LATEST INTERVAL"), rows), *more)


def _word(status: PlaceStatus) -> str:
    return status.node.state.value if status.node and status.shade == "stale" else status.shade


def _latest(status: PlaceStatus) -> str:
    if (figures := status.figures) is None:
        return "not measured"
    if figures.missing and not figures.reason:
        return f"lost {packets_of(figures.missing, figures.sent)}"
    return figures.reason or f"forwarded {count(figures.sent, 'packet')}"
