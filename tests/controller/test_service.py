"""One real controller process, with its embedded broker and SQLite."""

import json
import resource
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing

import pytest

from controller.cli import main
from controller.history.store import History
from pqm.config.controller import load_controller
from pqm.config.generate.output import activate_keys, stage_keys
from tests.support.controllers import Hook, Site
from tests.support.histories import Feed
from tests.support.reports import Traffic
from tests.support.services import Mosquitto, free_port, wait_for

TRAFFIC = Traffic()
ODD_NAME = "[bold]q/+#"
HASTY = {"interval": 0.2, "hop_timeout": 0.1, "restart_grace": 1}  # silent after two seconds


def intervals(*controllers):
    return [line["interval"] for each in controllers for line in each.events("verdict")]


def test_a_probe_does_not_keep_the_backlog_out_of_the_incidents(tmp_path):
    with Site(tmp_path, ["p"]) as site:
        controller, source = site.controller(), site.source()
        spool = [
            source.report(TRAFFIC, "p", n, lossy_link=1 if n in (2, 3) else None) for n in range(9)
        ]
        source.publish(*spool[0])
        source.publish(*spool[-1])
        wait_for(lambda: controller.events("refused") or 8 in intervals(controller), "the probe")
        source.deliver(*spool)
        incidents = controller.get("/api/v1/incidents").json()
        controller.stop()
    assert intervals(controller) == list(range(9))
    assert [(each["open"], each["intervals"]) for each in incidents] == [(False, 2)]


def test_from_reports_to_log_webhook_and_commands(tmp_path, capsys):
    def command(*words):
        assert main([words[0], str(site.config), *words[1:]]) == 0
        return capsys.readouterr().out

    with (
        Hook(failures=1) as hook,
        Site(tmp_path, ["p", ODD_NAME], controller={"webhook": f"{hook.url}/hunter2"}) as site,
    ):
        controller, source = site.controller(), site.source()
        site.tables["names"] = {"10.200.0.0/16": "web"}
        site.init()
        assert controller.reload()["ok"]
        for interval, link in enumerate([None, 1, 1, None, None, None]):
            source.deliver(source.report(TRAFFIC, "p", interval, lossy_link=link))
        source.deliver(source.report(Traffic(flows=20), ODD_NAME, 0, lossy_link=0))
        wait_for(lambda: len(hook.accepted) == 3, controller.story)
        assert controller.get("/healthz").status_code == 200
        assert controller.metric("pqm_webhook_attempts_total", result="failed") == 1
        served = controller.get("/api/v1/incidents").json()
        controller.stop()

    verdicts = controller.events("verdict", path="p")
    assert [line["verdict"] for line in verdicts] == ["ok", "faulty", "faulty", "ok", "ok", "ok"]
    faulty = verdicts[1]
    assert (faulty["link"], faulty["kind"], faulty["sent"]) == (["b", "c"], "drop", 2000)
    assert faulty["missing"] == pytest.approx(100, rel=0.05)
    assert sorted(flow["sport"] for flow in faulty["flows"]) == [20000, 20001]
    assert [n["id"] for n in hook.accepted if n["id"] != "2-opened"] == ["1-opened", "1-closed"]
    assert faulty["flows"][0]["dst_name"] == "web"
    assert "to 10.200.0.1 (web)" in json.dumps(hook.accepted)
    assert "HTTP 503" in controller.story()
    assert "hunter2" not in json.dumps(controller.lines)

    assert json.loads(command("incidents", "--json")) == served
    assert [each["id"] for each in json.loads(command("incidents", "--open", "--json"))] == [2]
    assert ODD_NAME in command("incidents", "--path", ODD_NAME)
    shown = command("incidents", "--show", "1")
    assert "10.1.0.1:20001 → 10.200.0.1:443 (web)" in shown
    assert "(in the worst interval)" in shown
    assert " \n" not in shown + command("status")
    assert "No reports come in" not in command("status")
    assert json.loads(command("incidents", "--show", "2", "--json"))["similar"][0]["id"] == 1
    assert [path["status"] for path in json.loads(command("status", "--json"))] == ["faulty", "ok"]
    worst = command("status").splitlines()[2]
    assert worst.startswith(ODD_NAME)
    assert "a ─✗─ b ─── c" in worst
    assert main(["incidents", str(site.config), "--show", "99"]) == 2

    watch = [sys.executable, "-m", "controller", "status", site.config, "--watch", "--json"]
    with subprocess.Popen(watch, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as watching:
        assert [len(json.loads(watching.stdout.readline())) for _ in range(2)] == [2, 2]
        watching.terminate()


def test_each_report_is_judged_once_across_a_crash_replays_and_retention(tmp_path):
    with Site(tmp_path, controller={"retention": "1s"}) as site:
        first, source = site.controller(), site.source()
        reports = [source.report(TRAFFIC, "p", interval) for interval in range(6)]
        source.deliver(*reports[:3], *reports[:3])
        first.wait("verdict", 3)
        wait_for(lambda: first.get("/api/v1/history?path=p").json() == [], "the retention")
        first.close()
        source.receipts.clear()
        for report in reports:
            source.publish(*report)

        second = site.controller()
        source.deliver(*reports)
        source.deliver(source.report(TRAFFIC, "p", 6, run=2))
        assert second.metric("pqm_reports_duplicate_total") >= 3
        second.stop()
    assert intervals(first, second) == list(range(7))


def test_numbers_that_no_database_holds_do_not_stop_the_controller(tmp_path):
    with Site(tmp_path) as site:
        controller, source = site.controller(), site.source()
        source.deliver(source.report(TRAFFIC, "p", 5))
        source.publish(*source.report(TRAFFIC, "p", 2**63))
        source.publish(*source.report(TRAFFIC, "p", 6, run=2**63))
        source.publish(*source.report(TRAFFIC, "p", 1, ended=float("nan")))
        source.deliver(source.report(TRAFFIC, "p", 6))
        refused = "pqm_reports_refused_total"
        wait_for(lambda: controller.metric(refused, reason="malformed") == 3, controller.story)
        controller.stop()
    assert intervals(controller) == [5, 6]


def test_a_full_disk_holds_back_receipts_and_loses_nothing(tmp_path):
    def limit_files_to(size):
        resource.prlimit(controller.process.pid, resource.RLIMIT_FSIZE, (size, -1))

    with Site(tmp_path) as site:
        controller, source = site.controller(), site.source()
        reports = [source.report(TRAFFIC, "p", interval) for interval in range(4)]
        source.deliver(reports[0])
        limit_files_to(0)
        for report in reports[1:]:
            source.publish(*report)
        controller.wait("database", available=False)
        assert controller.get("/healthz").status_code == 503
        assert source.unanswered(reports) == reports[1:]
        limit_files_to(-1)
        source.deliver(*reports)
        controller.stop()
    assert intervals(controller) == [0, 1, 2, 3]


def test_reloads_add_paths_rotate_keys_and_survive_a_bad_config(tmp_path):
    with Site(tmp_path) as site:
        controller, before = site.controller(), site.source()
        good = site.config.read_text()
        for bad, why in [
            (good.replace("alpha", "alfa"), "Did you mean 'alpha'"),
            (good.replace("127.0.0.1:0", "off"), "dashboard needs a restart"),
        ]:
            site.config.write_text(bad)
            assert why in controller.reload()["text"]
            assert controller.metric("pqm_config_ok") == 0
        before.deliver(before.report(TRAFFIC, "p", 0))

        site.names.append("new")
        site.sources["new"] = "z"
        site.init()
        stage_keys(site.out)
        assert controller.reload()["ok"]
        assert controller.metric("pqm_config_ok") == 1
        activate_keys(site.out)
        after, newcomer = site.source(), site.source("z")
        before.deliver(before.report(TRAFFIC, "p", 1))
        after.deliver(after.report(TRAFFIC, "p", 2))
        newcomer.deliver(newcomer.report(TRAFFIC, "new", 3))
        controller.stop()
    assert [line["verdict"] for line in controller.events("verdict")] == ["ok"] * 4


def test_a_silent_source_is_noticed_but_not_blamed_for_a_hung_broker(tmp_path):
    port = free_port()
    with (
        Site(tmp_path, broker={"url": f"mqtt://127.0.0.1:{port}"}, defaults=HASTY) as site,
        Mosquitto(port, logins=site.out / "broker") as broker,
    ):
        controller, source = site.controller(), site.source()
        source.deliver(source.report(TRAFFIC, "p", 0))
        broker.process.send_signal(signal.SIGSTOP)
        try:
            time.sleep(6)  # the outage: well past the time at which silence would be noticed
            assert not controller.events("incident")
        finally:
            broker.process.send_signal(signal.SIGCONT)
        back = time.time()
        opened = controller.wait("incident", change="opened")
        assert opened["incident"]["kind"] == "source-silent"
        assert opened["time"] - back > 3
        source.deliver(source.report(TRAFFIC, "p", 1))
        controller.wait("incident", change="closed")
        controller.stop()


def test_what_keeps_it_from_starting_is_said_plainly(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site = Site(tmp_path, broker={"listen": f"127.0.0.1:{taken.getsockname()[1]}"})
        command = [sys.executable, "-m", "controller", "run", site.config]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert done.stderr.startswith("pqm-controller: error: the broker cannot listen on 127.0.0.1:")
    assert done.stderr.count("\n") == 1


def test_status_before_the_first_run_says_so(tmp_path, capsys):
    assert main(["status", str(Site(tmp_path).config)]) == 2
    assert "Start the controller first" in capsys.readouterr().err


def test_status_does_not_blame_every_source_for_a_stopped_controller(tmp_path, capsys):
    site = Site(tmp_path)
    config = load_controller(site.config)
    with closing(History(config.database)) as history:
        history.register(config.paths, 0)
        history.store([Feed(config.paths[0], start=0).entry("..")])
    assert main(["status", str(site.config)]) == 0
    assert "1 stale. No reports come in: check that the controller" in capsys.readouterr().out
