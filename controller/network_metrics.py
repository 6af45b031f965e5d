"""The Prometheus metrics of a network."""

from collections.abc import Iterator

from controller.exposition import Family
from controller.history.model.network_state import router_place
from controller.history.network_reader import NetworkStatus
from pqm.protocol.verdict import PointState, Status

_WIRE = ("wire", "from", "to")


def of_network(network: NetworkStatus) -> Iterator[Family]:
    status = _gauge("network_status", "1, for the status that the network has", "status")
    status.add_metric([network.status], 1)
    meaning = "1 for each open incident of the network"
    incidents = _gauge("network_incident_open", meaning, "incident", "place", "kind")
    for each in network.incidents:
        incidents.add_metric([str(each.id), each.place_key or each.place.label, each.kind], 1)
    yield from (status, incidents, *_totals(network), *_of_wires(network), *_of_nodes(network))


def _gauge(name: str, meaning: str, *labels: str) -> Family:
    return Family("gauge", f"pqm_{name}", meaning, labels=labels)


def _totals(network: NetworkStatus) -> Iterator[Family]:
    state = network.state
    wires = {w.name: [w.name, w.nodes[0], w.nodes[-1]] for w in state.topology.wires}
    routers = {router_place(node.name): [node.name] for node in state.nodes}
    for sort, labels, places in ("wire", _WIRE, wires), ("router", ("node",), routers):
        for column, what in enumerate(("sent", "missing", "unexpected")):
            meaning = f"Packets {what} in the {sort}, in measured intervals"
            family = Family("counter", f"pqm_{sort}_{what}_packets", meaning, labels=labels)
            for place, values in places.items():
                family.add_metric(values, state.totals.get(place, (0, 0, 0))[column])
            yield family


def _of_wires(network: NetworkStatus) -> Iterator[Family]:
    faulty = _gauge("wire_faulty", "1 if the latest interval was faulty, 0 if it was ok", *_WIRE)
    down = _gauge("wire_down", "1 for each wire whose cable is down", *_WIRE)
    for name, link in network.wires.items():
        labels = [name, *link.figures.ends]
        if link.figures.status is not Status.INCONCLUSIVE:
            faulty.add_metric(labels, link.figures.status is Status.FAULTY)
        if link.down:
            down.add_metric(labels, 1)
    yield from (faulty, down)


def _of_nodes(network: NetworkStatus) -> Iterator[Family]:
    faulty = _gauge("router_faulty", "1 if the latest interval was faulty, 0 if it was ok", "node")
    trouble = _gauge("node_trouble", "1 for each agent that is not ok", "node", "state")
    offset = _gauge("node_clock_offset_seconds", "How far its clock is ahead", "node")
    meaning = "1 for each interface that forwards traffic and is not described"
    unlisted = _gauge("node_unlisted_interface", meaning, "node", "interface")
    for name, node in network.nodes.items():
        if node.figures.status is not Status.INCONCLUSIVE:
            faulty.add_metric([name], node.figures.status is Status.FAULTY)
        if node.state is not PointState.OK:
            trouble.add_metric([name, node.state.value], 1)
        if node.clock_offset_ms is not None:
            offset.add_metric([name], node.clock_offset_ms / 1000)
        for interface in node.unlisted:
            unlisted.add_metric([name, interface], 1)
    yield from (faulty, trouble, offset, unlisted)
