"""Several controllers, one real Mosquitto and one real PostgreSQL."""

import contextlib
import time

import pytest

from controller.history.db.database import Database
from controller.ingest.shards import ShardLocks
from pqm.protocol.spec import PathSpec
from tests.support.controllers import Hook, Site
from tests.support.reports import Traffic
from tests.support.services import Mosquitto, Postgres, free_port, wait_for

TRAFFIC = Traffic()


@pytest.fixture(scope="module")
def postgres():
    with Postgres() as server:
        yield server


@contextlib.contextmanager
def shared_site(folder, postgres, paths, **controller):
    port, controller["database"] = free_port(), postgres.new_database()
    url = f"mqtt://127.0.0.1:{port}"
    with (
        Site(folder, paths, broker={"url": url}, controller=controller) as site,
        Mosquitto(port, logins=site.out / "broker") as broker,
    ):
        yield site, broker


def two_sharing(site):
    def owned(controller):
        return [line["owned"] for line in controller.lines if "owned" in line][-1:]

    pair = site.controller(wait=False), site.controller(wait=False)
    half = [len(site.names) // 2]
    wait_for(lambda: owned(pair[0]) == owned(pair[1]) == half, pair[0].story)
    return pair


def stored(controller, path):
    return [each["interval"] for each in controller.get(f"/api/v1/history?path={path}").json()][
        ::-1
    ]


def test_shares_are_even_and_cover_every_path(postgres):
    specs = [PathSpec(f"path {number}", ("a", "b")) for number in range(1000)]
    with contextlib.closing(Database(postgres.new_database())) as database:
        members = [ShardLocks(database) for _ in range(3)]
        while members:

            def settled():
                shares = [member.balance(specs) for member in members]
                covered = sorted(name for share in shares for name in share)
                even = max(map(len, shares)) < 1.2 * len(specs) / len(members)
                return even and covered == sorted(spec.name for spec in specs)

            wait_for(settled, "an even split")
            members.pop().leave()


def test_a_survivor_takes_over_with_nothing_lost_or_doubled(tmp_path, postgres):
    paths = ["p", "q", "r", "s"]
    with Hook() as hook, shared_site(tmp_path, postgres, paths, webhook=hook.url) as (site, _):
        doomed, survivor = two_sharing(site)
        source = site.source()

        def reports(intervals, link):
            return [source.report(TRAFFIC, p, n, lossy_link=link) for n in intervals for p in paths]

        source.deliver(*reports(range(2), link=0))
        for controller in doomed, survivor:
            controller.wait("verdict", 4)
            assert len({line["path"] for line in controller.events("verdict")}) == 2
            assert len(controller.get("/api/v1/paths").json()) == 4
        wait_for(lambda: survivor.metric("pqm_webhook_pending") == 0, "the webhook")

        under_way = reports(range(2, 12), link=0)
        for report in under_way:
            source.publish(*report)
        doomed.close()
        source.deliver(*under_way)
        source.deliver(*reports(range(12, 15), link=None))
        assert [stored(survivor, path) for path in paths] == [list(range(15))] * 4
        wait_for(lambda: survivor.metric("pqm_webhook_pending") == 0, "the webhook")
        incidents = survivor.get("/api/v1/incidents").json()
        survivor.stop()

    assert [(each["open"], each["intervals"], sorted(each["paths"])) for each in incidents] == [
        (False, 12, paths)
    ]
    assert incidents[0]["sent"] == 12 * len(paths) * TRAFFIC.packets
    logged = [(v["path"], v["interval"]) for c in (doomed, survivor) for v in c.events("verdict")]
    assert len(logged) == len(set(logged))
    assert sorted(notice["id"] for notice in hook.accepted) == sorted(
        f"{each['id']}-{change}" for each in incidents for change in ("opened", "closed")
    )


def test_a_reroute_between_two_controllers_paths_is_told_once(tmp_path, postgres):
    with shared_site(tmp_path, postgres, ["p", "q"]) as (site, _):
        pair, source, start = two_sharing(site), site.source(), time.time() - 200
        for interval in range(12):
            for path in "p", "q":
                idle, ended = (path == "p") == (interval >= 6), start + 10 * interval
                source.deliver(source.report(TRAFFIC, path, interval, idle=idle, ended=ended))
        wait_for(lambda: any(each.events("reroute") for each in pair), pair[0].story)
        source.publish("p", b"what only its own controller will look at").wait_for_publish(30)
        last = (source.report(TRAFFIC, p, 12, idle=p == "p", ended=start + 120) for p in "pq")
        source.deliver(*last)
        for controller in pair:
            (own,) = {line["path"] for line in controller.events("verdict")}
            assert controller.metric("pqm_reports_refused_total", reason="malformed") == (
                own == "p"
            )
            controller.stop()
    reroutes = [line for controller in pair for line in controller.events("reroute")]
    assert [(line["path"], line["to_path"]) for line in reroutes] == [("p", "q")]


def test_outages_of_database_and_broker_lose_nothing(tmp_path, postgres):
    with shared_site(tmp_path, postgres, ["p"]) as (site, broker):
        controller, source = site.controller(), site.source()
        reports = [source.report(TRAFFIC, "p", interval) for interval in range(6)]
        source.deliver(*reports[:2])

        postgres.stop()
        try:
            controller.wait("database", available=False)
            for report in reports[2:4]:
                source.publish(*report).wait_for_publish(30)
            assert controller.get("/healthz").status_code == 503
            assert source.unanswered(reports) == reports[2:]
        finally:
            postgres.start()
        source.deliver(*reports[:4])

        broker.kill()
        controller.wait("broker", connected=False)
        assert controller.metric("pqm_broker_connected") == 0
        broker.start()
        source.deliver(*reports)
        assert stored(controller, "p") == list(range(6))
        controller.stop()
    assert [line["interval"] for line in controller.events("verdict")] == list(range(6))
    assert not controller.events("incident")
