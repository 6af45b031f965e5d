"""`pqm-agent watch` on a real router, and its view."""

import json
import signal
import stat
import subprocess
import sys
from collections import Counter

import pytest
from msgspec.structs import replace
from rich.console import Console

from controller.log import Log
from pqm.protocol.drops import LossCause, Rule
from pqm.protocol.verdict import Kind, LinkVerdict, Status
from router_agent.cli import main
from router_agent.drops.feed import DroppedPacket
from router_agent.drops.kernel.layout import KernelDrop, Sign
from router_agent.watch import view
from router_agent.watch.losses import Losses
from router_agent.watch.saving import SavedDrops
from router_agent.watch.traffic import Traffic
from tests.support import needs
from tests.support.drops import Router
from tests.support.network_lab import NetworkLab


def test_it_names_the_firewall_and_saves_its_drops_and_leaves_nothing_behind(tmp_path):
    saved, command = tmp_path / "drops.pcapng", [sys.executable, "-m", "router_agent", "watch"]
    with Router() as router:
        router.rule('udp dport 5000 drop comment "old quota"')
        ruleset = router.net.run("nft", "list", "ruleset")
        with router.net.entered():
            options = "--json", "--rules", "--interval", "0.5", "--save-drops", saved
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            watcher = subprocess.Popen([*command, *options], **pipes)
        try:
            events, sent = map(json.loads, watcher.stdout), 0
            next(event for event in events if event["verdict"] == "ok")
            for event in events:
                if "old quota" in event["reason"] or sent > 600:
                    break
                router.send(30, 4)
                sent += 30
            next(event for event in events if event["verdict"] == "ok")
            watcher.send_signal(signal.SIGINT)
            summary = watcher.communicate(timeout=30)[1]
        finally:
            watcher.kill()
        assert watcher.returncode == 0 and router.net.run("nft", "list", "ruleset") == ruleset
    assert event["verdict"] == "faulty" and event["reason"].startswith("the firewall on")
    assert event["nodes"][0]["causes"][0]["rule"]["comment"] == "old quota"
    assert f"dropped {sent} of" in " ".join(summary.split())
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600
    fields = "-Y", "udp.dstport == 5000", "-T", "fields", "-e", "frame.comment"
    comments = subprocess.check_output([needs.program("tshark"), "-r", saved, *fields], text=True)
    assert Counter(comments.splitlines()) == {"its firewall (NETFILTER_DROP), arrived by in": sent}
    written = []
    Log(True, written.append).network(NetworkLab("ab", "ab").run(2)[-1], [])
    assert event.keys() == json.loads(written[0]).keys() | {"own_drops"}


def test_without_privileges_it_says_what_it_needs():
    needs.root()
    command = [needs.program("setpriv", "util-linux"), "--bounding-set=-all", sys.executable]
    done = subprocess.run([*command, "-m", "router_agent", "watch"], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.endswith("Run: sudo pqm-agent watch\n")


def test_a_bad_option_is_named(capsys):
    assert main(["watch", "--interval", "soon"]) == 2
    assert "--interval" in capsys.readouterr().err


def test_the_saved_file_stays_under_its_limit_and_replaces_none(tmp_path):
    drop = KernelDrop("NETFILTER_DROP", Sign(0), 2, 3)
    packet = DroppedPacket(0, "firewall", drop, b"\x45" + bytes(999), 0, 0, True, False, None)
    saved = SavedDrops(tmp_path / "drops", 10_000)
    saved.add([packet] * 20, 0, str)
    saved.close()
    assert 8000 < (tmp_path / "drops").stat().st_size <= 10_000
    assert str(saved).endswith("and not 11 more: the file reached its limit")
    with pytest.raises(Exception, match="exists already"):
        SavedDrops(tmp_path / "drops", 10_000)


@pytest.mark.parametrize("width", [80, 160])
def test_the_view_fits_its_terminal_and_shows_a_rules_comment_as_text(width):
    verdict, losses = NetworkLab("ab", "ab").run(2)[-1], Losses("a")
    rule = Rule("inet", "fw", "forward", 4, "[red]quota\x1b[2J")
    causes = (LossCause("a", "firewall", 19, rule=rule),)
    figures = LinkVerdict("a", "a", Status.FAULTY, Kind.DROP, True, 969, 19, causes=causes)
    nodes = (replace(verdict.nodes[0], figures=figures),)
    losses.add(replace(verdict, status=Status.FAULTY, nodes=nodes), {})
    traffic = [Traffic(f"veth{n}", "veth in docker0", (10, 1e6, 20, 2e6)) for n in range(60)]
    console = Console(width=width, height=24, color_system=None)
    with console.capture() as screen:
        console.print(view.live("pqm watches a", losses, traffic, console))
    shown = screen.get()
    assert len(shown.splitlines()) <= 24 and "\x1b" not in shown
    assert "[red]quota" in shown and "FAULTY" in shown and " more " in shown


def test_a_summary_before_the_first_interval_does_not_say_that_nothing_was_lost():
    console = Console(record=True, width=80)
    console.print(view.summary("gw", Losses("gw"), 2))
    assert "No interval was measured" in console.export_text()
