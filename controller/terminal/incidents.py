"""`pqm-controller incidents`: the list, and one incident with its flows and those like it."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from msgspec.structs import asdict
from rich.text import Text

from controller.history.documents import incident_document
from controller.history.model.incident import Incident
from controller.history.reader import HistoryReader
from controller.history.similar import SimilarIncidents
from controller.names import Names
from controller.terminal.access import local_time, names_in, new_table, opened, print_json, show
from controller.web import wording
from pqm import formatting
from pqm.config.parse.table import suggestion
from pqm.errors import InputError
from pqm.flows.evidence import FlowLoss
from pqm.judging.place import PlaceKind

_FLOWS_SHOWN = 20


def list_incidents(
    file: Path, path: str | None, only_open: bool, limit: int, as_json: bool
) -> None:
    names = names_in(file)
    with opened(file) as database:
        reader = HistoryReader(database)
        if path is not None and reader.path(path, time.time()) is None:
            known = [status.name for status in reader.paths(time.time())]
            raise InputError(f"no path is named {path!r}. {suggestion(path, known)}")
        incidents = reader.incidents(path=path, open=only_open or None, limit=limit)
        total = reader.count_incidents(path=path, open=only_open or None)
    if as_json:
        print_json(names.in_json([incident_document(incident) for incident in incidents]))
    elif not incidents:
        print("No open incidents." if only_open else "No incidents.")
    else:
        rows = (
            (
                str(each.id),
                _state(each),
                local_time(each.start),
                each.where,
                names.in_text(each.sentence),
            )
            for each in incidents
        )
        show(new_table(("ID", "STATE", "START", "PATH", "WHAT"), rows))
        if total > len(incidents):
            print(f"These are the newest {len(incidents):,} of {total:,}; --limit shows more.")


def show_incident(file: Path, number: int, as_json: bool) -> None:
    names = names_in(file)
    with opened(file) as database:
        reader = HistoryReader(database)
        if (with_flows := reader.incident(number)) is None:
            raise InputError(f"there is no incident {number}. Old ones go as their retention ends")
        alike = SimilarIncidents(database).like(with_flows)
    incident, flows = with_flows.incident, with_flows.flows
    if as_json:
        similar = [incident_document(other) | {"likeness": share} for other, share in alike]
        listed = [asdict(flow) for flow in flows]
        print_json(
            names.in_json(incident_document(incident) | {"flows": listed, "similar": similar})
        )
        return
    show(Text(f"Incident {number}: {names.in_text(incident.sentence)}", "bold"))
    for label, fact in _facts(incident, names):
        show(Text.assemble((f"  {label:9}", "dim"), fact))
    if flows:
        show("", new_table(("MISSING", "SENT", "PROTOCOL", "FLOW"), _flow_rows(flows, names)))
    if len(flows) > _FLOWS_SHOWN:
        show(f"and {len(flows) - _FLOWS_SHOWN:,} more, which --json lists")
    if alike:
        rows = (
            (str(o.id), f"{share:.0%}", o.where, names.in_text(o.sentence)) for o, share in alike
        )
        show("", new_table(("SIMILAR", "LIKENESS", "PATH", "WHAT"), rows))


def _state(incident: Incident) -> Text:
    note = ", silenced" if incident.silenced else ""
    if incident.end is None:
        return Text(f"open for {wording.duration(time.time() - incident.start)}{note}", "bold red")
    return Text(f"lasted {wording.duration(incident.end - incident.start)}{note}")


def _facts(incident: Incident, names: Names) -> Iterator[tuple[str, str | Text]]:
    if incident.path:
        yield "Path", f"{incident.path} ({' → '.join(incident.points)})"
    if incident.suspect_nodes:
        yield "Suspect", ", ".join(incident.suspect_nodes)
    if others := [name for name in incident.paths if name != incident.path]:
        yield "Also on", ", ".join(others)
    yield "Start", local_time(incident.start)
    yield "State", _state(incident)
    if incident.end is not None:
        yield "End", f"{local_time(incident.end)}: {incident.ending}"
    yield "Kind", f"{incident.kind}. {wording.KINDS[incident.kind].meaning}"
    if incident.intervals:
        if not incident.about_an_agent:
            yield "Latest", names.in_text(incident.reason)
        yield "Faulty", formatting.count(incident.intervals, "interval")
    for finding in incident.findings:
        times = " to ".join(local_time(t) for t in (finding.start, finding.end) if t is not None)
        yield "Finding", names.in_text(f"{times}: {finding.text}" if times else finding.text)
    for cause in incident.told_causes:
        words = f"{cause.node} dropped {formatting.count(cause.packets, 'packet')}: {cause.detail}"
        yield "Expected" if cause.expected else "Cause", words
        if cause.rule and cause.rule.text:
            yield "Rule", f"{formatting.printable(cause.rule.text)} # handle {cause.rule.handle}"
    if lost := incident.wire_loss:
        advice = "" if incident.place.kind is PlaceKind.ROUTER else ": suspect the wire"
        yield "Cause", f"no router admits to {formatting.count(lost, 'packet')}{advice}"
    for step in incident.next_steps:
        yield "Next", step
    for words, line in incident.advice:
        yield "Advice", f"{words}: {line}"
    if incident.suspects:
        yield "Suspect", ", ".join(" → ".join(link) for link in incident.suspects)
    yield "Flows", f"{names.in_text(wording.victims(incident))} {wording.victims_when(incident)}"


def _flow_rows(flows: Sequence[FlowLoss], names: Names) -> Iterator[tuple[str, ...]]:
    for flow in flows[:_FLOWS_SHOWN]:
        counts = f"{flow.missing:,}", f"{flow.sent:,}"
        yield *counts, formatting.protocol(flow.proto), names.in_text(flow.name)
