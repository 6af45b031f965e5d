"""Describing a network: its configs, its keys, and the messages that they seal."""

import pytest

from pqm.cli.main import main
from pqm.config.agent import load_agent
from pqm.config.controller import load_controller
from pqm.config.generate.description import load_description
from pqm.config.keyfile import load_keys
from pqm.errors import InputError, Refused
from pqm.network.keys import channel_keys
from pqm.network.report import NodeReport, open_node_report, seal_node_report
from pqm.network.spec import NetworkSpec

NODES = """
[broker]
listen = "192.0.2.10"
[nodes]
a = { address = "10.0.0.1", edges = ["lan"] }
b = { address = "10.0.0.2" }
c = { address = "10.0.0.3" }
d = { address = "10.0.0.4", edges = "lan", nat = true }
"""


def links(*pairs):
    return "".join(f'[[links]]\nends = ["{x}:to-{y}", "{y}:to-{x}"]\n' for x, y in pairs)


CHAIN = NODES + links("ab", "bc", "cd")


def init(folder, text):
    (folder / "n.toml").write_text(text)
    assert main(["init", str(folder / "n.toml"), "--out", str(folder / "out")]) == 0
    assert main(["check", str(folder / "out")]) == 0
    return {
        f.relative_to(folder / "out").as_posix(): f.read_bytes() for f in folder.glob("out/*/*")
    }


def keys(folder, node):
    return load_keys(load_agent(folder / "out" / node / "agent.toml")).network


def test_the_configs_say_what_the_description_does(tmp_path, capsys):
    init(tmp_path, CHAIN)
    described = load_description(tmp_path / "n.toml")
    assert load_controller(tmp_path / "out/controller/controller.toml").network == described.network
    assert load_agent(tmp_path / "out/d/agent.toml").network == described.nodes["d"].network
    assert "to-a leads to a:to-b" in capsys.readouterr().out


def test_payload_is_written_and_agreed_on_only_where_it_is_false(tmp_path, capsys):
    assert not any(b"payload" in text for text in init(tmp_path, CHAIN).values())
    init(tmp_path, CHAIN + "[defaults]\npayload = false\n")
    spec = load_agent(tmp_path / "out/b/agent.toml").network.spec
    assert spec == load_controller(tmp_path / "out/controller/controller.toml").network.spec
    assert not spec.payload and spec.fingerprint != NetworkSpec().fingerprint
    assert "headers only" in capsys.readouterr().out


def test_no_node_holds_the_key_that_checks_it(tmp_path):
    init(tmp_path, CHAIN)
    a, b, c, d = (keys(tmp_path, node).keys[1] for node in "abcd")
    assert [list(each.neighbours) for each in (a, b, c, d)] == [["b"], ["c"], ["b"], ["c"]]
    assert a.neighbours["b"] == c.neighbours["b"] != b.neighbours["c"]
    assert a.edges == d.edges is not None
    assert b.edges is c.edges is None
    assert len({each.own for each in (a, b, c, d)}) == 4
    assert not keys(tmp_path, "a").roots


def test_a_new_node_changes_only_its_neighbours_folders(tmp_path):
    before = init(tmp_path, CHAIN)
    after = init(
        tmp_path, NODES + 'e = { address = "10.0.0.5" }\n' + links("ab", "bc", "cd", "ce", "ed")
    )
    changed = {name.partition("/")[0] for name in after if after[name] != before.get(name)}
    assert changed == {"c", "d", "e", "controller", "broker"}


def test_rotation_hands_out_new_keys_before_they_are_used(tmp_path):
    init(tmp_path, CHAIN)
    assert main(["rotate", str(tmp_path / "out")]) == 0
    assert (list(keys(tmp_path, "b").keys), keys(tmp_path, "b").active) == ([1, 2], 1)
    assert main(["rotate", str(tmp_path / "out"), "--activate"]) == 0
    new = keys(tmp_path, "b")
    assert new.active == 2
    assert new.keys[1].network != new.keys[2].network


def test_check_finds_a_folder_from_another_init(tmp_path, capsys):
    for name in "xy":
        (tmp_path / name).mkdir()
        init(tmp_path / name, CHAIN)
    assert main(["check", str(tmp_path / "x/out/a"), str(tmp_path / "y/out/controller")]) != 0
    assert "disagree on the network: keys" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ('[[links]]\nends = ["a:x", "bb:y"]', "Did you mean 'b'"),
        ('[[links]]\nends = ["a:lan", "c:y"]', "a:lan is listed twice"),
        ('[[links]]\nends = ["a:x", "a:y"]', "each on another node"),
        ('[[links]]\nends = ["a", "c"]', "is not NODE:INTERFACE"),
        ("[network]\nmargin = 9", "a third of the interval"),
    ],
)
def test_a_wrong_description_is_refused_with_its_cause(tmp_path, more, cause):
    (tmp_path / "n.toml").write_text(CHAIN + more)
    with pytest.raises(InputError, match=cause):
        load_description(tmp_path / "n.toml")


def test_a_report_opens_only_whole_and_under_its_nodes_key():
    spec, own, other = NetworkSpec(), channel_keys({1: bytes(32)}), channel_keys({1: b"x" * 32})
    sealed = seal_node_report(spec, "a", own[1], 7, 9, report := NodeReport(b"", {}))
    assert open_node_report(spec, "a", own, sealed)[1] == report
    spoilt = [sealed[:n] + bytes([sealed[n] ^ 1]) + sealed[n + 1 :] for n in range(len(sealed))]
    for keyring, data in [(other, sealed), (own, sealed[:20]), *((own, each) for each in spoilt)]:
        with pytest.raises(Refused):
            open_node_report(spec, "a", keyring, data)
