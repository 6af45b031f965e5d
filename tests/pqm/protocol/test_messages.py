"""Keys, markers, reports and receipts. PQM_FUZZ_SECONDS lengthens the fuzzing."""

import os
import random
import time
from contextlib import suppress
from dataclasses import replace

import pytest

from pqm.errors import InputError, Refused
from pqm.path.judge import Judge
from pqm.protocol.keys import PathKeys
from pqm.protocol.marker import Marker, MarkerGate, sign_marker
from pqm.protocol.onion import Envelope, onion_limit
from pqm.protocol.report import check_receipt, open_report, peek, receipt, verify_report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import Kind, Status
from tests.support.lab import Lab, blamed

SECONDS = float(os.environ.get("PQM_FUZZ_SECONDS", "0"))


@pytest.fixture(scope="module")
def lab():
    lab = Lab(points=3, rate=2000)
    lab.links[1] = lab.drop(0.03)
    lab.report = list(lab.reports(2))[1]
    return lab


def reason(call, *arguments):
    with pytest.raises(Refused) as refusal:
        call(*arguments)
    return refusal.value.reason


def test_a_hop_holds_only_its_own_secret_and_shows_none():
    keys = PathKeys.generate(5)
    own = keys.for_hop(2)
    assert (set(own.secrets), set(own.relay_keys)) == ({2}, {2, 3})
    assert repr(keys) == "PathKeys(generation=1)"


def test_every_purpose_hop_run_and_interval_has_its_own_key():
    keys = PathKeys.from_secrets([bytes(32)] * 2)
    base = ("hash", b"pathpath", 0, 1, 1)
    changes = ("prf", b"another_", 1, 2, 2)
    varied = [(*base[:i], new, *base[i + 1 :]) for i, new in enumerate(changes)]
    derived = {keys.derive(*context) for context in (base, *varied)}
    assert len(derived | {replace(keys, generation=2).derive(*base)}) == 7


def test_why_a_marker_is_refused(lab):
    def refused(data):
        return reason(MarkerGate(lab.spec).accept, lab.keyring_of(1), data, 0)

    def signed(spec=lab.spec, keyring=lab.keyring, generation=1):
        return sign_marker(spec, keyring, Marker(1, 5, (generation,) * 3))

    assert refused(b"") == refused(signed() + b"x") == refused(lab.report) == "malformed"
    assert refused(b"pqm\2" + signed()[4:]) == "version"
    assert refused(signed(replace(lab.spec, name="other"))) == "unknown-path"
    assert refused(signed(replace(lab.spec, bins=64))) == "settings"
    assert refused(signed(keyring={1: PathKeys.generate(3)})) == "forged"
    assert refused(signed(keyring={9: PathKeys.generate(3, 9)}, generation=9)) == "unknown-key"


def test_a_new_run_with_lower_numbers_is_followed_only_after_silence(lab):
    gate, other = MarkerGate(lab.spec), Lab(points=3, run=8)
    assert gate.accept(lab.keyring, lab.marker(100), now=0).interval == 100
    assert gate.accept(lab.keyring, lab.marker(100), now=0) is None
    assert reason(gate.accept, lab.keyring, other.marker(5), 1) == "replayed"
    assert reason(gate.accept, lab.keyring, lab.marker(99), 9) == "replayed"
    assert gate.accept(lab.keyring, other.marker(5), now=9).run == 8


def test_why_a_report_is_refused(lab):
    assert verify_report(lab.spec, lab.keyring, lab.report) == peek(lab.report)
    for spec, keyring, data, why in [
        (lab.spec, lab.keyring, lab.report[:20], "malformed"),
        (lab.spec, lab.keyring, lab.report + b"x", "forged"),
        (lab.spec, lab.keyring, lab.report + bytes(10**6), "oversize"),
        (lab.spec, {1: PathKeys.generate(3)}, lab.report, "forged"),
        (lab.spec, {}, lab.report, "unknown-key"),
        (replace(lab.spec, name="other"), lab.keyring, lab.report, "unknown-path"),
        (replace(lab.spec, points=("a", "b", "c")), lab.keyring, lab.report, "settings"),
    ]:
        assert reason(open_report, spec, keyring, data) == why


def test_a_spooled_report_opens_after_sizes_are_changed(lab):
    spec = replace(lab.spec, bins=512, victims=300)
    assert blamed(Judge(spec).judge(open_report(spec, lab.keyring, lab.report))) == (1, 2)


def test_sketches_travel_encrypted(lab):
    for pair in open_report(lab.spec, lab.keyring, lab.report).layers[0].sketches:
        assert pair.within.to_bytes()[-16:] not in lab.report


def test_an_honest_hop_can_wrap_the_largest_onion_that_it_may_receive(lab):
    recording = lab.record(1, lab.traffic(1))[7, 1]
    wrapped = lab.seal(1, recording, bytes(onion_limit(lab.spec, 2)))
    assert len(wrapped) <= onion_limit(lab.spec, 1)


def test_receipts(lab):
    data = receipt(lab.spec, lab.keyring[1], 7, 9)
    assert check_receipt(lab.spec, lab.keyring, data) == (7, 9)
    assert reason(check_receipt, lab.spec, lab.keyring, data[:32] + b"\x08" + data[33:]) == "forged"


@pytest.mark.parametrize(
    "settings",
    [
        {"points": ("a",)},
        {"points": ("a", "a")},
        {"alpha": 0.02},
        {"alpha": float("nan")},
        {"delta": 0},
        {"interval": 0},
        {"margin": 5},
        {"alpha": 0.0099999},
    ],
)
def test_impossible_settings(settings):
    with pytest.raises(InputError):
        PathSpec(**{"name": "p", "points": ("a", "b"), **settings})


def with_foreign_margin(lab, hop, body):
    margin = open_report(lab.spec, lab.keyring, lab.report).layers[hop].sketches[0].margin
    return body.replace(margin.to_bytes(), margin.of(margin.counters, b"else").to_bytes())


def test_a_hop_whose_margin_is_under_another_key_is_forged(lab):
    envelope = Envelope(lab.spec, lab.keyring[1], 7, 2)
    source, onion = envelope.open(0, lab.report[33:])
    own, inner = envelope.open(1, onion)
    onion = envelope.seal(1, with_foreign_margin(lab, 1, own), inner)
    report = open_report(lab.spec, lab.keyring, lab.report[:33] + envelope.seal(0, source, onion))
    verdict = Judge(lab.spec).judge(report)
    assert (blamed(verdict), verdict.blamed.kind) == ((0, 1), Kind.FORGED)


def test_a_source_whose_margin_is_under_another_key_is_refused(lab):
    envelope = Envelope(lab.spec, lab.keyring[1], 7, 2)
    source, onion = envelope.open(0, lab.report[33:])
    report = lab.report[:33] + envelope.seal(0, with_foreign_margin(lab, 0, source), onion)
    assert reason(open_report, lab.spec, lab.keyring, report) == "malformed"


def damaged(chance, data):
    data = bytearray(data)
    for _ in range(chance.choice((1, 1, 2, 8))):
        at = chance.randrange(min(len(data), chance.choice((60, 10**6))) or 1)
        data[at : at + chance.choice((0, 1, 1, 1, 9, 10**6))] = chance.randbytes(
            chance.choice((0, 1, 1, 4))
        )
    return bytes(data)


@pytest.mark.timeout(SECONDS + 170)
def test_fuzzed_markers_reports_and_layers(lab):
    """Outsiders are refused. A hop, which can seal any bytes as its own, is never believed beyond
    its own links."""
    envelope = Envelope(lab.spec, lab.keyring[1], 7, 2)
    source, onion = envelope.open(0, lab.report[33:])
    own, inner = envelope.open(1, onion)
    chance, marker, end, rounds = random.Random(1), lab.marker(3), time.monotonic() + SECONDS, 0
    while (rounds := rounds + 1) < 500 or time.monotonic() < end:
        if (data := damaged(chance, marker)) != marker:
            reason(MarkerGate(lab.spec).accept, lab.keyring, data, 0)
        if (data := damaged(chance, lab.report)) != lab.report:
            reason(open_report, lab.spec, lab.keyring, data)
        lying = lab.report[:33] + envelope.seal(
            0, source, envelope.seal(1, damaged(chance, own), inner)
        )
        assert (
            Judge(lab.spec).judge(open_report(lab.spec, lab.keyring, lying)).status is not Status.OK
        )
        with suppress(Refused):
            broken = lab.report[:33] + envelope.seal(0, damaged(chance, source), onion)
            Judge(lab.spec).judge(open_report(lab.spec, lab.keyring, broken))
