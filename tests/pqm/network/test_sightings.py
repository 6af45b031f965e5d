from functools import partial

from msgspec.structs import replace

from pqm.network import sightings
from pqm.network.sightings import WireSightings
from tests.support.network_lab import NetworkLab

THERE, BACK = "a:to-b → b:to-a", "b:to-a → a:to-b"


def reports_of(dport):
    lab, reports = NetworkLab("ab", "ab").send("a", "b", dport=dport).start(), {}
    lab.lies = {name: partial(reports.__setitem__, name) for name in "ab"}
    lab.run(1)
    return WireSightings(lab.topology.wires, 1), reports


def test_a_wire_is_kept_at_first_once_other_traffic_has_settled_and_at_the_beat():
    (watch, old), (_, new) = reports_of(5000), reports_of(6000)
    story = enumerate([old, old, new, new, new], 1)
    kept = [[s.place for s in watch.observe(reports, ended)] for ended, reports in story]
    assert kept == [[THERE, BACK], [], [], [THERE], []]
    assert len(watch.observe(new, 300)) == 2


def test_the_wires_of_a_large_network_take_turns(monkeypatch):
    monkeypatch.setattr(sightings, "MOST_AT_ONCE", 1)
    watch, reports = reports_of(5000)
    kept = [s.place for ended in (1, 300, 600, 601, 602) for s in watch.observe(reports, ended)]
    assert kept == [THERE, BACK, THERE, BACK]


def test_a_spoilt_signature_and_a_silent_node_give_no_sighting():
    watch, reports = reports_of(5000)
    ports = {name: replace(port, signature=b"\1bad") for name, port in reports["a"].ports.items()}
    assert watch.observe({"a": replace(reports["a"], ports=ports)}, 1) == []
