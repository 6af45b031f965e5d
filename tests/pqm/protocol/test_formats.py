"""Samples of wire format 1. Every later release must read them, and hash as their writer did."""

from pathlib import Path

import numpy as np

from pqm.packets.identity import Parser
from pqm.path.judge import Judge
from pqm.protocol.keys import PathKeys
from pqm.protocol.marker import Marker, MarkerGate
from pqm.protocol.recording import IntervalSketcher
from pqm.protocol.report import check_receipt, check_refusal, open_report
from pqm.protocol.rule import Rule
from pqm.protocol.spec import PathSpec
from pqm.protocol.status import open_status
from tests.support.lab import Stream

SAMPLES = Path(__file__).parents[2] / "formats" / "wire-v1"
EXTENDED = SAMPLES.with_name("wire-v1-extended")
SPEC = PathSpec("lab", ("hop0", "hop1", "hop2"), interval=1)
KEYRING = {1: PathKeys.from_secrets([bytes([hop]) * 32 for hop in range(3)])}


def report():
    return open_report(SPEC, KEYRING, (SAMPLES / "report").read_bytes())


def test_a_marker_and_a_receipt():
    marker = MarkerGate(SPEC).accept(KEYRING, (SAMPLES / "marker").read_bytes(), 0)
    assert marker == Marker(7, 2, (1, 1, 1))
    assert check_receipt(SPEC, KEYRING, (SAMPLES / "receipt").read_bytes()) == (7, 2)


def test_a_report():
    verdict = Judge(SPEC).judge(report())
    assert verdict.reason == "hop1 → hop2 dropped 20 of 1,000 packets (2%)"
    assert {(flow.sport, flow.missing) for flow in verdict.blamed.flows} == {
        (1031, 10),
        (1081, 10),
    }


def test_the_same_packets_still_give_the_same_sketch():
    sketcher = IntervalSketcher(SPEC, KEYRING[1], hop=1, run=7, interval=2)
    for batch in Parser().parse(Stream(np.zeros(1000), np.arange(2000, 3000), ()).frames()):
        sketcher.add(batch)
    recording, layer = sketcher.finish(), report().layers[1]
    assert recording.sketches[1].within == layer.sketches[0].within
    assert recording.meter.summary().to_bytes() == layer.flows.summary().to_bytes()


def test_the_fields_and_messages_that_extend_it():
    data = {file.name: file.read_bytes() for file in EXTENDED.iterdir()}
    link = Judge(SPEC).judge(open_report(SPEC, KEYRING, data["report"])).blamed
    assert (link.missing, link.findings[0].kind, link.delay.rise_ms) == (201, "outage", 0)
    assert open_status(SPEC, KEYRING, data["status"]).layer(SPEC).packets == 767
    check_refusal(SPEC, KEYRING, data["refusal"], data["report"])


def test_a_report_that_names_a_firewalls_rule():
    spec = PathSpec("lab", SPEC.points, interval=1, findings=True)
    opened = open_report(spec, KEYRING, SAMPLES.with_name("wire-v1-rules.report").read_bytes())
    (cause,) = Judge(spec).judge(opened).blamed.causes
    assert (cause.node, cause.arrived, cause.new) == ("hop1", "wan", True)
    assert cause.rule == Rule("inet", "fw", "forward", 4, "old quota", "tcp dport 23 drop")
    assert [part.rule for part in opened.layers[1].totals.dropped.parts] == [cause.rule]
