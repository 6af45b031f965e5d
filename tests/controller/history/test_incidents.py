"""How verdicts become incidents. In a story each word is an interval and each letter a link."""

import random

import pytest

from controller.history.model import grouping
from controller.history.reader import HistoryReader
from controller.history.similar import SimilarIncidents
from controller.history.store import History
from pqm.formatting import percent
from tests.support.histories import START, Feed, flow, spec


@pytest.fixture
def history(tmp_path):
    history = History(str(tmp_path / "history.db"))
    history.register([spec()], START)
    yield history
    history.close()


def changes(history, story):
    """Each change as (interval, event, link), where the intervals count from 1."""
    return [
        (entry.verdict.interval, change.event, "".join(change.incident.link))
        for entry in Feed(spec()).entries(story)
        for change in history.store([entry]).changes
    ]


@pytest.mark.parametrize(
    ("story", "expected"),
    [
        ("... ... ... ...", []),
        ("??? ??? .?? ...", []),
        ("... .d. .d. ... ... ... ...", [(2, "opened", "bc"), (6, "closed", "bc")]),
        (".d. ... ... .d. ... ... ...", [(1, "opened", "bc")]),
        (".d. .?. .?. .?. .?. .?.", [(1, "opened", "bc")]),
        (".d. ... .?. ... .?. ...", [(1, "opened", "bc"), (6, "closed", "bc")]),
        (".d. ?.? ?.? ?.?", [(1, "opened", "bc"), (4, "closed", "bc")]),
        ("dd. dd. ddd", [(1, "opened", "ab"), (1, "opened", "bc"), (3, "opened", "cd")]),
        ("dd. .d.", [(1, "opened", "ab"), (1, "opened", "bc")]),
        (".d. dd. dd. dd. dd.", [(1, "opened", "bc"), (2, "opened", "ab")]),
        (".d. .m. .s? .f?", [(1, "opened", "bc")]),
    ],
)
def test_opening_and_closing(history, story, expected):
    assert changes(history, story) == expected


def test_a_fault_that_comes_and_goes_stops_flapping(history):
    found = changes(history, (".d. " + "... " * 7) * 20 + "... " * 3)
    assert [(at, event) for at, event, _ in found] == [
        (1, "opened"),
        (4, "closed"),
        (9, "opened"),
        (163, "closed"),
    ]


def test_a_fault_in_random_intervals_makes_few_incidents(history):
    dice = random.Random(1)
    story = " ".join(".d." if dice.random() < 0.3 else "..." for _ in range(1000))
    history.store(Feed(spec()).entries(story))
    assert 1 <= HistoryReader(history.database).count_incidents() <= 5


def test_relapses_are_forgotten_after_a_long_calm(history):
    story = ".d. ... ... .d. " + "... " * 31 + ".d. ... ... ..."
    assert [at for at, _, _ in changes(history, story)] == [1, 9, 36, 39]


def test_an_incident_sums_its_faulty_intervals(history):
    feed = Feed(spec())
    history.store([feed.entry("..."), feed.entry(".dd", [flow(22, 200), flow(443, 100)])])
    history.store([feed.entry("..."), feed.entry(".d.", [flow(443, 300)]), feed.entry(".m.", [])])
    history.store(feed.entries("... " * 4))
    case = HistoryReader(history.database).incident(1)
    incident = case.incident
    assert (incident.start, incident.end) == (START + 10, START + 50)
    assert (incident.sent, incident.missing, incident.unexpected) == (30_000, 900, 300)
    assert incident.kinds == (("drop", 2), ("modify", 1))
    assert incident.suspects == (("c", "d"),)
    assert incident.sentence == "b → c dropped 900 of 30,000 packets (3%)"
    assert [(f.dport, f.missing, f.sent) for f in case.flows] == [(443, 400, 2000), (22, 200, 1000)]
    assert incident.flows_complete


def test_an_incident_keeps_its_worst_flows_and_says_that_there_are_more(history):
    most = grouping.FLOWS_PER_INCIDENT
    history.store([Feed(spec()).entry(".d.", [flow(p, p) for p in range(most + 50, 0, -1)])])
    reader = HistoryReader(history.database)
    case = reader.incident(1)
    assert (len(case.flows), case.flows[-1].missing) == (most, 51)
    assert not case.incident.flows_complete
    assert not reader.verdicts("west")[0].links[1].flows_complete


@pytest.mark.parametrize(
    ("letters", "sentence"),
    [
        ("m..", "a → b modified 300 of 10,000 packets (3%)"),
        ("..i", "c → d injected 300 packets among 10,000 (3%)"),
        (".s?", "b → c was silent: it carried no report from c"),
        (".f?", "b → c delivered a forged report, which failed authentication"),
    ],
)
def test_sentences(history, letters, sentence):
    assert history.store([Feed(spec()).entry(letters)]).changes[0].incident.sentence == sentence


def test_percentages_never_round_to_none_or_all():
    shares = [0, 1e-9, 0.00012, 0.0246, 0.5, 0.99999, 1, 25]
    words = ["0%", "<0.001%", "0.012%", "2.5%", "50%", ">99.9%", "100%", "2,500%"]
    assert list(map(percent, shares)) == words


def test_a_silent_source_is_one_incident_until_it_reports(history):
    feed, listening = Feed(spec()), {"west": START}
    assert history.notice_silence(listening, START + 9999) == []  # it has never reported
    history.store([feed.entry("...")])
    assert history.notice_silence(listening, feed.now + 30) == []
    (change,) = history.notice_silence(listening, feed.now + 45)
    assert (change.incident.kind, change.incident.start) == ("source-silent", feed.now)
    history.register([spec()], feed.now + 50)
    assert history.notice_silence(listening, feed.now + 99) == []
    feed.now += 100
    (change,) = history.store([feed.entry("???")]).changes
    assert (change.event, change.incident.end) == ("closed", feed.now)


def test_a_source_is_not_blamed_for_the_time_that_no_one_listened(history):
    history.store([Feed(spec()).entry("...")])
    back = START + 5000
    assert history.notice_silence({}, back) == []
    assert history.notice_silence({"west": back}, back + 30) == []
    assert len(history.notice_silence({"west": back}, back + 45)) == 1


@pytest.mark.parametrize(
    ("specs", "why"), [([], "left the configuration"), ([spec(points="axd")], "were changed")]
)
def test_a_new_configuration_closes_the_incidents_of_links_that_are_gone(history, specs, why):
    history.store([Feed(spec()).entry(".d.")])
    assert history.register([spec(interval=5.0)], START + 15) == []
    (change,) = history.register(specs, START + 20)
    assert (change.event, why in change.incident.ending) == ("closed", True)
    reader = HistoryReader(history.database)
    assert [status.status for status in reader.paths(START + 20)] == ["waiting"] * len(specs)
    assert len(reader.verdicts("west")) == 1
    assert history.notice_silence({"west": 0}, START + 9999) == []


def test_similar_incidents_follow_the_database(connect):
    writer, precedents = connect(), SimilarIncidents(connect().database)
    writer.register([spec()], START)
    feed, calm = Feed(spec()), " ..." * 3
    web = [flow(443, 50, host=host) for host in range(5)]
    voice = [flow(5060, 1, sent=90_000, size=80, proto=17, host=host) for host in range(5)]
    writer.store(feed.entries("d.." + calm, web) + feed.entries(".d." + calm, voice))
    writer.store(feed.entries("..d", web[1:]))
    case = HistoryReader(writer.database).incident(3)
    assert [(past.id, likeness > 0.9) for past, likeness in precedents.like(case)] == [(1, True)]
    writer.prune(START + 30)
    assert precedents.like(case) == []
