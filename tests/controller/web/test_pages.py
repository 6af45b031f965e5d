"""What the pages say in each state, and the geometry of their charts."""

import html
import re
import time
from dataclasses import replace

import pytest

from controller.history.reader import HistoryReader
from controller.web import timeline
from controller.web.charts import Plots
from controller.web.pages import WINDOWS
from controller.web.wording import KINDS, POINT_STATES, duration, endpoint, size
from pqm.findings.finding import black_hole
from tests.support.dashboard import Site, eventful
from tests.support.histories import START, Feed, amended, spec


def words(response):
    assert response.status_code == 200
    return " ".join(re.sub(r"<[^>]*>", "", response.text.partition("<main")[2]).split())


@pytest.mark.parametrize(
    ("stories", "age", "headline"),
    [
        ({}, 0, "No paths are configured"),
        ({"x": ""}, 0, "Waiting for the first report"),
        ({"x": "...", "y": "..."}, 0, "All 2 paths are OK"),
        ({"x": "...", "y": ""}, 0, "No fault found, but 1 path cannot be judged"),
        ({"x": "...", "y": "..?"}, 0, "No fault found, but 1 path cannot be judged"),
        ({"x": "..."}, 9000, "1 path stopped reporting"),
        ({"x": ".d. ..."}, 0, "1 incident is still open"),
        ({"x": ".d. .??"}, 0, "not measured for"),
        ({"x": ".d. ... ..."}, 0, "OK again for 2 of the 3 intervals"),
        ({"x": ".dd", "y": "d.."}, 0, "3 links are faulty"),
    ],
)
def test_the_overview_claims_no_more_than_is_known(site, stories, age, headline):
    site.add(stories, age=age)
    assert headline in words(site.get("/"))


def test_a_link_on_many_paths_is_one_alarm(site):
    site.add({f"path{number:03}": ".d." if number % 2 else "..." for number in range(130)})
    text = words(site.get("/"))
    assert "1 link is faulty" in text and "and 64 more paths" in text and "1–50 of 130" in text
    assert text.count("Who is hurt") == 1
    assert "101–130 of 130" in words(site.get("/", page=9))
    assert "No path matches" in words(site.get("/", q="nowhere"))


@pytest.mark.parametrize("window", WINDOWS)
def test_every_path_is_drawn_in_every_window(network, window):
    for name, said in {
        "west": "fra → muc dropped 600",
        "gone": "reports from a have stopped",
        "unsure": "Restarted",
        "new": "no report has come from a yet",
        "calm": "a → b dropped 300",
    }.items():
        assert said in words(network.get("/path", name=name, window=window))


def test_each_kind_of_incident_has_its_page(site):
    stories = {"1": ".d.", "2": ".m.", "3": ".i.", "4": ".s?", "5": ".f?", "6": ".d. .d. .m."}
    for name, story in stories.items():  # each through routers of its own
        site.add({name: story}, points=[f"{node}{name}" for node in "abcd"], flows=[])
    expected = [
        "No flow could be named",
        "counts once as missing and once as unexpected",
        "injected 300 packets",
        "The report stops at b",
        "failed authentication",
        "drop in 2, modify in 1",
    ]
    site.history.register([spec("1", "xy")], time.time())  # they outlive their configuration
    for number, said in enumerate(expected, 1):
        assert said in words(site.get(f"/incidents/{number}"))
    assert "no longer configured" in words(site.get("/path", name="2"))


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("busy") / "history.db") as site:
        eventful(site)
        yield site


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("/", ["2 links are faulty", "and 1 more path", "2 reports missing", "perhaps NAT"]),
        ("/path?name=around", ["3% dropped now on ams → fra", "ams → fra stretch"]),
        (
            "/path?name=around",
            ["The agent on dus gives no usable reports", "dus has a new address"],
        ),
        ("/path?name=one", ["nothing passed for 18.0 s", "Only counts were compared"]),
        ("/path?name=slight", ["Slight loss on a → b", "50 of 100,000 packets (0.05%)", ":443"]),
        ("/path?name=gappy", ["2 reports have not come (#2 to #3)", "perhaps NAT"]),
        ("/incidents/1", ["Findings", "From ", "sums over all 2", "only counts were compared"]),
        ("/incidents/2", ["This is a stretch: dus could not be judged"]),
        ("/incidents/3", ["Agent-silent", "no usable reports: dus has a new address"]),
    ],
)
def test_stretches_findings_nodes_gaps_and_slight_loss_are_shown(busy, url, said):
    text = words(busy.get(url))
    assert [each for each in said if each not in text] == []


def test_the_api_gives_a_paths_stretches_and_notice(busy):
    paths = {path["name"]: path for path in busy.get("/api/v1/paths").json()}
    assert [(link["from"], link["to"]) for link in paths["around"]["links"]][-1] == ("ams", "fra")
    assert (paths["gappy"]["notice"], paths["slight"]["notice"]) == (
        "no traffic, perhaps NAT",
        None,
    )
    assert (paths["slight"]["status"], paths["slight"]["incidents"]) == ("ok", [])


def test_a_finding_on_an_ok_link_stays_on_the_page(site):
    site.add({"x": ""})
    feed, found = site.feeds["x"], (black_hole("TCP to port 22", 9),)
    site.history.store(
        [amended(feed.entry("..."), 0, missing=9, findings=found), feed.entry("...")]
    )
    assert "TCP to port 22 lost all 9 packets" in words(site.get("/path", name="x"))


def test_a_gap_or_a_remark_keeps_the_overview_from_saying_that_all_is_well(site):
    site.add({"x": ""}, age=1800)
    first, second, third = site.feeds["x"].entries("... ... ...")
    site.history.store([first, replace(third, verdict=replace(third.verdict, remark="idle"))])
    assert "but reports are missing on 1 path" in words(site.get("/"))
    site.history.store([second])
    assert "but see the remark on 1 path" in words(site.get("/"))


def test_packets_that_were_only_late_are_no_slight_loss(site):
    site.add({"x": ""})
    late = [{"missing": 4}, {"unexpected": 4}] * 5
    site.history.store([amended(site.feeds["x"].entry("..."), 0, **each) for each in late])
    assert "Slight loss" not in words(site.get("/path", name="x"))


def explained(response):
    """Pairs of a tooltip and the text that it covers."""
    found = re.findall(r'title="([^"]*)">(.*?)</(?:span|li)>', response.text, re.DOTALL)
    return {(html.unescape(tip), re.sub(r"<[^>]*>", "", text)) for tip, text in found}


@pytest.mark.parametrize(
    ("story", "kind"),
    [(".d.", "drop"), (".i.", "inject"), (".m.", "modify"), (".s?", "silent"), (".f?", "forged")],
)
def test_a_kind_is_shown_as_its_json_value_and_explained(site, story, kind):
    site.add({"x": story})
    assert site.get("/api/v1/incidents/1").json()["kind"] == kind
    for url in "/", "/path?name=x", "/incidents/1":
        assert (KINDS[kind].meaning, kind.capitalize()) in explained(site.get(url))


def test_a_points_state_is_shown_as_its_json_value_and_explained(network):
    page = network.get("/path", name="unsure")
    assert (POINT_STATES["restarted"].meaning, "Restarted") in explained(page)
    assert POINT_STATES["restarted"].meaning in words(page)  # a phone shows no tooltips


@pytest.mark.parametrize(
    ("url", "status"),
    [
        ("/path", 400),
        ("/path?name=nowhere", 404),
        ("/path?name=west&window=1y", 400),
        ("/path?name=west&link=3", 400),
        ("/?page=x", 400),
        ("/incidents/77", 404),
        ("/static/nothing.js", 404),
    ],
)
def test_a_bad_address_gets_a_page(network, url, status):
    response = network.get(url)
    assert (response.status_code, "Go to the overview" in response.text) == (status, True)


@pytest.fixture
def fed(site):
    """A reader of one path with 10-second intervals, and a feed for it."""
    site.history.register([spec()], START)
    return HistoryReader(site.history.database), Feed(spec())


@pytest.mark.parametrize("span", [600, 3600, 86400, 30 * 86400])
def test_one_faulty_interval_shows_at_any_scale(site, fed, span):
    reader, feed = fed
    site.history.store(feed.entries("... " * 350 + ".d. " + "... " * 20))
    state = reader.path("west", feed.now).state
    stretch = timeline.between(reader, state, state.points, feed.now - span, feed.now)
    plots = Plots(stretch, stretch.worst_link())
    assert plots.ends == ("b", "c") and len(stretch.columns) <= timeline.COLUMNS + 1
    assert [slot.shade for slot in plots.heat(0)].count("faulty") == 0
    (slot,) = [slot for slot in plots.heat(1) if slot.shade == "faulty"]
    assert slot.x <= 100 - 100 * 205 / span + 0.01 <= slot.x + slot.width + 0.02
    assert "3% differ, threshold 0.2%" in slot.tip


def test_the_loss_line_crosses_its_threshold_and_breaks_where_nothing_was_measured(site, fed):
    reader, feed = fed
    site.history.store(feed.entries("... .d. .?. ..."))
    state = reader.path("west", feed.now).state
    chart = Plots(timeline.between(reader, state, state.points, START, feed.now), 1).loss()
    assert chart.levels == [(0, "10%"), (pytest.approx(33.3, abs=0.1), "1%"), *chart.levels[2:]]
    lines = {line.role: line.path for line in chart.lines}
    # A third of the height is a decade: 3% lies 0.52 below 10%, and 0.2% lies 1.7 below.
    assert lines["main"] == "M0 100V100H25V17.4H50M75 100V100H100"
    assert lines["limit"] == "M0 56.6V56.6H25V56.6H50M75 56.6V56.6H100"


def test_wording():
    seconds = [-3, 0.7, 59.6, 61, 700, 3660, 90_000]
    assert " / ".join(map(duration, seconds)) == (
        "0 s / 1 s / 1 min / 1 min 1 s / 11 min / 1 h 1 min / 1 d 1 h"
    )
    assert list(map(size, [0, 999, 999_900, 2.5e12])) == ["0 B", "999 B", "1 MB", "2.5 TB"]
    assert [endpoint("::1", 443), endpoint("::1", 0)] == ["[::1]:443", "::1"]


def test_uneven_intervals_abut_and_a_missing_one_leaves_a_gap(site, fed):
    reader, feed = fed
    for extra in 0, 3, -2, 10:
        feed.now += extra
        site.history.store([feed.entry("...")])
    stretch = timeline.live(reader, reader.path("west", feed.now).state, feed.now + 5)
    spans = [(column.start - START, column.end - START) for column in stretch.columns]
    assert (spans, stretch.until) == ([(0, 10), (10, 23), (23, 31), (41, 51)], feed.now)
