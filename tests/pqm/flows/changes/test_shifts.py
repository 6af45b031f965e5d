import numpy as np
import pytest

from pqm.flows.changes import reroutes
from pqm.flows.changes.shifts import ShiftWatch
from tests.support.flows import churning, mix_of

UPPER, LOWER = ("a", "b", "d"), ("a", "c", "d")


def observe(watch, path, points, ended, traffic):
    mix, packets = traffic
    return watch.observe(path, points, ended, [mix] * len(points), [packets] * len(points))


def events_of(*paths, lag=0.0):
    """Each path is a list of its intervals' traffic. Gives (interval, event) pairs."""
    watch = ShiftWatch()
    return [
        (interval, event)
        for interval, row in enumerate(zip(*paths, strict=True))
        for name, points, late, traffic in zip(
            ("upper", "lower"), (UPPER, LOWER), (0, lag), row, strict=False
        )
        for event in observe(watch, name, points, 1000 + 10 * interval + late, traffic).events
    ]


def reroutes_of(*paths, lag=0.0):
    return [(at, event) for at, event in events_of(*paths, lag=lag) if event.kind == "reroute"]


IDLE, OLD, NEW = mix_of([]), mix_of(range(100)), mix_of(range(100, 200))


def test_likeness_to_the_past_needs_a_past_and_a_mix():
    watch = ShiftWatch()
    assert observe(watch, "p", UPPER, 10, OLD).like_past == (None, None, None)
    seen = watch.observe("p", UPPER, 20, [OLD[0], None, mix_of(range(50))[0]], [5000, 0, 2500])
    assert seen.like_past == (1, None, pytest.approx(0.5, abs=0.05))
    assert observe(watch, "p", UPPER, 9000, OLD).like_past == (None, None, None)
    watch.forget("p")
    assert observe(watch, "p", UPPER, 9010, OLD).like_past == (None, None, None)


def test_a_sharp_shift_and_the_shift_back_are_one_event_each():
    (at, event), (back, _) = events_of([OLD] * 8 + [NEW] * 8 + [OLD] * 8)
    assert (at, back, event.kind, event.path, event.point) == (8, 16, "shift", "upper", "a")
    assert event.text == (
        "The traffic mix shifted at a and beyond: its flows are 0% like those of the recent past, "
        "against 100% usually."
    )


def test_half_the_flows_changing_inside_an_interval_is_one_event():
    during = mix_of(range(150), [25] * 50 + [50] * 50 + [25] * 50)
    assert len(events_of([OLD] * 8 + [during] + [mix_of(range(50, 150))] * 8)) == 1


def test_a_shift_shows_through_ordinary_churn():
    traffic = [*churning(300, 0.1, 20, seed=1), *churning(300, 0.1, 10, seed=2)]
    assert [at for at, _ in events_of(traffic)] == [20]


def test_traffic_that_stops_says_so():
    assert [event.text for _, event in events_of([OLD] * 8 + [IDLE] * 20)] == [
        "The traffic stopped at a and beyond."
    ]


@pytest.mark.parametrize("flows", [1, 4, 12, 40, 300])
@pytest.mark.parametrize("turnover", [0.03, 0.2, 1])
def test_natural_churn_gives_no_event(flows, turnover):
    assert not events_of(*(list(churning(flows, turnover, 100, seed)) for seed in (1, 2)))


def test_idle_quiet_and_growing_paths_give_no_event():
    rng = np.random.default_rng(1)
    assert not events_of([IDLE] * 10 + [OLD] * 10)
    assert not events_of([mix_of(range(40), rng.poisson(0.3, 40)) for _ in range(100)])
    assert not events_of([mix_of(range(30), 1)] * 10 + [IDLE] * 10)
    assert not events_of([OLD] * 10 + [mix_of(range(100), 150)] * 10)


def test_traffic_that_keeps_stopping_becomes_normal():
    assert len(events_of(([OLD] * 7 + [IDLE] * 3) * 10)) <= 2


@pytest.mark.parametrize("lag", [-4.0, 0.0, 4.0])
def test_a_whole_path_moving_is_one_reroute(lag):
    ((at, event),) = reroutes_of([OLD] * 2 + [IDLE] * 12, [IDLE] * 2 + [OLD] * 12, lag=lag)
    assert at <= 3
    assert (event.path, event.point, event.to_path) == ("upper", "a", "lower")
    assert event.text == "Nearly all of the flows on upper left it at a and showed up on lower."


def test_part_of_the_traffic_joining_a_busier_path_inside_an_interval():
    there = list(range(1000, 1400))
    upper = [OLD] * 6 + [mix_of(range(100), [10] * 50 + [50] * 50)] + [mix_of(range(50, 100))] * 9
    joined = [mix_of([*range(50), *there], [n] * 50 + [50] * 400) for n in (0, 40, 50)]
    ((_, event),) = reroutes_of(upper, [joined[0]] * 6 + [joined[1]] + [joined[2]] * 9)
    assert event.text.startswith(("About 45% of the", "About 50% of the", "About 55% of the"))


def test_one_large_flow_moving_is_a_reroute_of_bytes():
    upper = [mix_of([999, *range(100)], [50_000] + [50] * 100)] * 6 + [OLD] * 6
    lower = [NEW] * 6 + [mix_of([999, *range(100, 200)], [50_000] + [50] * 100)] * 6
    ((_, event),) = events_of(upper, lower)
    assert "of the bytes on upper" in event.text


def test_unrelated_changes_are_no_reroute():
    assert not reroutes_of([OLD] * 8 + [IDLE] * 8, [IDLE] * 8 + [NEW] * 8)


@pytest.mark.parametrize("lag", [-4.0, 0.0, 4.0])
@pytest.mark.parametrize("length", [1, 2, 3, 5])
def test_traffic_that_crosses_both_paths_is_no_reroute(lag, length):
    burst = [IDLE] * 6 + [OLD] * length + [IDLE] * 8
    assert not reroutes_of(burst, burst, lag=lag)


def test_work_stays_bounded_when_every_path_moves_at_once(monkeypatch):
    calls, real = [], reroutes.movement
    monkeypatch.setattr(reroutes, "movement", lambda *args: calls.append(1) or real(*args))
    watch, pairs, found = ShiftWatch(), 100, set()
    own = [mix_of(range(30 * n, 30 * n + 30)) for n in range(pairs)]
    for interval in range(3):
        for side in ("old", "new"):
            for n in range(pairs):
                traffic = own[n] if (side == "old") == (interval < 2) else IDLE
                calls.clear()
                seen = observe(
                    watch, f"{side}{n}", ("hub", side, f"site{n}"), 10 * interval, traffic
                )
                assert len(calls) <= 8 * reroutes.GROUP_SIZE
                found |= {(event.path, event.to_path) for event in seen.events}
    assert found == {(f"old{n}", f"new{n}") for n in range(pairs)}
