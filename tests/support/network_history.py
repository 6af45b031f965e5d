"""A network's verdicts in a history."""

from functools import cache

from msgspec.structs import replace

from controller.history.network_store import NetworkHistory
from pqm.config.network import NetworkConfig
from pqm.network.spec import NetworkSpec
from tests.support.network_lab import NetworkLab

INTERVAL = 600.0  # so long that the network does not go stale while a test runs


@cache
def troubled_network():
    """Its topology, and verdicts: two ok, then two in which d and the wire a → m are faulty."""
    lab = NetworkLab().send("a", "c").send("c", "a", 300).start()
    verdicts = lab.run(2)
    lab.routers["d"] = lambda packets: packets.only(packets.sports > 1030)
    lab.wires["a", "m"] = lab.drop(0.05)
    lab.unlisted["b"] = {"eth9": 1}
    return lab.topology, verdicts + lab.run(3)[1:]


def with_figures(verdict, **figures):
    """The same figures on every wire and router."""
    links, nodes = (
        tuple(replace(each, figures=replace(each.figures, **figures)) for each in places)
        for places in (verdict.links, verdict.nodes)
    )
    return replace(verdict, links=links, nodes=nodes)


def store_network(history, story, now, interval=INTERVAL):
    """The last verdict ends at `now`. Gives the changes to incidents."""
    (topology, verdicts), network, changes = story, NetworkHistory(history), []
    network.register(NetworkConfig(NetworkSpec(interval=interval), topology), now)
    for back, verdict in reversed(list(enumerate(reversed(verdicts)))):
        ended = now - back * interval
        dated = replace(verdict, interval=int(ended / interval), ended=ended)
        changes += network.store(dated, [], b"", ended).changes
    return changes
