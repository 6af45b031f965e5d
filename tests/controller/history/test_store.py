"""Exactly once, on both databases."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import sqlalchemy as sa
from msgspec import structs

from controller.history.db.database import DatabaseUnavailable
from controller.history.model.rollups import HOUR, MINUTE
from controller.history.model.values import Entry, Event
from controller.history.reader import HistoryReader
from tests.support.histories import START, Feed, spec, verdict

STORY = "... .d. .d. ... ... ... m.. ... ... ..."


@pytest.fixture
def history(connect):
    history = connect(webhooks=True)
    history.register([spec()], START)
    return history


def drain(queue, now=START + 9999):
    bodies = []
    while notices := queue.claim(now):
        for notice in notices:
            bodies.append(json.loads(notice.body))
            queue.done(notice.id)
    return bodies


def test_a_verdict_comes_back_as_it_was_stored(history):
    made = verdict(spec(), ".d?", 2**53 - 1, START + 10, run=2**63 - 1)
    history.store([Entry(made, START + 11, (0.5, 0.25, None, 1.0))])
    (sample,) = HistoryReader(history.database).verdicts("west")
    assert (sample.run, sample.interval, sample.time) == (made.run, made.interval, made.ended)
    assert (sample.status, sample.reason) == (made.status, made.reason)
    for kept, link in zip(sample.links, made.links, strict=True):
        plain = link.__struct_fields__
        assert [getattr(kept, name) for name in plain] == [getattr(link, name) for name in plain]
    assert sample.links[1].flows[0].key == ("192.0.2.1", 50_000, "10.1.0.9", 443, 6)
    assert [point.like_past for point in sample.points] == [0.5, 0.25, None, 1.0]


def test_repeats_are_known_and_change_nothing(history):
    first, second, third = Feed(spec()).entries(".d. .d. .d.")
    assert history.store([first, first, third]).fresh == (first, third)
    other_run = "west", 2, 1
    keys = [first.key, second.key, third.key, other_run, ("elsewhere", 1, 1)]
    assert history.known(keys) == {first.key, third.key}
    assert history.store([third, first]).fresh == ()
    assert HistoryReader(history.database).incident(1).incident.missing == 600


def test_a_late_verdict_gets_its_incident_but_is_not_the_present(history):
    old, new = Feed(spec()).entries(".d. ...")
    history.store([new])
    stored = history.store([replace(old, received=START + 30)])
    reader = HistoryReader(history.database)
    assert [change.event for change in stored.changes] == ["opened", "closed"]
    assert [sample.interval for sample in reader.verdicts("west")] == [2, 1]
    assert reader.path("west", START + 30).status == "ok"


@pytest.mark.parametrize("late", [slice(0, 3), slice(2, 7), slice(9, 12)])
@pytest.mark.parametrize("clean", [0, 3])
def test_verdicts_that_were_overtaken_join_their_incident(history, late, clean):
    entries = Feed(spec()).entries(".d. " * 13 + "... " * clean)
    overtaken = entries[late]
    changes = history.store([entry for entry in entries if entry not in overtaken]).changes
    changes += history.store([replace(entry, received=START + 999) for entry in overtaken]).changes
    assert [change.event for change in changes] == ["opened", "closed"][: 1 + bool(clean)]
    reader = HistoryReader(history.database)
    (incident,) = reader.incidents()
    assert (incident.intervals, incident.missing) == (13, 13 * 300)
    assert (incident.start, incident.last_fault) == (START, START + 130)
    assert reader.path("west", START).state.totals[1][1] == 13 * 300


def test_a_source_that_lost_its_count_is_followed(history):
    history.store([Entry(verdict(spec(), "...", 900, START + 10**8), START)])
    assert history.store([Entry(verdict(spec(), "d..", 1, START + 10, run=2), START + 10)]).changes
    history.prune(START + 5)
    assert history.known([("west", 2, 2)]) == set()


def test_spooled_reports_keep_their_time_and_wrong_clocks_do_not(history):
    # By the source's clock, and when each came: a wrong clock, a spool, a step on, a step back.
    times = [(5.0, 0), (START + 10, 500), (START + 20, 500), (START + 9e6, 510), (START, 520)]
    for interval, (ended, received) in enumerate(times):
        history.store([Entry(verdict(spec(), "...", interval, ended), START + received)])
    placed = [sample.time - START for sample in HistoryReader(history.database).verdicts("west")]
    assert placed == [520, 510, 20, 10, 0]


def test_another_controller_carries_on_in_the_middle_of_an_incident(history, connect):
    entries, other = Feed(spec()).entries(STORY), connect(webhooks=True)
    history.store(entries[:4])
    other.register([spec()], START + 45)
    other.store(entries[2:])
    bodies = drain(history.notices)
    assert sorted(body["id"] for body in bodies) == ["1-closed", "1-opened", "2-closed", "2-opened"]
    assert HistoryReader(other.database).incident(1).incident.missing == 600


def test_controllers_that_store_the_same_reports_at_once_double_nothing(connect):
    specs = [spec(f"path{number}", [f"{node}{number}" for node in "abcd"]) for number in range(5)]
    rounds = list(zip(*(Feed(each).entries(STORY) for each in specs), strict=True))

    def work(number):
        history = connect(webhooks=True)  # they migrate at once, too
        history.register(specs, START)
        return sum(len(history.store(batch[:: (-1) ** number]).fresh) for batch in rounds)

    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(work, range(3))) == 50
        told = pool.map(lambda _: drain(connect().notices), range(3))
        ids = [body["id"] for bodies in told for body in bodies]
    assert len(ids) == len(set(ids)) == 20
    incidents = HistoryReader(connect().database).incidents()
    assert sorted(incident.missing for incident in incidents) == [300] * 5 + [600] * 5


def test_a_failure_at_the_last_step_leaves_nothing_behind(history):
    entries, reader = Feed(spec()).entries(STORY), HistoryReader(history.database)
    with history.database.writing() as connection:
        connection.execute(sa.text("ALTER TABLE outbox RENAME TO away"))
    with pytest.raises(DatabaseUnavailable, match="outbox"):
        history.store(entries)
    assert (reader.verdicts("west"), reader.incidents()) == ([], [])
    assert reader.path("west", START).status == "waiting"
    with history.database.writing() as connection:
        connection.execute(sa.text("ALTER TABLE away RENAME TO outbox"))
    assert len(history.store(entries).changes) == 4


def test_the_webhooks_leases_retries_and_keeps_each_incidents_order(history):
    history.store(Feed(spec()).entries(".d. ... ... ..."))
    queue, now = history.notices, START + 40
    (opening,) = queue.claim(now, lease=30)
    assert json.loads(opening.body)["incident"]["link"] == ["b", "c"]
    assert queue.claim(now + 29) == []
    assert queue.claim(now + 31) == [replace(opening, attempts=2)]  # its claimant died
    queue.retry(opening.id, now + 500)
    assert (queue.claim(now + 499), queue.pending()) == ([], 2)
    assert [body["event"] for body in drain(queue, now + 500)] == ["opened", "closed"]


def test_the_webhooks_is_bounded_and_is_empty_without_a_webhook(history, monkeypatch):
    monkeypatch.setattr("controller.history.notice_queue.LIMIT", 3)
    feed = Feed(spec())
    history.store(feed.entries(STORY))
    assert history.notices.pending() == 3
    drain(history.notices)
    history.notices.destinations = ()
    assert history.store(feed.entries("..d")).changes
    assert history.notices.pending() == 0


def test_events_are_found_under_both_paths_of_a_reroute(history):
    history.register([spec(), spec("east")], START)
    shift, reroute = (
        Event("shift", "west", "new mix", "b"),
        Event("reroute", "west", "", "", "east"),
    )
    history.note([shift, reroute], START)
    reader = HistoryReader(history.database)
    assert reader.events(path="west") == reader.events() == [(START, reroute), (START, shift)]
    assert reader.events(path="east") == [(START, reroute)]


def test_summaries_keep_every_count_and_the_worst_interval(history):
    entries = Feed(spec()).entries("... " * 200 + ".d. .?. " + "... " * 200)
    history.store(entries[:201])
    history.store(entries[201:])
    for period in MINUTE, HOUR:
        found = HistoryReader(history.database).summaries("west", period, START, START + 9999)
        links = [summary.links[1] for summary in found]
        counts = [sum(getattr(link, n) for link in links) for n in ("ok", "faulty", "inconclusive")]
        assert counts == [400, 1, 1]
        assert max(link.differing for link in links) == 0.03
        assert min(link.same_bytes for link in links) == 0.94


def test_retention_deletes_the_old_and_still_knows_its_replays(history):
    entries = Feed(spec()).entries(".d. " + "... " * 600 + "..d " * 20)
    history.store(entries)
    history.note([Event("shift", "west", "old")], START)
    cut, reader = START + 6100, HistoryReader(history.database)
    assert history.prune(cut) > 609
    assert history.prune(cut) == 0
    assert [sample.interval for sample in reader.verdicts("west")] == list(range(621, 609, -1))
    assert [summary.start for summary in reader.summaries("west", MINUTE, 0, cut + 60)] == [
        cut + 20
    ]
    assert [incident.id for incident in reader.incidents()] == [2]  # old, but open
    assert reader.events() == []
    assert history.store(entries).fresh == ()


def test_a_liars_figures_cannot_spoil_a_batch(history):
    made = verdict(spec(), ".m.", 0, START)
    absurd = structs.replace(made.links[1], sent=2**64, missing=2**70, unexpected=2**70)
    made = replace(made, links=(made.links[0], absurd, made.links[2]))
    assert (
        len(history.store([Entry(replace(made, interval=n), START) for n in range(3)]).fresh) == 3
    )
    assert HistoryReader(history.database).incident(1).incident.missing == 2**53


def test_a_source_that_lost_its_count_after_pruning_is_followed(history):
    deleted = Entry(verdict(spec(), "...", 900, START), START)
    history.store([deleted])
    history.prune(START + 5)
    for interval, ended in (1, START + 10), (2, START - 99):  # its clock steps back
        entry = Entry(verdict(spec(), "...", interval, ended, run=2), START + 10 * interval)
        assert history.known([entry.key]) == set()
        assert history.store([deleted, entry]).fresh == (entry,)
    assert history.store([deleted]).fresh == ()
