"""The real pqm programs, set up as `pqm init` would, and what the controller says."""

import json
import queue
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeAlias

import tomli_w

from pqm.config.generate.description import load_description
from pqm.config.generate.output import write_folder
from pqm.config.mqtt import CONTROLLER, node_id
from sim.supervisor import Supervisor

Event: TypeAlias = dict[str, Any]  # one line of `pqm-controller run --json`

VERDICTS = ("verdict", "network")  # the events that are one

_MAX_EVENTS = 100_000
_READY = re.compile(r"\bready\b")
# -P: the working directory may hold a folder named `controller`, as `pqm init` makes one.
_PYTHON = (sys.executable, "-P", "-m")


@dataclass(frozen=True)
class Layout:
    """The parts of a description that depend on the network."""

    nodes: Mapping[str, Mapping[str, Any]]
    paths: Sequence[Mapping[str, Any]]
    launchers: Mapping[str, Sequence[str]] = field(default_factory=dict)
    agent: str = "router_agent"  # the module that an honest node runs
    links: Sequence[Mapping[str, Any]] = ()

    def __add__(self, other: "Layout") -> "Layout":
        nodes, launchers = {**self.nodes, **other.nodes}, {**self.launchers, **other.launchers}
        paths, links = [*self.paths, *other.paths], [*self.links, *other.links]
        return Layout(nodes, paths, launchers, self.agent, links)


class Monitor:
    """A controller with its own broker, and an agent on each node."""

    def __init__(
        self, supervisor: Supervisor, broker: tuple[str, int], dashboard_port: int | None
    ) -> None:
        self._supervisor, self._broker, self._port = supervisor, broker, dashboard_port
        self._events: queue.Queue[Event] = queue.Queue(_MAX_EVENTS)
        self._seen: dict[str, Event] = {}
        self._configs = supervisor.folder / "nodes"

    @property
    def dashboard(self) -> str | None:
        """The dashboard's address, where it is on."""
        self.wait_for_controller()
        address: str | None = self._seen["started"]["dashboard"]
        return address

    def start(
        self, layout: Layout, settings: Mapping[str, Any], cheats: Collection[str] = ()
    ) -> None:
        """The sources start last, so that their first markers find everyone listening."""
        self.start_controller(layout, settings)
        sources = {path["points"][0]["node"] for path in layout.paths}
        self._start_agents(layout, layout.nodes.keys() - sources, cheats)
        self._start_agents(layout, sources, cheats)

    def start_controller(self, layout: Layout, settings: Mapping[str, Any]) -> None:
        self._write_configs(layout, settings)
        config = self._configs / CONTROLLER / "controller.toml"
        command = [*_PYTHON, "controller", "run", str(config), "--json"]
        output = self._supervisor.spawn("controller", command, piped=True).stdout
        assert output
        self._supervisor.thread("controller's reader", lambda: self._read(output))

    def wait_for_controller(self) -> None:
        """Only a caller that keeps time needs this: until then, the sources spool their reports."""
        self._supervisor.wait(
            "the controller to start", lambda: {"started", "ready"} <= set(self._seen)
        )

    def next_event(self, timeout: float) -> Event | None:
        try:
            event = self._events.get(timeout=timeout)
        except queue.Empty:
            event = None
        self._supervisor.check()
        return event

    def verdicts(self, patience: float = 90.0) -> Iterator[Event]:
        """Each verdict that has not been read yet, waiting up to `patience` seconds for each."""
        found: list[Event] = []

        def arrived() -> bool:
            while event := self.next_event(0):
                if event["event"] in VERDICTS:
                    found.append(event)
                    break
            return bool(found)

        while True:
            self._supervisor.wait("a verdict", arrived, patience)
            yield found.pop()

    def _write_configs(self, layout: Layout, settings: Mapping[str, Any]) -> None:
        dashboard = "off" if self._port is None else f"127.0.0.1:{self._port}"
        settings = dict(settings)
        description = {
            "network": settings.pop("network", {}),
            "names": settings.pop("names", {}),
            "version": 1,
            "controller": {"dashboard": dashboard, "state_dir": "state"},
            "broker": {"listen": "{}:{}".format(*self._broker)},
            # The scratch folder is its owner's alone, so agents started as root stay root.
            "defaults": {"user": "root", "state_dir": "state", **settings},
            "nodes": layout.nodes,
            "paths": layout.paths,
            "links": layout.links,
        }
        file = self._supervisor.folder / "description.toml"
        file.write_text(tomli_w.dumps(description), encoding="utf-8")
        write_folder(load_description(file), self._configs)

    def _start_agents(
        self, layout: Layout, nodes: Collection[str], cheats: Collection[str]
    ) -> None:
        for node in nodes:
            program = ["sim.adversary", str(orders_file(self._supervisor, node))]
            config = self._configs / node_id(node) / "agent.toml"
            launcher = layout.launchers.get(node, ())
            command = [*launcher, *_PYTHON, *(program if node in cheats else [layout.agent])]
            self._supervisor.spawn(_agent(node), [*command, "run", config])
        logs = [self._supervisor.log(_agent(node)) for node in nodes]
        self._supervisor.wait(
            "the agents to start",
            lambda: all(_READY.search(log.read_text(errors="replace")) for log in logs),
        )

    def _read(self, output: IO[bytes]) -> None:
        with output, self._supervisor.log("controller").open("ab", buffering=0) as log:
            for line in output:
                event = json.loads(line)
                self._seen[event["event"]] = event
                if event["event"] not in VERDICTS:
                    log.write(f"{event['text']}\n".encode())
                if self._events.full():
                    self._events.get()  # nobody reads them; keep the newest
                self._events.put(event)


def orders_file(supervisor: Supervisor, node: str) -> Path:
    """Where a cheating agent reads which of its faults are in force."""
    return supervisor.folder / f"orders-{node_id(node)}.json"


def _agent(node: str) -> str:
    return f"agent on {node_id(node)}"
