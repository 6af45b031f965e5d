"""Descriptions of single routers, servers and switches."""

import pytest

from pqm.cli.main import main
from pqm.config.agent import load_agent
from pqm.config.controller import load_controller
from pqm.config.generate.description import load_description
from pqm.errors import InputError

SERVERS = '[nodes.a]\n[nodes.b]\n[[links]]\nends = ["a:eth0", "b:eth0"]\n'
PATH = """
[nodes.a]
address = "127.0.0.1"
[nodes.b]
address = "127.0.0.2"
%s
[[paths]]
points = [{ node = "a", out = "eth0" }, { node = "b", in = "eth0" }]
"""


def describe(folder, text):
    (folder / "n.toml").write_text(text)
    return load_description(folder / "n.toml")


@pytest.mark.parametrize(
    ("edges", "listed"), [('edges = ["wan", "cali*"]', "wan cali*"), ("", "*")]
)
def test_one_router_is_a_network(tmp_path, edges, listed):
    described = describe(tmp_path, f"[nodes.a]\nonly_listed = true\n{edges}")
    assert main(["init", str(described.file), "--out", str(tmp_path / "out")]) == 0
    assert main(["check", str(tmp_path / "out")]) == 0
    network = load_agent(tmp_path / "out/a/agent.toml").network
    assert network.only_listed
    assert [port.interface for port in network.ports] == listed.split()
    assert load_controller(tmp_path / "out/controller/controller.toml").network == described.network


def test_servers_need_no_address_and_draw_no_warning(tmp_path):
    assert describe(tmp_path, SERVERS).warnings == ()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SERVERS.replace("a:eth0", "a:eth*"), "is a pattern"),
        (SERVERS.replace("a:eth0", "a:eth 0"), "no interface can be named"),
        ('[nodes.a]\nedges = ["sixteen-letters!*"]', "15 bytes"),
        (PATH.replace('address = "127.0.0.2"', "") % "", "nodes.b.address"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        describe(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        (SERVERS + "[defaults]\ntunnels = true", "defaults.tunnels"),
        (SERVERS + "[defaults]\nnat = true", "defaults.nat"),
        (PATH % "nat = true", "nodes.b.nat"),
        (PATH % "[network]\ninterval = 5", "[network]"),
    ],
)
def test_a_setting_without_effect_is_named(tmp_path, text, key):
    (warning,) = describe(tmp_path, text).warnings
    assert f"{key} has no effect" in warning


def test_switches_in_one_namespace_listen_apart(tmp_path):
    nodes = describe(tmp_path, SERVERS.replace("]\n[", "]\nonly_listed = true\n[")).nodes
    assert nodes["a"].listen != nodes["b"].listen
