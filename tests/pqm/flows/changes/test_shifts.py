import itertools

import numpy as np
import pytest

from pqm.flows.changes import reroutes
from pqm.flows.changes.shifts import ShiftWatch
from tests.support.moves import Flows, churn
from tests.support.traffic import Watchers, observe

UPPER, LOWER = ("a", "b", "d"), ("a", "c", "d")
IDLE, OLD, NEW = Flows.of([]), Flows.of(range(100)), Flows.of(range(100, 200))


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    with Watchers.database(tmp_path_factory.mktemp("shifts") / "history.db") as database:
        yield database


@pytest.fixture(params=[(), ("upper",), ("lower",)], ids=["signed", "old upper", "old lower"])
def events_of(request, database):
    def events_of(*paths, lag=0.0, kinds=("shift", "reroute")):
        """Each path is a list of its intervals' traffic. Gives (interval, event) pairs."""
        watchers = Watchers(database, unsigned=request.param)
        return [
            (interval, event)
            for interval, row in enumerate(zip(*paths, strict=True))
            for name, points, late, flows in zip(
                ("upper", "lower"), (UPPER, LOWER), (0, lag), row, strict=False
            )
            for event in watchers.report([(name, points, 1000 + 10 * interval + late, flows)])
            if event.kind in kinds
        ]

    return events_of


@pytest.fixture
def reroutes_of(events_of):
    return lambda *paths, lag=0.0: events_of(*paths, lag=lag, kinds=["reroute"])


def test_likeness_to_the_past_needs_a_past_and_a_mix():
    watch = ShiftWatch()
    assert observe(watch, "p", UPPER, 10, OLD).like_past == (None, None, None)
    seen = watch.observe("p", UPPER, 20, [OLD.mix, None, Flows.of(range(50)).mix], [5000, 0, 2500])
    assert seen.like_past == (1, None, pytest.approx(0.5, abs=0.05))
    assert observe(watch, "p", UPPER, 9000, OLD).like_past == (None, None, None)
    watch.forget("p")
    assert observe(watch, "p", UPPER, 9010, OLD).like_past == (None, None, None)


def test_a_sharp_shift_and_the_shift_back_are_one_event_each(events_of):
    (at, event), (back, _) = events_of([OLD] * 8 + [NEW] * 8 + [OLD] * 8)
    assert (at, back, event.kind, event.path, event.point) == (8, 16, "shift", "upper", "a")
    assert event.text == (
        "The traffic mix shifted at a and beyond: its flows are 0% like those of the recent past, "
        "against 100% usually."
    )


def test_half_the_flows_changing_inside_an_interval_is_one_event(events_of):
    during = Flows.of(range(150), [25] * 50 + [50] * 50 + [25] * 50)
    assert len(events_of([OLD] * 8 + [during] + [Flows.of(range(50, 150))] * 8)) == 1


def test_a_shift_shows_through_ordinary_churn(events_of):
    traffic = [*churn(300, 0.1, 20, seed=1), *churn(300, 0.1, 10, seed=2)]
    assert [at for at, _ in events_of(traffic)] == [20]


def test_traffic_that_stops_says_so(events_of):
    assert [event.text for _, event in events_of([OLD] * 8 + [IDLE] * 20)] == [
        "The traffic stopped at a and beyond."
    ]


@pytest.mark.parametrize("flows", [1, 4, 12, 40, 300])
@pytest.mark.parametrize("turnover", [0.03, 0.2, 1])
def test_natural_churn_gives_no_event(database, flows, turnover):
    watchers, paths = Watchers(database), [churn(flows, turnover, 100, seed) for seed in (1, 2)]
    reports = (
        (name, points, 10 * interval, each)
        for interval, row in enumerate(zip(*paths, strict=True))
        for name, points, each in zip(("upper", "lower"), (UPPER, LOWER), row, strict=True)
    )
    while batch := list(itertools.islice(reports, 20)):
        assert not watchers.report(batch)


def test_idle_quiet_and_growing_paths_give_no_event(events_of):
    rng = np.random.default_rng(1)
    assert not events_of([IDLE] * 10 + [OLD] * 10)
    assert not events_of([Flows.of(range(40), rng.poisson(0.3, 40)) for _ in range(100)])
    assert not events_of([Flows.of(range(30), 1)] * 10 + [IDLE] * 10)
    assert not events_of([OLD] * 10 + [Flows.of(range(100), 150)] * 10)


def test_traffic_that_keeps_stopping_becomes_normal(events_of):
    assert len(events_of(([OLD] * 7 + [IDLE] * 3) * 10)) <= 2


@pytest.mark.parametrize("lag", [-4.0, 0.0, 4.0])
def test_a_whole_path_moving_is_one_reroute(reroutes_of, lag):
    ((at, event),) = reroutes_of([OLD] * 2 + [IDLE] * 12, [IDLE] * 2 + [OLD] * 12, lag=lag)
    assert at <= 3
    assert (event.path, event.point, event.to_path) == ("upper", "a", "lower")
    assert event.text == "Nearly all of the flows on upper left it at a and showed up on lower."


def test_part_of_the_traffic_joining_a_busier_path_inside_an_interval(reroutes_of):
    there = list(range(1000, 1400))
    upper = (
        [OLD] * 6 + [Flows.of(range(100), [10] * 50 + [50] * 50)] + [Flows.of(range(50, 100))] * 9
    )
    joined = [Flows.of([*range(50), *there], [n] * 50 + [50] * 400) for n in (0, 40, 50)]
    ((_, event),) = reroutes_of(upper, [joined[0]] * 6 + [joined[1]] + [joined[2]] * 9)
    assert event.text.startswith(("About 45% of the", "About 50% of the", "About 55% of the"))


def test_one_large_flow_moving_is_a_reroute_of_bytes(events_of):
    upper = [Flows.of([999, *range(100)], [50_000] + [50] * 100)] * 6 + [OLD] * 6
    lower = [NEW] * 6 + [Flows.of([999, *range(100, 200)], [50_000] + [50] * 100)] * 6
    ((_, event),) = events_of(upper, lower)
    assert "of the bytes on upper" in event.text


def test_unrelated_changes_are_no_reroute(reroutes_of):
    assert not reroutes_of([OLD] * 8 + [IDLE] * 8, [IDLE] * 8 + [NEW] * 8)


@pytest.mark.parametrize("lag", [-4.0, 0.0, 4.0])
@pytest.mark.parametrize("length", [1, 2, 3, 5])
def test_traffic_that_crosses_both_paths_is_no_reroute(reroutes_of, lag, length):
    burst = [IDLE] * 6 + [OLD] * length + [IDLE] * 8
    assert not reroutes_of(burst, burst, lag=lag)


@pytest.mark.parametrize("ends", ["same ends", "one hub", "unrelated"])
def test_200_paths_moving_at_once_are_all_found_with_bounded_work(database, monkeypatch, ends):
    calls, real = [], reroutes.movement
    monkeypatch.setattr(reroutes, "movement", lambda *args: calls.append(1) or real(*args))
    watchers, pairs, found = Watchers(database), 200, []
    own = [Flows.of(range(30 * n, 30 * n + 30)) for n in range(pairs)]

    def points(side, n):
        return {
            "same ends": ("hub", f"{side}{n}", "site"),
            "one hub": ("hub", f"{side}{n}"),
            "unrelated": (f"from {side}{n}", f"to {side}{n}"),
        }[ends]

    for interval in range(4):
        for side in ("old", "new"):
            calls.clear()
            loaded = (side == "old") == (interval < 2)
            found += watchers.report(
                (f"{side}{n}", points(side, n), 10 * interval, own[n] if loaded else IDLE)
                for n in range(pairs)
            )
            assert len(calls) <= pairs * 2 * (reroutes.GROUP_SIZE + 1)
    assert [(e.path, e.to_path) for e in found] == [(f"old{n}", f"new{n}") for n in range(pairs)]


def test_one_large_flow_among_thousands_is_found_between_unrelated_paths(database):
    small, other = range(5000), range(5000, 10_000)
    upper, lower = (Flows.of([99_999, *ids], [90_000] + [50] * 5000) for ids in (small, other))
    watchers, found = Watchers(database), []
    for n, row in enumerate([(upper, Flows.of(other))] * 4 + [(Flows.of(small), lower)] * 3):
        found += watchers.report([("upper", "ab", 10 * n, row[0]), ("lower", "cd", 10 * n, row[1])])
    (event,) = found
    assert event.text.startswith("About 25% of the bytes on upper")
