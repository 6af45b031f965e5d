"""A deployment from `pqm init`, real controller processes, and sources that publish by hand."""

import json
import signal
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import paho.mqtt.client as paho
import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from pqm.config import mqtt
from pqm.config.agent import load_agent
from pqm.config.generate.description import load_description
from pqm.config.generate.output import write_folder
from pqm.config.keyfile import load_keys
from pqm.errors import Refused
from pqm.protocol.report import check_receipt, peek
from tests.support.services import free_port, wait_for

_BROWSER = httpx.Client(trust_env=False, timeout=30, headers={"Connection": "close"})


class Site:
    """Every path starts at the node "a", but for those named in `sources`."""

    def __init__(self, folder, paths=("p",), points=3, sources=(), **tables):
        self.folder, self.out = folder, folder / "out"
        self.config = self.out / "controller" / "controller.toml"
        self.names, self.sources = list(paths), dict(sources)
        self.behind = list("bcdefgh"[: points - 1])
        self.tables = {"broker": {"listen": f"127.0.0.1:{free_port()}"}, **tables}
        self.tables["controller"] = {"dashboard": "127.0.0.1:0", **tables.get("controller", {})}
        self._running = []
        self.init()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in self._running:
            each.close()

    def init(self):
        nodes = ["a", *self.sources.values(), *self.behind]
        paths = [
            {
                "name": name,
                "points": [
                    {"node": node, "interface": "lo"}
                    for node in (self.sources.get(name, "a"), *self.behind)
                ],
            }
            for name in self.names
        ]
        addresses = {node: {"address": "127.0.0.1"} for node in nodes}
        file = self.folder / "site.toml"
        file.write_text(tomli_w.dumps({**self.tables, "nodes": addresses, "paths": paths}))
        write_folder(load_description(file), self.out, force=True)

    def controller(self, wait=True, **options):
        self._running.append(controller := Controller(self.config, **options))
        if wait:
            controller.wait("ready")
        return controller

    def source(self, node="a"):
        config = load_agent(self.out / mqtt.node_id(node) / "agent.toml")
        self._running.append(source := Source(config))
        return source


class Controller:
    def __init__(self, config, **options):
        command = [sys.executable, "-m", "controller", "run", str(config), "--json"]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
        )
        self.lines, self.strays = [], []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stdout:
            for line in self.process.stdout:
                if line.startswith("{"):
                    self.lines.append(json.loads(line))
                else:
                    self.strays.append(line)

    def events(self, event, **fields):
        wanted = {"event": event, **fields}.items()
        return [line for line in list(self.lines) if all(line.get(k) == v for k, v in wanted)]

    def wait(self, event, count=1, **fields):
        wait_for(lambda: len(self.events(event, **fields)) >= count, self.story)
        return self.events(event, **fields)[count - 1]

    def story(self):
        return "\n".join([*(line["text"] for line in self.lines[-30:]), *self.strays[-40:]])

    def get(self, route):
        return _BROWSER.get(self.wait("started")["dashboard"] + route)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    def reload(self):
        count = len(self.events("reload"))
        self.process.send_signal(signal.SIGHUP)
        return self.wait("reload", count + 1)

    def stop(self):
        """A clean stop, after a life without a traceback."""
        self.process.terminate()
        assert self.process.wait(30) == 0, self.story()
        self._reader.join()
        assert not self.strays, self.story()
        assert self.lines[-1]["event"] == "stopped"

    def close(self):
        self.process.kill()
        self.process.wait()
        self._reader.join()


class Source:
    """The broker client of an agent that does only what it is told."""

    def __init__(self, config):
        self.keys = load_keys(config)
        self.specs = {path.spec.name: path.spec for path in config.paths if path.hop == 0}
        self.receipts = {}  # (path, run, interval): when the first came
        self.subscribed = threading.Event()
        self._by_topic = {mqtt.receipt_topic(spec): spec for spec in self.specs.values()}
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.username_pw_set(self.keys.user, self.keys.password)
        client.reconnect_delay_set(0.1, 0.5)
        if config.broker.tls:
            client.tls_set(config.broker.ca)
        client.on_connect = lambda *_: client.subscribe(mqtt.readable(self.keys.user), 1)
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_message = self._take_receipt
        client.connect_async(*config.broker.address)
        client.loop_start()

    def _take_receipt(self, _client, _data, message):
        spec = self._by_topic[message.topic]
        try:
            run, interval = check_receipt(spec, self.keys.keyring(spec), message.payload)
        except Refused:
            return
        self.receipts.setdefault((spec.name, run, interval), time.monotonic())

    def report(self, traffic, path, interval, **options):
        keyring = self.keys.keyring(self.specs[path])
        return path, traffic.report(self.specs[path], keyring[max(keyring)], interval, **options)

    def publish(self, path, data, qos=1):
        assert self.subscribed.wait(30)
        return self.client.publish(mqtt.report_topic(self.specs[path]), data, qos)

    def unanswered(self, reports):
        return [
            (path, data)
            for path, data in reports
            if (path, (header := peek(data)).run, header.interval) not in self.receipts
        ]

    def deliver(self, *reports):
        """Sends them again and again, as an agent does, until each has its receipt."""
        deadline, again = time.monotonic() + 30, 0
        while waiting := self.unanswered(reports):
            assert time.monotonic() < deadline, f"{len(waiting)} reports got no receipt"
            if time.monotonic() > again:
                again = time.monotonic() + 1
                for report in waiting:
                    self.publish(*report)
            time.sleep(0.01)

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Hook(HTTPServer):
    """A webhook's receiver, which turns the first `failures` posts down."""

    def __init__(self, failures=0):
        super().__init__(("127.0.0.1", 0), _HookHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.failures, self.accepted = failures, []
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _HookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        notice = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.failures -= 1
        if self.server.failures < 0:
            self.server.accepted.append(notice)
        self.send_response(204 if self.server.failures < 0 else 503)
        self.end_headers()

    def log_message(self, *_):
        pass
