"""Three Linux routers, a - b - c, with real agents, Mosquitto and a controller.

The broker and the controller run at a. Traffic goes from a to c.
"""

import contextlib
import fcntl
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
import urllib.request
from functools import partial
from itertools import pairwise

import pytest
import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from controller.history.reader import HistoryReader
from controller.history.store import History
from pqm.config.controller import load_controller
from pqm.config.generate.description import load_description
from pqm.config.generate.output import write_folder
from tests.support import needs
from tests.support.namespaces import Namespace
from tests.support.services import Mosquitto, make_certificates, wait_for

NODES = ("a", "b", "c")
ADDRESSES = {
    4: {"a": "10.0.1.1", "b": "10.0.1.2", "c": "10.0.2.2"},
    6: {"a": "fd00:1::1", "b": "fd00:1::2", "c": "fd00:2::2"},
}
BROKER_HOST = "10.0.0.1"
METRICS = "127.0.0.1:9470"
TRAFFIC_SECONDS = 300
PATIENCE = 90  # seconds for a program to start on a busy machine
NICE = -10  # for controllers too, which their agents would otherwise starve
TUNSETIFF, IFF_TUN_NO_PI = 0x400454CA, 0x1001
DEFAULTS = {"interval": 0.5, "margin": 0.15, "restart_grace": 30, "metrics": METRICS}


class Program:
    """A process whose output goes to files, and that can be started again."""

    def __init__(self, namespace, folder, name, *command):
        self.namespace, self.command = namespace, [sys.executable, "-m", *map(str, command)]
        self.out, self.err = folder / f"{name}.out", folder / f"{name}.err"
        self.wrapper, self.environment, self.process = [], {}, None
        self.out.touch()
        self.err.touch()

    def start(self):
        with self.namespace.entered(), self.out.open("ab") as out, self.err.open("ab") as err:
            self.process = subprocess.Popen(
                [*self.wrapper, *self.command],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=os.environ | self.environment,
            )
        with contextlib.suppress(
            PermissionError
        ):  # ahead of the test workers, which fill the cores
            os.setpriority(os.PRIO_PROCESS, self.process.pid, NICE)

    def log(self):
        return self.out.read_text() + self.err.read_text()

    def says(self, words, times=1):
        wait_for(
            lambda: self.log().count(words) >= times or self.process.poll(), self.log, PATIENCE
        )
        assert self.log().count(words) >= times, self.log()

    @contextlib.contextmanager
    def saying(self, words):
        """Waits afterwards for the words to be said once more."""
        before = self.log().count(words)
        yield
        self.says(words, before + 1)

    def reload(self, answer="reloaded"):
        with self.saying(answer):
            self.process.send_signal(signal.SIGHUP)

    def stop(self, how=signal.SIGKILL):
        if self.process:
            self.process.send_signal(how)
            return self.process.wait(30)
        return None

    def metric(self, name, **labels):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with self.namespace.entered(), direct.open(f"http://{METRICS}/metrics", timeout=20) as page:
            families = text_string_to_metric_families(page.read().decode())
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"pqm_agent_{name}" and labels.items() <= sample.labels.items()
        )


class _Broker(Mosquitto):
    def prepare(self):
        command = super().prepare()
        config = command[-1]  # it may listen everywhere, as its namespace leads nowhere else
        config.write_text(config.read_text().replace(" 127.0.0.1\n", " 0.0.0.0\n"))
        return command


class Lab(contextlib.ExitStack):
    def __init__(self, folder):
        needs.root()
        needs.program("ip", "iproute2")
        super().__init__()
        self.folder, self.out = folder, folder / "out"
        self.net = {name: self.enter_context(contextlib.closing(Namespace())) for name in NODES}
        self.agents = {
            name: Program(net, folder, name, "router_agent", "run", self.config(name))
            for name, net in self.net.items()
        }
        config = self.out / "controller" / "controller.toml"
        self.controller = Program(self.net["a"], folder, "controller", "controller", "run", config)
        self.controller.command.append("--json")
        for program in (*self.agents.values(), self.controller):
            self.callback(program.stop)
        self.net["a"].ip(f"addr add {BROKER_HOST}/32 dev lo")
        self.net["b"].sysctl("ipv4/ip_forward", 1)
        self.net["b"].sysctl("ipv6/conf/all/forwarding", 1)
        for left, right in pairwise(NODES):
            self.connect(left, right)

    def config(self, node):
        return self.out / node / "agent.toml"

    def connect(self, left, right):
        self.net[left].ip(f"link add out type veth peer name in netns {self.net[right].path}")
        self.address(left, right)

    def address(self, left, right):
        link = NODES.index(right)
        for node, interface, own in ((left, "out", 1), (right, "in", 2)):
            commands = [
                f"addr replace 10.0.{link}.{own}/24 dev {interface}",
                f"addr replace fd00:{link}::{own}/64 dev {interface} nodad",
                f"link set {interface} up",
            ]
            if node != "b":
                commands += [f"route replace 10.0.0.0/16 via 10.0.{link}.{3 - own}"]
                commands += [f"route replace fd00::/16 via fd00:{link}::{3 - own}"]
            elif interface == "in":
                commands += [f"route replace {BROKER_HOST} via 10.0.1.1"]
            self.net[node].ip(*commands)
        # The kernel brings a link into use a moment later, and on a busy machine much later.
        for node, interface in ((left, "out"), (right, "in")):
            show = partial(self.net[node].run, "ip", "-6", "route", "show", "table", "local")
            wait_for(lambda show=show, name=interface: f"ff00::/8 dev {name}" in show(), "a link")

    def connect_by_tun(self, left, right):
        """In place of the veth: two interfaces without Ethernet, and a thread between them."""
        self.net[left].ip("link delete out")
        ends = []
        for node, name in ((left, b"out"), (right, b"in")):
            with self.net[node].entered():
                ends.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
            self.callback(os.close, ends[-1])
            fcntl.ioctl(ends[-1], TUNSETIFF, struct.pack("16sH22x", name, IFF_TUN_NO_PI))
            self.net[node].ip(f"link set {name.decode()} txqueuelen 20000")
        self.address(left, right)

        def carry(_):
            for one, other in (ends, ends[::-1]):
                with contextlib.suppress(BlockingIOError):
                    while True:
                        os.write(other, os.read(one, 2000))

        self.repeat(carry, pause=0.002)

    def describe(self, family=4, tls=False, nodes=None, path=None, more_paths=(), **defaults):
        """Writes every config. Keys that exist are kept."""
        file = self.description(family, tls, nodes, path, more_paths, **defaults)
        write_folder(load_description(file), self.out, force=True)

    def description(self, family=4, tls=False, nodes=None, path=None, more_paths=(), **defaults):
        self.family, self.tls = family, tls
        broker = {"url": f"{'mqtts' if tls else 'mqtt'}://{BROKER_HOST}:1883"}
        if tls:
            make_certificates(self.folder, BROKER_HOST)
            broker["ca"] = "ca.pem"
        points = [{"node": "a", "out": "out"}, {"node": "b", "in": "in", "out": "out"}]
        main = {
            "name": "main",
            "src": [each["a"] for each in ADDRESSES.values()],
            "dst": [each["c"] for each in ADDRESSES.values()],
            "points": [*points, {"node": "c", "in": "in"}],
        }
        description = {
            "version": 1,
            "defaults": DEFAULTS | defaults,
            "controller": {"dashboard": "off"},
            "broker": broker,
            "nodes": {
                name: {"address": ADDRESSES[family][name]} | (nodes or {}).get(name, {})
                for name in NODES
            },
            "paths": [main | (path or {}), *(main | more for more in more_paths)],
        }
        (file := self.folder / "lab.toml").write_text(tomli_w.dumps(description))
        return file

    def start(self, traffic=True):
        certificates = self.folder if self.tls else None
        with self.net["a"].entered():
            self.broker = self.enter_context(_Broker(1883, self.out / "broker", certificates))
        for program in (self.controller, self.agents["b"], self.agents["c"]):
            program.start()
        if traffic:
            self.send_steadily()
        for program in (self.controller, self.agents["b"], self.agents["c"]):
            program.says("ready")
        self.agents["a"].start()
        self.agents["a"].says("ready")

    def udp(self, family=None):
        """A socket at a, and the address of one at c that lets its buffer overflow."""
        family = family or self.family
        kind = (socket.AF_INET if family == 4 else socket.AF_INET6, socket.SOCK_DGRAM)
        sink = self.enter_context(self.net["c"].socket(*kind))
        sink.bind(("", 0))
        sender = self.enter_context(self.net["a"].socket(*kind))
        return sender, (ADDRESSES[family]["c"], sink.getsockname()[1])

    def tcp(self, family):
        """Both ends of a connection from a to c."""
        kind = socket.AF_INET if family == 4 else socket.AF_INET6
        with self.net["c"].socket(kind) as listener:
            listener.bind(("", 0))
            listener.listen()
            client = self.enter_context(self.net["a"].socket(kind))
            client.connect((ADDRESSES[family]["c"], listener.getsockname()[1]))
            return client, self.enter_context(listener.accept()[0])

    def repeat(self, step, pause=0.01):
        """Calls `step(count)` until the lab closes."""
        stopping, end = threading.Event(), time.monotonic() + TRAFFIC_SECONDS

        def loop():
            count = 0
            while not stopping.wait(pause) and time.monotonic() < end:
                with contextlib.suppress(OSError):  # a test has taken a link away
                    step(count := count + 1)

        (thread := threading.Thread(target=loop)).start()
        self.callback(thread.join)
        self.callback(stopping.set)

    def send_steadily(self, flows=10, burst=30, pause=0.01):
        routes = [self.udp() for _ in range(flows)]

        def step(count):
            for number in range(burst):
                sender, sink = routes[number % flows]
                sender.sendto(b"%d %d" % (count, number), sink)

        self.repeat(step, pause)

    def drop(self, node, rule, hook="forward"):
        chain = f"chain c {{ type filter hook {hook} priority 0; {rule} drop; }}"
        nft = needs.program("nft", "nftables")
        self.net[node].run(nft, "-f", "-", stdin=f"table inet {hook}_fault {{\n{chain}\n}}\n")

    def stop_dropping(self, node, hook="forward"):
        self.net[node].run(needs.program("nft", "nftables"), f"delete table inet {hook}_fault")

    def events(self, kind):
        lines = self.controller.out.read_text().split("\n")[:-1]
        return [event for event in map(json.loads, lines) if event["event"] == kind]

    def verdicts(self, path="main", after=0):
        return [v for v in self.events("verdict") if v["path"] == path and v["ended"] > after]

    def stored(self):
        """The verdicts in the database, oldest first. A killed controller may not log its last."""
        return self._read(lambda reader: reader.verdicts("main", limit=1000))[::-1]

    def stored_incidents(self):
        return self._read(HistoryReader.incidents)[::-1]

    def _read(self, question):
        config = load_controller(self.out / "controller" / "controller.toml")
        with contextlib.closing(History(config.database)) as history:
            return question(HistoryReader(history.database))

    def wait(self, status="ok", count=1, path="main", after=None):
        """The first verdicts with that status on intervals that end from now on."""
        after = time.time() if after is None else after

        def enough():
            found = [each for each in self.verdicts(path, after) if each["verdict"] == status]
            return len(found) >= count and found[:count]

        return wait_for(enough, self.story)

    def assert_resumes(self):
        """Called when all is running again: the third interval to end from now is measured."""
        now = time.time()
        self.wait(after=now)
        assert "ok" in [each["verdict"] for each in self.verdicts(after=now)[:3]], self.story()

    def assert_no_alarm(self):
        verdicts = self.events("verdict")
        assert not [each for each in verdicts if each["verdict"] == "faulty"], self.story()
        assert not [each for each in self.events("incident") if each["incident"]["link"]]
        names = [(each["path"], each["interval"]) for each in verdicts]
        assert len(set(names)) == len(names), self.story()
        for program in self.agents.values():
            assert "Traceback" not in program.log(), program.log()

    def story(self):
        said = [f"{v['interval']} {v['verdict']} {v['reason']}" for v in self.events("verdict")]
        logs = [self.controller.err.read_text(), *(each.log() for each in self.agents.values())]
        return "\n".join([*said, *logs])


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as made:
        yield made
