"""`pqm init`, `pqm rotate` and `pqm check`, used as an operator does."""

import base64
import shutil
import stat
from ipaddress import ip_network
from pathlib import Path

import pytest

from pqm.cli.main import main
from pqm.config import mqtt
from pqm.config.agent import load_agent
from pqm.config.controller import load_controller
from pqm.config.keyfile import load_keys, load_token, read_key_file
from pqm.errors import InputError
from pqm.protocol.drops import Cause, Policy
from tests.support.services import make_certificates

SAMPLES = Path(__file__).parents[3] / "formats" / "config-v1"
SECOND_PATH = """
[[paths]]
points = [{ node = "core", out = "eth2" }, { node = "dc", in = "eth2" }]
"""


class Operator:
    def __init__(self, folder, capsys):
        self.capsys = capsys
        self.description, self.out = folder / "net.toml", folder / "net"
        self.description.write_text(self.run("init", "--example"))

    def run(self, *words, status=0):
        assert main(list(map(str, words))) == status, self.capsys.readouterr()
        return "".join(self.capsys.readouterr())

    def init(self, *options, status=0):
        return self.run("init", self.description, "--out", self.out, *options, status=status)

    def edit(self, old, new, file=None):
        file = file or self.description
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def agent(self, node):
        return load_agent(self.out / mqtt.node_id(node) / "agent.toml")

    def controller(self):
        return load_controller(self.out / "controller" / "controller.toml")

    def keys(self, node):
        return read_key_file(self.out / node / "keys")

    def snapshot(self):
        return {file: file.read_bytes() for file in self.out.glob("*/*")}


@pytest.fixture
def operator(tmp_path, capsys):
    return Operator(tmp_path, capsys)


def test_one_entry_gives_both_directions(operator):
    operator.init()
    nodes = ("office", "core", "dc")
    there, back = zip(*(operator.agent(node).paths for node in nodes), strict=True)
    assert [(p.hop, p.interface, p.direction) for p in there] == [
        (0, "eth1", "leaving"),
        (1, "eth0", "arriving"),
        (2, "eth0", "arriving"),
    ]
    assert [(p.hop, p.interface, p.direction) for p in back] == [
        (2, "eth1", "arriving"),
        (1, "eth1", "arriving"),
        (0, "eth0", "leaving"),
    ]
    assert there[1].src == back[1].dst == (ip_network("10.1.0.0/16"),)
    assert there[1].upstream == back[1].downstream == back[2].marker_to == ("10.0.1.1", 7470)
    assert operator.controller().paths == (there[0].spec, back[0].spec)
    assert operator.agent("core").broker == operator.agent("office").broker


def test_a_point_can_have_its_own_view_of_each_direction(operator):
    own = 'in = "eth0", src = "192.0.2.7", reverse = { direction = "arriving", interface = "lan" }'
    operator.edit('"dc", in = "eth0"', f'"dc", {own}')
    operator.init()
    there, back = operator.agent("dc").paths
    assert there.src == back.dst == (ip_network("192.0.2.7"),)
    assert (back.interface, back.direction) == ("lan", "arriving")


def test_each_node_gets_only_its_own_secrets(operator):
    operator.edit("reverse = true", "")
    operator.init()
    full = operator.keys("controller").paths["office-dc"].generations[1]
    texts = {file.parent.name: text.decode() for file, text in operator.snapshot().items()}
    texts |= {file.parent.name: file.read_text() for file in operator.out.glob("*/keys")}

    def holders(secret):
        return {name for name, text in texts.items() if secret in text} - {"controller"}

    def encoded(key):
        return base64.b64encode(key).decode()

    assert [holders(encoded(full.secrets[hop])) for hop in range(3)] == [
        {"office"},
        {"office", "core"},
        {"office", "dc"},
    ]
    assert holders(encoded(full.relay_keys[1])) == {"office", "core"}
    for owner in "office", "controller":
        password = operator.keys(owner).password.encode()
        places = [file for file, text in operator.snapshot().items() if password in text]
        assert places == [operator.out / owner / "keys"]
    assert len({operator.keys(node).password for node in ("office", "core", "dc")}) == 3
    assert {stat.S_IMODE(file.stat().st_mode) for file in operator.snapshot()} == {0o600}
    assert "secrets" not in repr(operator.keys("office"))


def test_running_again_changes_nothing_and_a_new_path_keeps_the_keys(operator):
    operator.init()
    before, office = operator.snapshot(), operator.keys("office")
    operator.init()
    assert operator.snapshot() == before
    operator.description.write_text(operator.description.read_text() + SECOND_PATH)
    assert "kept the keys of 2 of 3 paths" in operator.init()
    assert operator.keys("office") == office
    assert mqtt.matches(operator.keys("core").password, operator.keys("controller").logins["core"])
    operator.run("check", operator.out)


def test_keys_are_discarded_only_on_request(operator):
    operator.init()
    before, old = operator.snapshot(), operator.keys("controller").paths["office-dc"]
    operator.edit('    { node = "core", in = "eth0", out = "eth1" },\n', "")
    assert "--force" in operator.init(status=2)
    assert operator.snapshot() == before
    said = operator.init("--force")
    assert "discarded the keys of the path 'office-dc'" in said
    assert "core is no longer used" in said
    ((generation, new),) = operator.keys("controller").paths["office-dc"].generations.items()
    assert generation == 2
    assert not set(new.secrets.values()) & set(old.generations[1].secrets.values())


def test_node_keys_are_not_replaced_when_the_controllers_are_gone(operator):
    operator.init()
    shutil.rmtree(operator.out / "controller")
    before = operator.snapshot()
    assert "no key could be kept" in operator.init(status=2)
    assert operator.snapshot() == before


def test_a_source_whose_key_file_is_gone_gets_a_new_password(operator):
    operator.init()
    old = operator.keys("dc")
    (operator.out / "dc" / "keys").unlink()
    assert "dc has a new broker password" in operator.init()
    assert operator.keys("dc").paths == old.paths
    assert not mqtt.matches(old.password, operator.keys("controller").logins["dc"])


def test_rotation_reaches_each_source_last(operator):
    def held(path):
        nodes = ("office", "core", "dc", "controller")
        return [sorted(operator.keys(node).paths[path].generations) for node in nodes]

    operator.init()
    assert "no new keys are waiting" in operator.run("rotate", operator.out, "--activate", status=2)
    for _ in range(2):
        operator.run("rotate", operator.out)
        operator.init()
        assert held("office-dc") == [[1], [1, 2], [1, 2], [1, 2]]
        assert held("office-dc-reverse") == [[1, 2], [1, 2], [1], [1, 2]]
    operator.run("rotate", operator.out, "--activate")
    assert held("office-dc") == [[1, 2]] * 4
    operator.run("rotate", operator.out, "--path", "office-dc")
    operator.run("rotate", operator.out, "--activate")
    assert (held("office-dc"), held("office-dc-reverse")) == ([[2, 3]] * 4, [[1, 2]] * 4)
    operator.run("check", operator.out)
    assert "Did you mean" in operator.run("rotate", operator.out, "--path", "office", status=2)


@pytest.mark.parametrize("name", ["../up", "a/+/#", "controller", "路由器 1", "x:y %u", "-rf", "."])
def test_a_name_stays_text(operator, name):
    operator.edit("office =", f'"{name}" =')
    operator.edit('node = "office"', f'node = "{name}"')
    operator.init()
    folder = mqtt.node_id(name)
    assert {path.name for path in operator.out.iterdir()} == {
        folder,
        *("core", "dc", "controller", "broker"),
    }
    assert folder not in ("controller", "broker")
    config = operator.agent(name)
    assert config.node == name
    assert mqtt.report_topic(config.paths[0].spec).split("/")[3:-1] == [folder]
    rules = f"user {folder}\ntopic write pqm/v1/reports/{folder}/+\n"
    assert rules in (operator.out / "broker" / "acl").read_text()
    assert not set(folder) & set("/+#:% ")


def test_tls_files_go_only_where_they_are_needed(operator):
    make_certificates(operator.description.parent)
    tls = 'ca = "ca.pem"\ncertificate = "certificate.pem"\nprivate_key = "private-key.pem"\n'
    operator.edit("[broker]\n", f"[broker]\n{tls}")
    operator.init()
    assert sorted(str(file.relative_to(operator.out)) for file in operator.out.glob("*/*.pem")) == [
        "controller/certificate.pem",
        "controller/private-key.pem",
        "core/ca.pem",
        "dc/ca.pem",
        "office/ca.pem",
    ]
    assert str(operator.agent("dc").broker) == "mqtts://192.0.2.10:7471"


@pytest.mark.parametrize(
    ("ca", "cause"),
    [
        ("private-key.pem", "holds a private key"),
        ("net.toml", "holds no PEM certificate"),
        ("absent.pem", "No such file"),
    ],
)
def test_a_wrong_ca_is_refused_before_it_reaches_a_router(operator, ca, cause):
    make_certificates(operator.description.parent)
    operator.edit('listen = "192.0.2.10"', f'url = "mqtts://192.0.2.10"\nca = "{ca}"')
    for said in operator.init(status=2), operator.run("check", operator.description, status=2):
        assert "net.toml: broker.ca: " in said and cause in said
    assert not operator.out.exists()


def test_a_dashboard_beyond_loopback_needs_a_token(operator):
    operator.edit("[nodes]", '[controller]\ndashboard = "0.0.0.0"\n[nodes]')
    operator.init()
    token = load_token(operator.controller())
    operator.init()
    assert len(token) >= 32
    assert load_token(operator.controller()) == token
    operator.edit('token_file = "token"', "", operator.controller().file)
    assert "needs a token" in operator.run("check", operator.out, status=2)


@pytest.mark.parametrize(
    ("edits", "warning"),
    [
        ([("listen =", "#")], "the broker is on loopback"),
        ([("src =", "#"), ("dst =", "#")], "turns off at 'core' will read as loss"),
        ([("10.0.1.2", "10.0.1.2:9")], "use different ports"),
        ([("10.2.0.0/16", "10.0.0.0/8")], "traffic for 'core' itself will read as loss"),
        ([("10.2.0.0/16", "10.0.0.0/8")], "traffic from 'core' itself will read as injected"),
        ([("reverse =", 'cut = "clock"\npayload = false\nreverse =')], "a UDP stream that starts"),
    ],
)
def test_what_is_unlikely_to_work_draws_a_warning(operator, edits, warning):
    assert "warning" not in operator.init().replace(str(operator.out), "")
    for old, new in edits:
        operator.edit(old, new)
    assert warning in operator.init()


def test_check_finds_nodes_that_disagree(operator, tmp_path):
    operator.init()
    operator.edit("interval = 10.0", "interval = 5s", operator.out / "core" / "agent.toml")
    assert "path 'office-dc': interval" in operator.run("check", operator.out, status=2)
    operator.init()
    operator.run("init", operator.description, "--out", tmp_path / "other")
    shutil.copy(tmp_path / "other" / "core" / "keys", operator.out / "core")
    assert "path 'office-dc': keys" in operator.run("check", operator.out, status=2)


def test_an_open_key_file_draws_a_warning(operator):
    operator.init()
    (operator.out / "core" / "keys").chmod(0o644)
    assert "chmod 600" in operator.run("check", operator.out / "core")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "not a pqm key file"),
        (lambda text: text.replace('"pqm_keys": 1', '"pqm_keys": 9'), "version 9 is unknown"),
        (lambda text: text.replace('"marker_key": "', '"marker_key": "AAAA'), "damaged"),
        (lambda text: text.replace('"user": "core"', '"user": "dc"'), "the keys of 'dc'"),
        (lambda text: text.replace('"office-dc"', '"old"'), "no keys for the path 'office-dc'"),
    ],
)
def test_a_bad_key_file_is_named_but_not_shown(operator, spoil, message):
    operator.init()
    file = operator.out / "core" / "keys"
    secret = operator.keys("core").paths["office-dc"].generations[1].secrets[1]
    file.write_text(spoil(file.read_text()))
    with pytest.raises(InputError, match=message) as caught:
        load_keys(operator.agent("core"))
    assert str(caught.value).startswith(str(file))
    assert base64.b64encode(secret).decode()[:12] not in str(caught.value)


def test_files_of_version_1_still_open(operator):
    operator.run("check", SAMPLES / "description.toml", SAMPLES)
    agent = load_agent(SAMPLES / "a" / "agent.toml")
    (path,) = agent.paths
    assert (path.spec.points, path.spec.beta, path.downstream) == (("a", "b"), 0.02, ("::1", 7470))
    assert sorted(load_keys(agent).keyring(path.spec)) == [1]
    controller = load_controller(SAMPLES / "controller" / "controller.toml")
    assert controller.retention == 7 * 86400
    assert load_keys(controller).paths["a-b"].staged == 2
    assert mqtt.matches(load_keys(agent).password, load_keys(controller).logins["a"])


def test_files_of_version_2_still_open(operator):
    samples = SAMPLES.with_name("config-v2")
    operator.run("check", samples / "description.toml", samples)
    agent = load_agent(samples / "a" / "agent.toml")
    assert {port.interface for port in agent.network.ports} == {"eth1", "lan"}
    assert (agent.paths[0].spec.max_delay, agent.paths[0].spec.ignore) == (0.05, "udp port 53")
    controller = load_controller(samples / "controller" / "controller.toml")
    assert [node.edges for node in controller.network.topology.nodes] == [("lan",), ("lan",)]


def test_the_keys_that_extend_version_2_still_open(operator):
    samples = SAMPLES.with_name("config-v2-extended")
    operator.run("check", samples / "description.toml", samples)
    agent = load_agent(samples / "a" / "agent.toml")
    assert agent.name_rules and agent.network.only_listed
    assert not agent.network.spec.payload and not agent.paths[0].spec.payload
    controller = load_controller(samples / "controller" / "controller.toml")
    scans = Policy(Cause.FILTER, "lan", True, "scans", "fw", "forward")
    assert controller.expected_drops == {("a", Cause.QUEUE), ("a", scans)}
    assert list(controller.names.values()) == ["office"]
