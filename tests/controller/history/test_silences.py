import json
from contextlib import closing

import pytest

from controller.cli import main
from controller.history import silences
from controller.history.model.incident import Incident
from controller.history.reader import HistoryReader
from controller.history.silences import Silence
from controller.history.store import History
from pqm.config.controller import load_controller
from tests.support.controllers import Site
from tests.support.histories import START, Feed, spec


class Work:
    """A path a, b, c, d with 10 s intervals, under one silence from START."""

    def __init__(self, history, node, peer=None, seconds=100, start=START):
        self.history, self.feed = history, Feed(spec())
        history.register([spec()], START)
        self.silence = silences.add(history.database, Silence(node, peer, start, start + seconds))

    def told(self, story="", later=0):
        for entry in self.feed.entries(story):
            self.history.store([entry])
            self._release(0)
        self._release(later)
        events, queue = [], self.history.notices
        while notices := queue.claim(START + 1e6):
            events += [json.loads(notice.body)["id"] for notice in notices]
            for notice in notices:
                queue.done(notice.id)
        return events

    def _release(self, later):
        silences.release(self.history.database, self.history.notices, self.feed.now + later)

    @property
    def marks(self):
        return [each.silenced for each in HistoryReader(self.history.database).incidents()]


@pytest.fixture
def history(tmp_path):
    with closing(History(str(tmp_path / "history.db"), webhooks=True)) as history:
        yield history


@pytest.mark.parametrize(
    ("place", "silenced"),
    [("b", True), ("c", True), ("bc", True), ("cb", True), ("a", False), ("ab", False)],
)
def test_a_silence_holds_back_only_its_own_incidents_and_all_are_recorded(history, place, silenced):
    work = Work(history, *place)
    assert work.told(".d. .d. ... ... ...") == ([] if silenced else ["1-opened", "1-closed"])
    assert work.marks == [silenced]


def test_a_fault_that_outlasts_its_silence_is_told_once(connect):
    work = Work(connect(webhooks=True), "b", seconds=25)
    assert work.told(".d. .d.") == []
    assert work.told(".d.") == ["1-opened"]
    assert work.told(".d. ... ... ...") == ["1-closed"]
    assert work.marks == [False]


def test_a_link_that_was_mended_in_time_pages_no_one(history):
    work = Work(history, "b")
    work.told(".d. .d.")
    assert silences.end(history.database, work.silence, work.feed.now + 1)
    assert work.told("... ... ...") == []


def test_an_incident_that_stays_open_unmeasured_is_told(history):
    work = Work(history, "b", seconds=15)
    assert work.told(".d.", later=60) == []
    assert work.told(later=10 + silences.CLOSING_SECONDS) == ["1-opened"]


def test_a_source_that_stays_silent_is_told_when_the_silence_ends(history):
    work = Work(history, "a", seconds=500)
    work.told("...")
    (change,) = history.notice_silence({"west": 0}, START + 400)
    assert change.incident.silenced
    assert (work.told(later=480), work.told(later=495)) == ([], ["1-opened"])


def test_an_incident_that_was_told_before_the_silence_is_still_resolved(history):
    work = Work(history, "b", start=START + 15)
    assert work.told(".d. .d. ... ... ...") == ["1-opened", "1-closed"]


def test_a_networks_router_and_shared_link_are_covered_by_their_nodes():
    blank = {"path": "", "points": (), "start": 1, "last_fault": 1}
    router = Incident(**blank, link=None, node="b", place_key="router b")
    switch = Incident(**blank, link=("a", "c"), via=("b",), place_key="a:x ↔ b:x ↔ c:x")
    for place, expected in {("b", None): [True, True], ("c", "a"): [False, True]}.items():
        assert [Silence(*place, 0, 2).covers(each, 1) for each in (router, switch)] == expected


def test_the_commands_add_list_and_end_silences(tmp_path, capsys):
    def command(name, *words, status=0):
        assert main([name, str(config), *words]) == status
        return "".join(capsys.readouterr())

    config = Site(tmp_path).config
    History(load_controller(config).database).close()
    assert "node b is silenced" in command("silence", "--node", "b", "--for", "2h")
    later = "--from", "2100-01-01 00:00Z", "--reason", "[red]fibre"
    command("silence", "--link", "c", "b", "--for", "1d", *later)
    assert "link c ↔ b" in (listed := command("silences")) and "[red]fibre" in listed
    command("silences", "--end", "1")
    (left,) = json.loads(command("silences", "--json"))
    assert (left["link"], left["start"], left["end"]) == (["c", "b"], 4102444800, 4102531200)
    assert "no silence 1" in command("silences", "--end", "1", status=2)
    for words, complaint in {
        "--node B --for 1h": "Did you mean 'b'",
        "--link a c --for 1h": "a has links to: b",
        "--node b --for 30": "Give a unit",
        "--node b --for 999d": "at most 366 days",
        "--node b --for 1h --from tonight": "--from: cannot read",
        "--node b --for 1h --from 2001-01-01": "would have ended",
    }.items():
        assert complaint in command("silence", *words.split(), status=2)
