"""The controller knows which reports it has not seen."""

import json
from dataclasses import replace

import pytest

from controller.history.documents import path_document
from controller.history.model.gaps import MOST_GAPS
from controller.history.reader import HistoryReader
from controller.history.store import History
from controller.log import Log
from pqm.protocol.verdict import Kind
from tests.support.histories import START, Feed, amended, spec


@pytest.fixture
def history(tmp_path):
    history = History(str(tmp_path / "history.db"))
    history.register([spec()], START)
    yield history
    history.close()


def status(history):
    return HistoryReader(history.database).path("west", START)


def gaps(history):
    found = path_document(status(history))["gaps"]
    return [(g["first"], g["last"], g["start"] - START, g["end"] - START) for g in found]


def test_a_gap_is_logged_and_shrinks_as_its_reports_come(history):
    first, *late, last = Feed(spec()).entries("... " * 6)
    lines = []
    for entry in history.store([first, last]).fresh:
        Log(True, lines.append).verdict(entry)
    (told,) = [line for line in map(json.loads, lines) if line["event"] == "gap"]
    assert told["text"] == "west: 4 reports have not come (#2 to #5)"
    assert gaps(history) == [(2, 5, 10, 50)]
    history.store([late[1]])
    assert gaps(history) == [(2, 2, 10, 20), (4, 5, 30, 50)]
    history.store(late)
    assert (gaps(history), status(history).state.skipped) == ([], 4)


def test_a_new_run_is_no_gap(history):
    first, second = Feed(spec()).entries("... ...")
    history.store([first, replace(second, verdict=replace(second.verdict, run=2, interval=900))])
    assert gaps(history) == []


def test_open_gaps_are_bounded(history):
    history.store(Feed(spec()).entries("... " * (4 * MOST_GAPS + 1))[::2])
    assert (len(gaps(history)), status(history).state.skipped) == (MOST_GAPS, 2 * MOST_GAPS)


@pytest.mark.parametrize("calm", [0, 5])
@pytest.mark.parametrize("letters", [".d.", "..."])
def test_loss_that_the_totals_counted_is_not_counted_again(history, letters, calm):
    feed = Feed(spec())
    first, *late = feed.entries("... .d. .d. " + "... " * 8)
    after = amended(feed.entry(letters), 1, counts_only=True, sent=110_000, missing=600)
    history.store([first, after, *feed.entries("... " * calm)])
    history.store(late)
    (incident,) = HistoryReader(history.database).incidents()
    assert (incident.missing, incident.start) == (600, START + 10)
    assert status(history).state.totals[1] == ((12 + calm) * 10_000, 600, 0)


def test_what_counts_could_not_show_is_still_added(history):
    first, late, after = Feed(spec()).entries("... .m. .d.")
    late = amended(late, 1, kind=Kind.MIXED, missing=350, unexpected=50)
    history.store([first, amended(after, 1, counts_only=True), late])
    (incident,) = HistoryReader(history.database).incidents()
    assert (incident.missing, incident.unexpected) == (350, 50)
