"""The drops by firewalls and shapers that are going on, which `accept` offers to declare."""

import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass

from controller.history.db.database import Database, DatabaseUnavailable
from controller.history.network_reader import NetworkReader
from controller.joining.site import Site
from pqm.config import expected
from pqm.formatting import count
from pqm.judging.advice import narrowest
from pqm.network.verdict import NetworkVerdict
from pqm.protocol.drops import Cause, Drop, ExpectedDrops, LossCause, Policy, is_expected

_INTERVALS = 6  # the latest, which are looked at


@dataclass(frozen=True, slots=True)
class Dropping:
    node: str
    packets: int
    entry: Policy

    @property
    def written(self) -> str | dict[str, str | bool]:
        whole = self.entry == Policy(self.entry.cause)
        return self.entry.cause.value if whole else self.entry.document()

    @property
    def line(self) -> str:
        return f"+ drops  {self.node}: {self.entry}, {count(self.packets, 'packet')} lately"

    def document(self) -> dict[str, object]:
        return {"node": self.node, "packets": self.packets, "entry": self.written}


def going_on(site: Site) -> list[Dropping]:
    if (network := site.config.network) is None:
        return []
    since = time.time() - (_INTERVALS + 2) * network.spec.interval - network.spec.patience
    try:
        with closing(Database(site.config.database)) as database:
            reader = NetworkReader(database)
            verdicts = [each for _, each in reader.verdicts(since, None, _INTERVALS, 0)]
            status = reader.status(time.time())
    except DatabaseUnavailable:
        return []
    if status and (latest := status.current):  # the stored ones have only their faulty places
        verdicts = [latest, *(each for each in verdicts if each.interval != latest.interval)]
    known = network.topology.by_name
    return [each for each in undeclared(verdicts, site.config.expected_drops) if each.node in known]


def undeclared(verdicts: Iterable[NetworkVerdict], declared: ExpectedDrops) -> list[Dropping]:
    by_node: dict[str, list[LossCause]] = defaultdict(list)
    for verdict in verdicts:
        for each in (cause for _, figures in verdict.places() for cause in figures.causes):
            deliberate = each.cause in (Cause.FILTER, Cause.QUEUE)
            if deliberate and not is_expected(declared, each.node, _drop(each)):
                by_node[each.node].append(each)
    return [
        Dropping(node, sum(each.packets for each in causes if entry.covers(_drop(each))), entry)
        for node, causes in sorted(by_node.items())
        for entry in narrowest(causes)
    ]


def declare(site: Site, declared: Iterable[Dropping]) -> None:
    text = site.text()
    for each in declared:
        text.add_on_node(each.node, expected.KEY, each.written)
        if each.entry.needs_rule:  # so it names them already. A joined node is not sent this
            text.set_on_node(each.node, "name_rules", True)
    site.save(text, {})


def _drop(cause: LossCause) -> Drop:
    return Drop(cause.reason, cause.packets, arrived=cause.arrived, new=cause.new, rule=cause.rule)
