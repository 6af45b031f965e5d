"""One cause is one incident, on however many paths and in whatever form it shows."""

import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from controller.history.documents import incident_document
from controller.history.reader import HistoryReader
from controller.history.store import History
from pqm.findings.finding import black_hole, outage, size_limit
from pqm.protocol.verdict import Kind
from tests.support.histories import START, Feed, amended, spec, stretched, troubled


class Network:
    """Paths that are named after their points."""

    def __init__(self, history, names):
        self.history, self.reader = history, HistoryReader(history.database)
        self.feeds = {name: Feed(spec(name, name)) for name in names}
        history.register([feed.path for feed in self.feeds.values()], START)

    def __getitem__(self, name):
        return self.feeds[name]

    def store(self, *entries):
        return [(c.event, c.incident.id) for c in self.history.store(entries).changes]

    def tell(self, **stories):
        return self.store(*(e for n, story in stories.items() for e in self[n].entries(story)))

    def silence(self, *names):
        changes = self.history.notice_silence(dict.fromkeys(names, 0), START + 999)
        return [(change.event, change.incident.id) for change in changes]

    def only(self):
        (incident,) = self.reader.incidents()
        return incident


@pytest.fixture
def network(tmp_path):
    history = History(str(tmp_path / "history.db"))
    yield lambda names: Network(history, names.split())
    history.close()


def test_a_link_on_many_paths_is_one_incident_until_all_are_clear(network):
    net = network("axe bxe exa")
    assert net.tell(axe=".d .d", bxe=".d .d", exa=".. ..") == [("opened", 1)]
    told = incident_document(net.only())
    assert (told["path"], told["paths"], told["node"]) == ("axe", ["axe", "bxe"], None)
    assert (told["intervals"], told["kinds"], told["missing"]) == (2, {"drop": 2}, 1200)
    assert net.reader.incident(1).flows[0].missing == 1200
    assert [net.reader.count_incidents(path=name) for name in net.feeds] == [1, 1, 0]
    assert net.tell(axe=".. .. ..", bxe=".. ..") == []
    assert [len(net.reader.path(name, START).incidents) for name in net.feeds] == [0, 1, 0]
    assert net.tell(bxe="..") == [("closed", 1)]


def test_a_path_that_leaves_the_configuration_no_longer_holds_it_open(network):
    net = network("axe bxe")
    net.tell(axe=".d", bxe=".d")
    assert net.history.register([net["bxe"].path], START + 15) == []
    assert net.tell(bxe=".. .. ..") == [("closed", 1)]


def test_spooled_reports_join_what_other_paths_saw_end_but_cannot_hide_in_it(network):
    net = network("axe bxe")
    net.tell(axe=".d .d .. .. ..")
    assert net.tell(bxe=".d .d") == []
    assert (net.only().missing, net.only().end) == (1200, START + 20)
    assert net.tell(bxe=".d") == [("opened", 2)]


def test_a_late_verdict_joins_the_incident_of_another_path(network):
    net = network("axe bxe")
    late, newer = net["bxe"].entries(".d ..")
    net.tell(axe=".d")
    assert net.store(newer, late) == []
    assert net.only().paths == ["axe", "bxe"]
    assert net.tell(axe=".. .. ..") == [("closed", 1)]


def test_controllers_with_different_paths_open_each_cause_once(connect):
    names = [f"{site}{way}" for site in "abcdef" for way in ("xyz", "zyx")]
    net = Network(connect(), names)
    histories = [connect(webhooks=True) for _ in range(3)]

    def store(number, letters):
        mine = random.Random(number).sample(names[number::3], 4)
        return histories[number].store([net[name].entry(letters) for name in mine]).changes

    with ThreadPoolExecutor(3) as pool:
        rounds = [list(pool.map(store, range(3), [word] * 3)) for word in [".dd"] * 3 + ["..."] * 3]
    events = [change.event for each in rounds for changes in each for change in changes]
    assert events == ["opened"] * 4 + ["closed"] * 4
    assert net.history.notices.pending() == 8
    assert {(len(i.paths), i.intervals, i.missing) for i in net.reader.incidents()} == {
        (6, 3, 5400)
    }


def test_each_faulty_link_has_its_own_figures(network):
    net = network("abcd")
    net.store(amended(net["abcd"].entry("d.d"), 2, missing=1000))
    second, first = net.reader.incidents()
    assert (first.link, first.missing, first.suspects) == (("a", "b"), 300, (("c", "d"),))
    assert (second.link, second.missing, second.suspects) == (("c", "d"), 1000, ())


def test_a_stretch_joins_the_incident_of_a_link_in_it_and_clears_it(network):
    net = network("abcd")
    net.tell(abcd=".d.")
    assert net.store(stretched(net["abcd"].entry("??."), "ac", "d")) == []
    assert (net.only().link, net.only().missing) == (("b", "c"), 600)
    calm = [stretched(net["abcd"].entry("??."), "ac", ".") for _ in range(3)]
    assert net.store(*calm) == [("closed", 1)]


def test_a_stretch_is_clear_once_all_its_links_are(network):
    net = network("abcd")
    net.store(stretched(net["abcd"].entry("??."), "ac", "d"))
    assert net.only().sentence == "a → c dropped 300 of 10,000 packets (3%) around b"
    assert net.tell(abcd=".?? .?? .?? ... ...") == []
    assert net.tell(abcd="...") == [("closed", 1)]


def test_a_link_narrows_a_stretch_also_from_another_path(network):
    net = network("abc xbc ayc")
    net.store(*(stretched(net[name].entry("??"), "ac", "d") for name in ("abc", "ayc")))
    assert net.tell(xbc=".d") == [("updated", 1)]
    assert net.tell(abc="d.") == [("opened", 3)]
    assert ["".join(i.span) for i in net.reader.incidents()] == ["ab", "ayc", "bc"]


def test_a_silent_link_in_a_faulty_stretch_is_one_interval(network):
    net = network("abc")
    net.store(stretched(net["abc"].entry("s?"), "ac", "d"))
    assert (net.only().intervals, net.only().kind, net.only().missing) == (1, "drop", 300)


@pytest.mark.parametrize(("story", "kind"), [("s s d", "drop"), ("f f d", "forged")])
def test_only_silence_gives_way_to_a_rarer_kind(network, story, kind):
    net = network("ab")
    net.tell(ab=story)
    assert net.only().kind == kind


def test_an_outage_is_a_drop_with_its_own_times(network):
    net = network("abc xbc")
    assert net.tell(abc=".s .s .s", xbc=".s .s .s") == [("opened", 1)]
    found = (outage(START + 4, START + 27, 300),)
    after = [amended(net[n].entry(".d"), 1, findings=found, counts_only=True) for n in net.feeds]
    assert net.store(*after) == [("updated", 1)]
    net.tell(abc=".. .. ..", xbc=".. .. ..")
    incident = net.only()
    assert (incident.kind, incident.start, incident.end) == ("drop", START + 4, START + 27)
    assert incident.sentence == (
        "b → c dropped 600 of 20,000 packets (3%): nothing passed for 23.0 s, which lost "
        "600 packets (an outage); only counts were compared"
    )
    assert [each["packets"] for each in incident_document(incident)["findings"]] == [600]


def test_an_outage_by_a_wrong_clock_stands_where_its_verdict_does(network):
    net = network("ab")
    entry = amended(net["ab"].entry("s"), 0, kind=Kind.DROP, findings=(outage(92.0, 95.0, 7),))
    net.store(replace(entry, verdict=replace(entry.verdict, ended=100.0)))
    assert (net.only().start, net.only().last_fault) == (START + 2, START + 5)
    assert net.only().sentence.startswith("a → b: nothing passed for 3.0 s")


def test_a_black_hole_is_named_with_its_latest_count(network):
    net = network("ab")
    for packets in 40, 90:
        found = black_hole("TCP to port 5432", packets), size_limit(1400, 1500, 9)
        net.store(amended(net["ab"].entry("d"), 0, findings=found))
    assert "port 5432 lost all 90 packets (a black hole); all 9 packets of 1,500 bytes" in (
        net.only().sentence
    )


def test_a_black_holes_tries_before_it_was_found_count_as_dropped(network):
    net = network("ab")
    for packets in 20, 25:
        found = (black_hole("TCP to port 5432", packets),)
        net.store(amended(net["ab"].entry("d"), 0, missing=5, findings=found))
        assert net.only().missing == packets


def test_a_faulty_links_untrusted_ends_are_its_suspects(network):
    net = network("abc")
    net.tell(abc="d.")
    assert net.only().suspect_nodes == ("b",)


def test_an_agent_in_trouble_is_an_incident_until_its_point_is_ok(network):
    net = network("abc")
    net.tell(abc=".. ?? ??")
    assert net.store(troubled(net["abc"].entry("??"), "b", "b has a new address")) == [
        ("opened", 1)
    ]
    told = incident_document(net.only())
    assert (told["kind"], told["node"], told["link"]) == ("agent-silent", "b", None)
    assert (told["reason"], told["start"]) == ("b has a new address", START + 10)
    assert net.tell(abc="??") == []
    assert net.tell(abc="..") == [("closed", 1)]
    assert net.only().end == START + 50


@pytest.mark.parametrize("order", ["tls", "tsl", "stl", "slt", "lts", "lst"])
def test_a_stopped_agent_is_one_incident_whatever_shows_first(network, order):
    net = network("axc bx cx xa xb")
    net.tell(**{name: "." * (len(name) - 1) for name in net.feeds})
    signs = {
        "t": lambda: net.store(troubled(net["axc"].entry("??"), "x")),
        "l": lambda: net.tell(bx="s", cx="s"),
        "s": lambda: net.silence("xa", "xb"),
    }
    for sign in order:
        signs[sign]()
    (incident,) = net.reader.incidents(open=True)
    assert (incident.kind, incident.node, incident.link) == ("agent-silent", "x", None)
    assert sorted(incident.paths) == sorted(net.feeds)
    assert net.reader.count_incidents() == (2 if order[0] == "l" else 1)
    assert net.reader.count_incidents(path="cx", open=True) == 1
    assert net.tell(axc="..", bx=".", xa="?", xb="?") == []
    assert net.tell(cx=".") == [("closed", 1)]


def test_loss_into_a_silent_node_is_not_put_down_to_its_agent(network):
    net = network("axc bx")
    net.store(troubled(net["axc"].entry("??"), "x"))
    assert net.tell(bx="d") == [("opened", 2)]


def test_a_node_that_a_cut_link_silenced_is_that_links_incident(network):
    net = network("ab ba")
    net.tell(ab=". s", ba=".")
    net.silence("ba")
    assert (net.only().kind, net.only().node) == ("source-silent", "b")
    assert net.tell(ba=".", ab="d . . .") == [("updated", 1), ("closed", 1)]
    assert (net.only().kind, net.only().link, net.only().node) == ("drop", ("a", "b"), None)


def any_entry(feed, dice):
    points = feed.path.points
    entry = feed.entry("".join(dice.choices(".?ds", (8, 3, 1, 1), k=len(points) - 1)))
    if len(points) > 2 and dice.random() < 0.2:
        first = dice.randrange(len(points) - 2)
        entry = stretched(entry, (points[first], dice.choice(points[first + 2 :])), "d")
    return troubled(entry, dice.choice(points)) if dice.random() < 0.1 else entry


@pytest.mark.parametrize("seed", [0, 10, 23, 25])
def test_whatever_comes_no_fault_lacks_an_incident_and_all_close_in_the_end(network, seed):
    net, dice, held = network("abcd xbc ac cba bcd ayc"), random.Random(seed), []
    for _ in range(100):
        name = dice.choice(list(net.feeds))
        entry = any_entry(net[name], dice)
        if dice.random() < 0.1:
            held.append(entry)
            continue
        for feed in net.feeds.values():
            feed.now = entry.received
        net.store(entry)
        if entry.verdict.blamed:
            assert net.reader.path(name, START).incidents
        if dice.random() < 0.1:
            net.history.notice_silence({name: 0}, entry.received + 99)
        places = [incident.span for incident in net.reader.incidents(open=True)]
        assert len(places) == len(set(places))
    net.tell(**{name: f"{'.' * (len(name) - 1)} " * 31 for name in net.feeds})
    net.store(*(replace(entry, received=START + 9999) for entry in held))
    for incident in net.reader.incidents():
        assert incident.start <= incident.end
        assert set(incident.span) <= set(incident.points)
        assert incident.place.label in incident_document(incident)["summary"]
