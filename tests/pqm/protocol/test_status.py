"""Statuses and refusals: only their maker's key makes them, and only for what they name."""

from dataclasses import replace

import pytest

from pqm.errors import Refused
from pqm.protocol.keys import PathKeys
from pqm.protocol.onion import layer_limit
from pqm.protocol.recording import Surroundings
from pqm.protocol.report import check_refusal, refusal
from pqm.protocol.status import open_status, seal_status
from pqm.protocol.totals import MOST_PAUSES, Totals
from tests.support.lab import Lab

LAB = Lab(3, rate=200)


def status(hop, keys=None):
    recording = LAB.record(hop, LAB.traffic(2))[7, 2]
    return seal_status(LAB.spec, keys or LAB.keyring_of(hop)[1], hop, recording), recording


@pytest.mark.parametrize("hop", [1, 2])
def test_the_last_point_tells_its_whole_layer_and_another_its_counts(hop):
    data, recording = status(hop)
    layer = open_status(LAB.spec, LAB.keyring, data).layer(LAB.spec)
    assert (layer.packets, layer.totals) == (recording.packets, recording.totals)
    assert (len(layer.sketches), layer.flows is not None, len(data) > 300) == (
        hop - 1,
        *[hop == 2] * 2,
    )


def test_no_point_can_speak_for_another_and_no_byte_can_change():
    own = LAB.keyring_of(1)[1]
    forged, _ = status(2, replace(own, secrets={2: own.secrets[1]}))
    real, _ = status(1)
    flipped = [real[:n] + bytes([real[n] ^ 1]) + real[n + 1 :] for n in range(len(real))]
    for data in [forged, *flipped, *(real[:n] for n in range(len(real))), real + bytes(10**6)]:
        with pytest.raises(Refused):
            open_status(LAB.spec, LAB.keyring, data)


def test_a_refusal_holds_for_the_very_bytes_that_the_controller_got():
    (report,) = LAB.reports(1)
    check_refusal(LAB.spec, LAB.keyring, refusal(LAB.spec, LAB.keyring[2], report), report)
    damaged = refusal(LAB.spec, LAB.keyring[1], report[:-1])
    for data in damaged, refusal(LAB.spec, PathKeys.generate(3), report):
        with pytest.raises(Refused, match="forged"):
            check_refusal(LAB.spec, LAB.keyring, data, report)


def test_a_layer_never_outgrows_what_a_neighbour_of_the_first_release_takes():
    lab = Lab(2, rate=200, victims=0, bins=16)
    recording = lab.record(1, lab.traffic(2))[7, 2]
    totals = Totals(2**52, 2**52, 2**62, ((2**61, 2**62),) * MOST_PAUSES)
    full = replace(recording, totals=totals, surroundings=Surroundings(detour="x" * 64))
    assert len(lab.seal(1, full, b"")) <= layer_limit(lab.spec)
