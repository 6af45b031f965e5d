"""What open incidents know beyond their place. An incident has only so many causes and findings."""

from collections import Counter
from collections.abc import Iterable, Iterator

from controller.exposition import Family
from controller.history.model.incident import Incident
from pqm.formatting import printable


def of_open_incidents(incidents: Iterable[Incident]) -> Iterator[Family]:
    meaning = "Packets of an open incident that a firewall's rule dropped"
    labels = ["incident", "node", "table", "chain", "rule"]
    rules = Family("gauge", "pqm_incident_rule_packets", meaning, labels)
    meaning = "1 for each kind of finding that an open incident has"
    findings = Family("gauge", "pqm_incident_finding", meaning, ["incident", "kind"])
    meaning = "1 for each node whose lies would look like an open incident"
    suspects = Family("gauge", "pqm_incident_suspect", meaning, ["incident", "node"])
    for incident in incidents:
        number = str(incident.id)
        for names, packets in _by_rule(incident).items():
            rules.add_metric([number, *names], packets)
        for kind in sorted({finding.kind for finding in incident.findings}):
            findings.add_metric([number, kind], 1)
        for node in incident.suspect_nodes:
            suspects.add_metric([number, node], 1)
    yield from (rules, findings, suspects)


def _by_rule(incident: Incident) -> Counter[tuple[str, ...]]:
    packets: Counter[tuple[str, ...]] = Counter()
    for cause in incident.causes:
        if (rule := cause.rule) and not cause.expected:
            name = "policy" if rule.handle is None else rule.comment or f"handle {rule.handle}"
            packets[cause.node, *map(printable, (rule.table, rule.chain, name))] += cause.packets
    return packets
