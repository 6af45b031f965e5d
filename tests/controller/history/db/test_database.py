"""Opening a history: schemas, URLs and failures."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from controller.history import network_series, silences
from controller.history.db import migrate, schema
from controller.history.db.database import Database, DatabaseUnavailable
from controller.history.db.migrate import require_current
from controller.history.model.rollups import MINUTE
from controller.history.model.stored_verdict import VERDICTS
from controller.history.network_reader import NetworkReader
from controller.history.network_store import NetworkHistory
from controller.history.reader import HistoryReader
from controller.history.store import History
from controller.history.traffic.sightings import SightingIndex
from pqm.config.network import NetworkConfig
from pqm.errors import InputError, PqmError
from pqm.judging.place import Place
from pqm.network.judging.judge import NetworkJudge
from pqm.protocol.drops import Cause, Policy
from tests.support.histories import START, Feed, spec
from tests.support.network_lab import FIRST, NetworkLab
from tests.support.services import free_port

SAMPLE = Path(__file__).resolve().parents[3] / "formats" / "history-v1.sql"

# Imports first, and then waits for a word, so that all start within a moment.
STARTER = """
import sys
from controller.history.store import History
from tests.support.histories import spec
print(flush=True)
sys.stdin.read()
History(sys.argv[1]).register([spec()], 0.0)
"""


def test_the_migrations_make_the_schema_that_the_code_uses(connect):
    with connect().database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_two_processes_may_start_at_once(location, connect):
    program, pipe = [sys.executable, "-c", STARTER, location], subprocess.PIPE
    options = {"stdin": pipe, "stdout": pipe, "cwd": SAMPLE.parents[2]}
    with subprocess.Popen(program, **options) as one, subprocess.Popen(program, **options) as two:
        for process in one, two:
            process.stdout.readline()
        for process in one, two:
            process.stdin.close()
    assert (one.returncode, two.returncode) == (0, 0)
    assert [status.name for status in HistoryReader(connect().database).paths(0)] == ["west"]


def test_a_newer_schema_is_refused(connect):
    database = connect().database
    require_current(database)
    with database.writing() as connection:
        connection.execute(sa.text("UPDATE alembic_version SET version_num = '9000'"))
    for opening in connect, lambda: require_current(database):
        with pytest.raises(InputError, match=r"schema version 9000.*Upgrade pqm"):
            opening()


def test_reading_creates_nothing(location, tmp_path):
    with closing(Database(location)) as database, pytest.raises(InputError, match="no history"):
        require_current(database)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("body", "words"), [(b"\x02abc", "version 2"), (b"\x01abc", "damaged"), (b"", "version 0")]
)
def test_a_record_that_cannot_be_read_says_why(body, words):
    with pytest.raises(InputError, match=words):
        VERDICTS.unpack(body)


def test_a_file_that_is_no_database_is_named_and_left_alone(tmp_path):
    file = tmp_path / "notes.txt"
    file.write_text("my notes " * 100)
    with pytest.raises(PqmError, match=r"notes\.txt: file is not a database"):
        History(str(file))
    assert file.read_text() == "my notes " * 100


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://pqm:hunter2@127.0.0.1:{port}/pqm",
        "postgres://pqm@127.0.0.1:{port}/pqm?password=hunter2",
        "postgresql://pqm:x@hunter2@127.0.0.1:{port}/pqm",
        "postgresql://pqm:hunter2@127.0.0.1:port/pqm",
        "mysql://pqm:hunter2@127.0.0.1:{port}/pqm",
        "sqlite://",
    ],
)
def test_an_unusable_url_is_an_error_without_the_password(url):
    with pytest.raises(PqmError) as caught:
        History(url.format(port=free_port()))
    assert "hunter2" not in str(caught.value)


def test_a_full_disk_loses_nothing(tmp_path):
    with closing(History(f"sqlite:///{tmp_path}/history.db")) as history:
        history.register([spec()], START)
        entries = Feed(spec()).entries("... " * 100)
        with history.database.reading() as connection:
            connection.exec_driver_sql("PRAGMA max_page_count = 1")  # no more than it has
        with pytest.raises(DatabaseUnavailable, match="full"):
            history.store(entries)
        history.database.engine.dispose()
        assert len(history.store(entries).fresh) == 100


def test_storing_resumes_when_postgresql_returns(postgres_server):
    with closing(History(postgres_server.new_database())) as history:
        history.register([spec()], START)
        entries = Feed(spec()).entries("... .d.")
        postgres_server.stop()
        try:
            with pytest.raises(DatabaseUnavailable):
                history.store(entries)
        finally:
            postgres_server.start()
        assert len(history.store(entries).fresh) == 2


def load(sample, location):
    """Fills a database with a sample's rows, under the schema of the sample's version."""
    with closing(sqlite3.connect(":memory:")) as dump, closing(Database(location)) as database:
        dump.executescript(sample.read_text())
        if not database.shared:
            Path(location).parent.mkdir()
            with closing(sqlite3.connect(location)) as file:
                dump.backup(file)
            return
        with database.writing() as connection:
            config = migrate._config()
            config.attributes["connection"] = connection
            command.upgrade(config, dump.execute("SELECT * FROM alembic_version").fetchone()[0])
            tables = sa.MetaData()
            tables.reflect(connection, only=lambda name, _: name != "alembic_version")
            for name, table in tables.tables.items():
                rows = dump.execute(f"SELECT * FROM {name}")
                columns = [column[0] for column in rows.description]
                for row in rows:
                    connection.execute(table.insert(), dict(zip(columns, row, strict=True)))
                if "id" in columns:
                    connection.exec_driver_sql(
                        f"SELECT setval(pg_get_serial_sequence('{name}', 'id'), max(id))"
                        f" FROM {name}"
                    )


def test_a_history_of_the_first_version_opens_and_goes_on(location, connect):
    load(SAMPLE, location)
    history = connect()
    reader = HistoryReader(history.database)
    with history.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []
    assert reader.path("west", START + 70).link == ("b", "c")
    assert len(reader.verdicts("west")) == 7
    assert reader.summaries("west", MINUTE, 0, START + 99)[0].links[1].ok == 5
    assert reader.events()[0][1].point == "b"
    assert reader.incident(1).flows[0].dport == 443
    assert [(i.id, i.paths, i.intervals) for i in reader.incidents(path="west")] == [
        (1, ["west"], 2)
    ]
    assert b"1-opened" in history.notices.claim(START + 99)[0].body
    feed, east = Feed(spec(), START + 70), Feed(spec("east", "xbc"), START + 60)
    feed.interval = 7
    history.register([feed.path, east.path], START + 70)
    assert history.store(east.entries(".d .. .. ..")).changes == ()
    closed, opened = history.store(feed.entries("... ... ... d..")).changes
    assert closed.incident.sentence == "b → c dropped 900 of 30,000 packets (3%)"
    assert (closed.incident.start, closed.incident.end) == (START + 50, START + 70)
    assert (closed.incident.paths, opened.incident.id) == (["west", "east"], 2)


def test_a_history_of_the_second_version_opens_and_goes_on(location, connect):
    load(SAMPLE.with_name("history-v2.sql"), location)
    history = connect()
    reader = HistoryReader(history.database)
    node, link = reader.incidents()
    assert (node.kind, node.node, node.paths) == ("agent-silent", "d", ["west"])
    assert (link.paths, link.missing, link.findings[0].packets) == (["west", "east"], 600, 300)
    assert reader.path("east", START + 40).state.missing_reports == 2
    west, east = Feed(spec(), START + 20), Feed(spec("east", "xbc"), START + 40)
    west.interval, east.interval = 2, 4
    changes = history.store(west.entries("... ... ...") + east.entries(".. ..")).changes
    assert [(change.event, change.incident.id) for change in changes] == [
        ("closed", 2),
        ("closed", 1),
    ]


def test_a_history_of_the_third_version_keeps_its_silences_and_notices(tmp_path):
    load(SAMPLE.with_name("history-v3.sql"), location := str(tmp_path / "state" / "history.db"))
    with closing(History(location)) as history:
        assert [i.silenced for i in HistoryReader(history.database).incidents()] == [True, False]
        assert [each.reason for each in silences.current(history.database, START)] == ["new fibre"]
        assert history.notices.pending_by_destination() == {"oncall": 1, "webhook": 1}


def test_a_history_of_the_fourth_version_keeps_its_signatures(tmp_path):
    load(SAMPLE.with_name("history-v4.sql"), location := str(tmp_path / "state" / "history.db"))
    with closing(History(location)) as history:
        (found,) = SightingIndex(history.database).like("path", "east", START + 30)
        assert (found.name, found.same_flows, found.current) == ("west", 1, False)


def test_a_networks_history_of_the_fourth_version_opens_and_goes_on(location, connect):
    load(SAMPLE.with_name("history-v4-network.sql"), location)
    history = connect()
    status = NetworkReader(history.database).status(FIRST + 6)
    wire, router = status.incidents
    assert (wire.place.label, wire.missing) == ("a:to-b → b:to-a", 221)
    assert (router.place, status.status) == (Place.router("b"), "faulty")
    series = network_series.read(history.database, wire.place.key, ("a", "b"), 0, 0, FIRST + 6)
    assert len(series) == 2

    lab = NetworkLab("ab bc", "ac", max_delay=0.1).send("a", "c")
    lab.run(7)
    lab.judge = NetworkJudge(lab.spec, lab.topology, status.state.memory)
    assert list(lab.judge.plan("a", 1, FIRST).neighbours) == ["b"]
    network, changes = NetworkHistory(history), []
    network.register(NetworkConfig(lab.spec, lab.topology), FIRST + 6)
    for verdict in lab.run(6):
        changes += network.store(verdict, [], lab.judge.memory, verdict.ended).changes
    events = sorted((change.event, change.incident.id) for change in changes)
    assert events == [("closed", wire.id), ("closed", router.id)]


def test_the_fields_that_extend_the_fourth_version(tmp_path):
    location = str(tmp_path / "state" / "history.db")
    load(SAMPLE.with_name("history-v4-extended.sql"), location)
    with closing(History(location)) as history:
        status = NetworkReader(history.database).status(FIRST + 5)
        ok = network_series.latest_ok(history.database, status.state.wires[0].place, 9)
    (incident,) = status.incidents
    assert [(each.rule.comment, each.arrived) for each in incident.causes] == [
        ("old quota", "to-a")
    ]
    assert status.state.nodes[1].expected_drops == (Policy(Cause.FILTER, rule="no telnet"),)
    assert [round(each.sent, -2) for each in ok] == [5000, 5000]
