"""The commands and the controller's part, on real files, without a broker or a process."""

# ruff: noqa: E501

import json
import time
import tomllib
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec import structs

from controller.cli import main
from controller.joining import drops, nodes
from controller.joining.desk import JoiningDesk
from controller.joining.edits import DescriptionText
from controller.joining.roster import Roster, read_admissions
from controller.joining.site import Site
from controller.log import Log
from controller.settings import load_settings
from controller.web.network.found import drift
from pqm.config import mqtt
from pqm.config.joined import Membership, load_node
from pqm.config.members import read_members
from pqm.errors import InputError, Refused
from pqm.joining.exchange import Applicant
from pqm.joining.messages import Files, Interface, Push, State, Survey
from pqm.joining.proposal import propose
from pqm.joining.token import Token
from pqm.network.topology import End, Link, Node, Topology
from pqm.protocol.drops import Cause, LossCause, Policy
from tests.support.services import free_port


@pytest.fixture
def site(tmp_path):
    assert main(["setup", "--listen", f"127.0.0.1:{free_port()}", "--dir", str(tmp_path)]) == 0
    return Site(tmp_path / "controller" / "controller.toml")


def invite(site, name, edge=False, replace=False):
    return Token.decode(nodes.invite(site, name, edge, 60, replace, print))


def join(site, token):
    """At a controller that has just started."""
    settings, sent, applicant = load_settings(site.config.file), [], Applicant(token)
    desk = JoiningDesk(lambda: settings, lambda _, data: sent.append(data), Log(False, len))
    topic = mqtt.joining_topics(mqtt.guest_id(token.node))[0]
    desk.receive(topic, applicant.request)
    with pytest.raises(Refused, match="too fast"):
        desk.receive(topic, applicant.request)
    secret, welcome = applicant.finish(sent[0])
    own = {"kind": "agent", "node": token.node, "joined": True, "broker": {"url": "mqtts://x"}}
    return Membership(site.folder / "agent.toml", own, secret, welcome.push)


def test_the_first_node_gets_keys_and_no_trust_and_its_token_stays_used(site):
    config, keys = join(site, token := invite(site, "zürich/1")).unfold()
    assert config.network is None and keys.network.keys[1].edges is None
    assert token.encode() not in site.file.read_text()
    with pytest.raises(InputError, match="been used"):
        join(site, token)
    with pytest.raises(InputError, match="--replace"):
        invite(site, "zürich/1")


def test_a_replaced_or_removed_node_loses_its_token_secret_and_login(site):
    old = join(site, token := invite(site, "a"))
    new_token = invite(site, "a", replace=True)
    assert site.joined() == set()
    with pytest.raises(Refused, match="forged"):
        join(site, token)
    assert join(site, new_token).unfold()[1].password != old.unfold()[1].password
    assert "still knows keys" in list(nodes.remove(site, "a"))[-1]  # no controller runs
    assert list(load_settings(site.config.file).keys.logins) == ["controller"]


@pytest.mark.parametrize(
    "line",
    [
        'user = "root"',
        'USER = "root"',
        'state_dir = "/etc"',
        'keys = "/etc/shadow"',
        "name_rules = true",
        'metrics = "0.0.0.0"',
        'node = "b"',
        'broker = { url = "mqtt://elsewhere" }',
        'network = { Streams = "/run", interfaces = [{ name = "x" }] }',
        'paths = [{ name = "p", points = ["b", "a"], interface = "UNIX:/run/x", upstream = "b" }]',
    ],
)
def test_a_push_cannot_choose_a_file_or_a_user(site, line):
    membership = join(site, invite(site, "a"))
    with pytest.raises(InputError, match=r"may not set|no streams"):
        replace(membership, push=Push(2, Files(line, membership.push.files.keys))).unfold()


def test_what_only_a_node_may_set_is_not_sent(site):
    site.file.write_text(
        site.file.read_text() + "[nodes.a]  # ours\nname_rules = true\nspool = 2MiB\n"
    )
    config, _ = join(site, invite(site, "a")).unfold()
    assert (config.name_rules, config.spool) == (False, 2 << 20)
    assert "# ours" in site.file.read_text()


def test_a_refused_command_changes_nothing(site, capsys):
    def files():
        return {file: file.read_bytes() for file in site.folder.rglob("*") if file.is_file()}

    before, config, folder = files(), str(site.config.file), str(site.folder)
    for command, words in [
        (["setup", "--listen", "127.0.0.1", "--dir", folder], "overwrites nothing"),
        (["setup", "--listen", "0.0.0.0", "--dir", f"{folder}/new"], "at which routers reach"),
        (["invite", config, "--node", "network.toml"], "has such a file"),
        (["remove", config, "--node", "nobody"], "no node is named"),
        (["accept", config, "--yes"], "does not run"),
    ]:
        assert main(command) == 2
        assert words in capsys.readouterr().err
        assert files() == before


@pytest.mark.parametrize(
    "text",
    [
        '# top\n[nodes.a]\nExpected-Drops = "queue"  # kept\n[nodes.x]\n[[links]]\nends = ["a:9", "x:9"]\n',
        '# top\n[Nodes]\na = { expected_drops = ["queue"] }  # kept\nx = {}\n[[links]]\nends = ["a:9", "x:9"]',
        '# top\nlinks = [{ ends = ["a:9", "x:9"] }]\nnodes = { a = { expected_drops = "queue" }, x = {} } # kept\n',
        '# top\n[nodes.x]\n[[links]]\nends = ["a:9", "x:9"]\n[nodes.a]\nexpected_drops = ["queue"]  # kept\n',
    ],
)  # fmt: skip
def test_edits_keep_comments_in_any_layout(text):
    edited = DescriptionText(text)
    edited.add_node("b.1")
    edited.set_on_node("b.1", "edges", ["lan"])
    edited.add_on_node("a", "expected_drops", {"cause": "filter", "in": 'w"an'})
    edited.change_links([], [Link((End("a", "1"), End("b.1", "1"), End("x", "1")))])
    edited.remove_node("x")
    assert "# top" in str(edited) and "# kept" in str(edited)
    assert tomllib.loads(str(edited).lower().replace("-d", "_d")) == {
        "nodes": {
            "a": {"expected_drops": ["queue", {"cause": "filter", "in": 'w"an'}]},
            "b.1": {"edges": ["lan"]},
        },
        "links": [{"ends": ["a:1", "b.1:1"]}],
    }


def test_the_drops_that_are_going_on_are_offered_until_they_are_declared(site):
    invite(site, "a")
    site.file.write_text(site.file.read_text() + 'edges = ["wan"]\n')
    scan = LossCause("a", "firewall", 30, arrived="wan", new=True)
    figures = SimpleNamespace(causes=[scan, LossCause("a", "no-route", 5)])
    verdicts = [SimpleNamespace(places=lambda: [(None, figures)])] * 2
    [offer] = drops.undeclared(verdicts, frozenset())
    assert (offer.packets, offer.written) == (60, {"cause": "filter", "in": "wan", "new": True})
    drops.declare(site, [offer])
    assert drops.undeclared(verdicts, load_settings(site.config.file).config.expected_drops) == []


def test_a_drop_is_declared_by_its_rule_and_the_router_still_decides_on_naming(site):
    token = invite(site, "a")
    site.file.write_text(site.file.read_text() + 'edges = ["wan"]\n')
    entry = Policy(Cause.FILTER, rule="scans")
    drops.declare(site, [drops.Dropping("a", 30, entry)])
    assert load_settings(site.config.file).config.expected_drops == {("a", entry)}
    assert not join(site, token).unfold()[0].name_rules


@pytest.fixture
def accept(site, monkeypatch, capsys):
    """Takes what each node hears: `a="b"` is a's interface to-b, and `a="B"` one that is silent."""

    def run(new="", **hears):
        def state(node):
            found = [Interface("lan", (), ("10.0.0.1/24",))] * (node == "a")
            for far in hears[node]:
                heard = (End(far, f"to-{node}"),) * far.islower()
                found.append(Interface(f"to-{far.lower()}", heard, ("10.1.0.1/24",)))
            return State(1, 1, b"", 1, b"", "", node, Survey(tuple(found), nat=node == "a"))

        roster = Roster(
            time.time(), b"", {n: [state(n)] if hears[n] else [] for n in hears}, [*new]
        )
        monkeypatch.setattr(Site, "roster", lambda _: roster)
        capsys.readouterr()
        assert main(["accept", str(site.config.file), "--yes", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.setattr(Site, "wait_for_controller", lambda *_: True)
    for name in "abc":
        invite(site, name, edge=name == "a")
    return run


@pytest.mark.parametrize(
    "c",
    [{}, {"c": ""}, {"c": "A", "new": "abc"}, {"c": "a", "new": "c"}],
    ids=["invited", "unheard", "no hello yet", "hello not answered yet"],
)
def test_edges_wait_for_every_invited_node_and_cables_do_not(site, accept, c):
    found = accept(a="bC", b="a", **c)
    assert "Waiting for c:" in found["remarks"][-1] and "remove --node c" in found["remarks"][-1]
    topology = site.description().network.topology
    assert len(topology.links) == 1 and not topology.by_name["a"].trusted
    assert accept(a="bc", b="a", c="a", new="abc")["held_back"] == []
    topology = site.description().network.topology
    assert len(topology.links) == 2
    assert (topology.by_name["a"].edges, topology.by_name["a"].nat) == (("lan",), True)


def test_edges_do_not_wait_for_a_removed_node(site, accept):
    assert accept(a="bC", b="a")["edges"] == {}
    list(nodes.remove(site, "c"))
    assert accept(a="bC", b="a")["edges"] == {"a": ["lan", "to-c"]}


def test_a_node_whose_last_edge_becomes_a_cable_gets_new_edges_after_the_wait(site, accept):
    text = site.text()
    text.set_on_node("a", "edges", ["to-b"])
    text.set_on_node("a", "nat", True)
    site.save(text, {"a": structs.replace(site.members().invitations["a"], edge=False)})
    assert accept(a="bC", b="a")["edges"] == {"a": []}
    assert accept(a="bc", b="a", c="a")["edges"] == {"a": ["lan"]}


def test_what_the_first_version_stored_and_sent_still_opens():
    sample = Path(__file__).parents[2] / "formats" / "joining-v1"
    config, _, membership = load_node(sample / "node" / "agent.toml")
    assert (membership.push.version, config.network.ports[0].interface) == (2, "to-b")
    members = read_members(sample / "members")
    assert members.nodes["a"].files == membership.push.files
    admitted = read_admissions(SimpleNamespace(state_dir=sample)).valid(members)
    assert admitted["a"].secret == membership.secret
    assert Token.decode((sample / "token").read_text()).secret == members.invitations["a"].secret


def test_the_map_draws_what_is_found_until_it_is_described():
    surveys = {n: Survey((Interface("1", (End(far, "1"),)),)) for n, far in ("ab", "ba")}
    shown = drift(proposal := propose(Topology((), ()), surveys))
    assert shown.lines == [("found", "Found: a:1 ↔ b:1")]
    assert [stroke.shade for stroke in shown.map.strokes] == ["found"] * 2
    described = Topology((Node("a"), Node("b")), proposal.added)
    assert drift(propose(described, surveys)) is None
    silent = drift(propose(described, dict.fromkeys("ab", Survey())))
    assert silent.lines == [("stale", "No hello crosses: a:1 ↔ b:1")]
