import math
from pathlib import Path

import pytest

from pqm.errors import InputError
from sim.scenarios.faults import Fault, parse_fault
from sim.scenarios.file import load_scenario
from sim.scenarios.scenario import RouteChange, Scenario, Traffic

SAMPLE = Path(__file__).parents[1] / "formats" / "scenario-v1.toml"
DIAMOND = """
paths = [{name = "up", points = ["a", "b", "d"]}, {name = "down", points = ["a", "c", "d"]}]
"""


def load(tmp_path, text, encoding="utf-8"):
    file = tmp_path / "story.toml"
    file.write_bytes(text.encode(encoding))
    return load_scenario(file)


def test_version_1_opens():
    assert load_scenario(SAMPLE) == Scenario(
        {"upper": ("a", "b", "d"), "lower": ("a", "c", "d")},
        (
            Traffic("web", "upper", 30, 500),
            Traffic("lower", "lower", pcap=SAMPLE.parent / "x.pcap"),
        ),
        (Fault("drop", "a", 0.05, 3, 7, "upper"),),
        (RouteChange("web", "lower", 11, math.inf),),
        interval=0.5,
        duration=120,
    )


def test_the_keys_that_extend_version_1_open():
    scenario = load_scenario(SAMPLE.with_name("scenario-v1-extended.toml"))
    assert (scenario.faults[0].rule, list(scenario.names.values())) == ("old quota", ["servers"])


def test_a_file_as_people_type_it_reads_as_the_clean_one(tmp_path):
    clean = DIAMOND + 'interval = 0.5\n[[faults]]\nfault = "drop@b:0.03"\nstart = 2\n'
    typed = DIAMOND + "Interval = 500ms\n[[faults]]\nfault = DROP @ b : 3 %\nstart = 2s \n"
    assert load(tmp_path, typed.replace("\n", "\r\n"), "utf-16") == load(tmp_path, clean)


def test_without_traffic_each_path_gets_some(tmp_path):
    assert [traffic.path for traffic in load(tmp_path, DIAMOND).traffic] == ["up", "down"]


def test_a_fault_at_a_fork_acts_on_both_links_unless_it_names_a_path(tmp_path):
    scenario = load(tmp_path, DIAMOND)
    assert set(scenario.faults_by_link([parse_fault("drop@a")])) == {("a", "b"), ("a", "c")}
    assert set(scenario.faults_by_link([Fault("drop", "a", 0.1, path="down")])) == {("a", "c")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "at least one path"),
        (DIAMOND + "version = 2", "'2' is unknown"),
        (DIAMOND + "durration = 2", "Did you mean 'duration'?"),
        (DIAMOND + "interval = 10ms", "from 0.2 to 60 seconds"),
        ('paths = [{name = "p", points = ["a", "a"]}]', "each once"),
        ('paths = [{name = "p", points = ["a", "b; reboot"]}]', "node name 'b; reboot'"),
        (DIAMOND + 'traffic = [{path = "left"}]', "no path 'left'; choose from up, down"),
        (DIAMOND + 'traffic = [{path = "up"}, {path = "up"}]', "used twice"),
        (DIAMOND + 'faults = [{fault = "drop@b", path = "down"}]', "no node 'b'"),
        (DIAMOND + 'faults = [{fault = "drop@b", start = 5, end = 2}]', "end after it starts"),
        (DIAMOND + 'faults = [{fault = "boil@b"}]', "faults[1].fault: fault 'boil@b'"),
        (DIAMOND + 'reroutes = [{traffic = "up", to = "up"}]', "already takes"),
        (
            DIAMOND.replace('"c"', '"b", "c"') + 'reroutes = [{traffic = "up", to = "down"}]',
            "nothing between",
        ),
    ],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError) as caught:
        load(tmp_path, text)
    assert str(caught.value).startswith(str(tmp_path / "story.toml"))
    assert message in str(caught.value)
