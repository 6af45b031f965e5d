"""The real commands: two routers join, are watched, get new keys, and one is replaced."""

# ruff: noqa: E501

import json
import signal
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from msgspec.structs import replace

from controller.cli import main as controller
from pqm.cli.main import main as pqm
from pqm.config.joined import load_node
from pqm.config.keyfile import read_key_file
from pqm.joining.token import Token
from router_agent.cli import main as agent
from tests.support import needs
from tests.support.namespaces import Namespace
from tests.support.services import Mosquitto, free_port, make_certificates, wait_for

CONFIG = "net/controller/controller.toml"


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    running = []

    def start(log, program, *arguments):
        with open(log, "ab") as out:
            command = [Path(sys.executable).parent / program, *arguments]
            running.append(subprocess.Popen(command, stdout=out, stderr=out))
        return running[-1]

    yield start
    for process in running:
        process.kill()
        process.wait()


@pytest.fixture
def ask(capsys):
    def ask(command, *options):
        capsys.readouterr()
        assert controller([command, CONFIG, "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    return ask


@pytest.fixture
def spaces():
    """a and b share a cable, and a management switch with the controller."""
    needs.root()
    with ExitStack() as stack:
        hub, a, b = (stack.enter_context(closing(Namespace())) for _ in range(3))
        hub.ip("link add name sw up type bridge", "addr add 198.18.0.9/24 dev sw")
        for n, router in enumerate((a, b), 1):
            hub.ip(f"link add p{n} up master sw type veth peer name mgmt netns {router.path}")
            router.ip("link set mgmt up", f"addr add 198.18.0.{n}/24 dev mgmt")
        a.ip(f"link add wire up type veth peer name wire netns {b.path}")
        b.ip("link set wire up")
        yield hub, a, b


def events(kind):
    lines = Path("controller.log").read_text().split("\n")[:-1]
    return [each for each in map(json.loads, lines) if each["event"] == kind]


def test_two_routers_join_and_follow_their_controller(spaces, start, ask):
    (hub, a, b), agents = spaces, {}
    with hub.entered():
        assert controller(["setup", "--listen=198.18.0.9", "--interval=0.5", "--dir=net"]) == 0
        start("controller.log", "pqm-controller", "run", "--json", CONFIG)
    wait_for(lambda: events("ready"), "the controller")
    for name, router, options in ("a", a, ["--edge"]), ("b", b, []):
        token = ask("invite", "--node", name, *options)["token"]
        with router.entered():
            assert agent(["join", token, "--dir", name]) == 0
            agents[name] = start(f"{name}.log", "pqm-agent", "run", f"{name}/agent.toml")
    wait_for(lambda: ask("accept")["added"], "the cable")
    found = ask("accept", "--yes")
    assert (found["added"], found["edges"]) == ([["a:wire", "b:wire"]], {"a": ["*"]})

    def heard():
        return [
            e["interval"] for e in events("network") if {n["state"] for n in e["nodes"]} == {"ok"}
        ]

    first = wait_for(heard, "both agents")[-1]
    ask("rotate")
    assert load_node(Path("b/agent.toml"))[1].network.active == 2  # as after a restart
    last = heard()[-1] + 6
    wait_for(lambda: heard()[-1] >= last, "verdicts under the new keys")
    assert set(range(first, last)) <= set(heard())
    assert {node["config"] for node in ask("status", "--nodes")} == {"current"}

    token = ask("invite", "--node", "b", "--replace")["token"]
    agents["b"].terminate()
    agents["b"].wait()
    replaced = events("network")[-1]["interval"]
    stale = set(Path("b/state/agent").glob("*.report"))
    with b.entered():
        assert agent(["join", token, "--dir", "b", "--replace"]) == 0
        start("b.log", "pqm-agent", "run", "b/agent.toml")
    wait_for(lambda: heard()[-1] > replaced, "the machine in b's place")
    assert stale and not any(file.exists() for file in stale)  # their keys are gone

    ask("remove", "--node", "b")
    assert list(read_key_file(Path("net/controller/keys")).network.roots) == [5, 6]
    assert list(load_node(Path("a/agent.toml"))[1].network.keys) == [5, 6]
    assert list(load_node(Path("b/agent.toml"))[1].network.keys) == [3, 4]


def test_joining_through_mosquitto_and_each_way_in_which_it_fails(start, ask, capsys, tmp_path):
    make_certificates(tmp_path)
    broker = Mosquitto(logins=tmp_path / "net" / "broker", certificates=tmp_path)
    Path("network.toml").write_text(
        f'[controller]\njoining = true\ndashboard = "off"\n[broker]\nurl = "{broker.url}"\nca = "ca.pem"\n'
    )  # fmt: skip
    assert pqm(["init", "network.toml", "--out", "net"]) == 0

    def refusal(token):
        assert agent(["join", token.encode(), "--dir", "refused"]) == 2
        assert not Path("refused").exists()
        return capsys.readouterr().err

    with broker:
        start("controller.log", "pqm-controller", "run", "--json", CONFIG)
        wait_for(lambda: events("ready"), "the controller")
        token = Token.decode(ask("invite", "--node", "a")["token"])
        assert "does not know this token" in refusal(token)
        broker.process.send_signal(signal.SIGHUP)
        assert "another certificate" in refusal(replace(token, fingerprint=bytes(20)))
        assert "cannot reach" in refusal(replace(token, broker=f"127.0.0.1:{free_port()}"))
        command = [Path(sys.executable).parent / "pqm-agent", "join", "--dir", "a"]
        subprocess.run(command, input=f"{token.encode()}\n".encode(), check=True)
        assert "has been used" in refusal(token)
    assert pqm(["check", "a"]) == 0
