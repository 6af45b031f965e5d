"""The banded index, on both databases."""

import pytest
import sqlalchemy as sa

from controller.history.db import schema
from controller.history.traffic.sightings import PATH, SightingIndex
from tests.support.moves import Flows
from tests.support.traffic import Watchers

IDLE, WEB, MAIL = Flows.of([]), Flows.of(range(200)), Flows.of(range(200, 400))


def play(watchers, start=0, **paths):
    return [
        event
        for interval, row in enumerate(zip(*paths.values(), strict=True), start)
        for event in watchers.report(
            (name, (f"{name} 0", f"{name} 1"), 10.0 * interval, flows)
            for name, flows in zip(paths, row, strict=True)
        )
    ]


def rows(database, table):
    with database.reading() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(table))


def test_a_move_split_over_other_controllers_paths_is_told_once_for_each(connect):
    events = play(
        Watchers(connect().database, apart=True),
        p=[WEB] * 3 + [IDLE] * 9,
        q=[IDLE] * 3 + [Flows.of(range(100))] * 9,
        r=[MAIL] * 3 + [Flows.of(range(100, 400))] * 9,
    )
    assert [(e.kind, e.path, e.to_path) for e in events] == [
        ("reroute", "p", "q"),
        ("reroute", "p", "r"),
    ]


def test_old_departures_make_way(connect):
    database = connect().database
    watchers = Watchers(database)
    play(watchers, p=[WEB] * 3 + [IDLE] * 20)
    first = rows(database, schema.departures), rows(database, schema.departure_bands)
    play(watchers, 23, p=[WEB] * 4 + [IDLE] * 20)
    assert (rows(database, schema.departures), rows(database, schema.departure_bands)) == first
    assert first[0] > 0


def test_where_else_and_when_before(connect):
    history = connect()
    half = Flows.of(range(100))
    play(
        Watchers(history.database),
        p=[WEB] * 10 + [MAIL] * 60 + [WEB] * 10,
        half=[half] * 80,
        gone=[WEB] * 40 + [IDLE] * 40,
        other=[Flows.of(range(1000, 1200))] * 80,
    )
    index = SightingIndex(history.database)
    found = index.like(PATH, "p", 800)
    assert [(each.name, each.start, each.end, each.current) for each in found] == [
        ("half", 0, 600, True),
        ("gone", 0, 390, False),
        ("p", 0, 90, False),
    ]
    assert [each.same_flows for each in found] == [pytest.approx(0.5, abs=0.1), 1, 1]
    assert not any(each.current for each in index.like(PATH, "p", 9000))
    assert index.like(PATH, "other", 800) == index.like(PATH, "unknown", 800) == []
    assert rows(history.database, schema.sightings) == 6  # steady traffic takes one

    history.prune(500)
    assert [each.name for each in index.like(PATH, "p", 800)] == ["half"]
    assert rows(history.database, schema.sighting_bands) == 4 * 64
