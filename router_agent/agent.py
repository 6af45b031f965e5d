"""The running agent: its captures and paths, and how a reload changes them."""

import asyncio
import contextlib
import logging
import signal
import socket
from collections.abc import Callable, Coroutine
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from typing import Any, TypeAlias

from pqm.config.agent import AgentConfig
from pqm.config.parse.address import Address
from pqm.errors import PqmError
from pqm_mqtt import Login
from router_agent.capture import CapturePlace, network_places, new_source, places_of
from router_agent.capture.threads import Capture
from router_agent.control_socket import ControlSocket, Peer, family_of, resolve
from router_agent.drops.router import RouterDrops
from router_agent.intervals import Numbering, announce_intervals
from router_agent.joining.follower import Follower
from router_agent.metrics import AgentMetrics
from router_agent.network.agent import NetworkAgent
from router_agent.network.router import is_trusted
from router_agent.path_agent import PathAgent, Services
from router_agent.reports.publisher import Publisher
from router_agent.settings import AgentSettings
from router_agent.system.netlink import plain_address
from router_agent.system.state_dir import StateDir

log = logging.getLogger(__name__)

_Task: TypeAlias = "asyncio.Task[None]"

_SET_AT_START = ("node", "listen", "state_dir", "user", "metrics", "ring", "workers", "name_rules")


def resolve_peers(config: AgentConfig) -> dict[Address, Peer]:
    named = {peer for p in config.paths for peer in (p.upstream, p.downstream, p.marker_to) if peer}
    peers = {address: resolve(address, family_of(config.listen)) for address in named}
    for address in {*config.agents, *(p.address for p in config.paths if p.address)} - named:
        with contextlib.suppress(PqmError):  # nothing is sent there
            peers[address] = resolve(address, socket.AF_INET6)
    return peers


def _agent_hosts(
    config: AgentConfig, peers: dict[Address, Peer]
) -> tuple[IPv4Address | IPv6Address, ...]:
    """Empty for a config that lists none, and then any host may be an agent's."""
    hosts = {plain_address(peer[0]) for peer in peers.values()} if config.agents else set()
    return tuple(sorted(hosts, key=str))


class Agent:
    """Making one does all that may need root; `run` needs only CAP_NET_RAW."""

    network_class: type[NetworkAgent] = NetworkAgent

    def __init__(
        self,
        settings: AgentSettings,
        folder: StateDir,
        path_class: type[PathAgent],
        drops: RouterDrops | None = None,
    ) -> None:
        config = settings.config
        self._settings = settings
        self._path_class = path_class
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = self._loop.create_future()
        self._metrics = AgentMetrics()
        self._numbering = Numbering(folder)
        self._publisher = Publisher(folder, config.spool, self._metrics)
        self._control = ControlSocket(config.listen, self._metrics)
        self._services = Services(self._control, self._publisher, self._metrics, drops=drops)
        self._paths: dict[str, PathAgent] = {}
        self._network: tuple[NetworkAgent, _Task] | None = None
        self._sources: dict[str, _Task] = {}
        self._publishing: tuple[Login, _Task] | None = None
        self._reload_wanted, self._reloading = asyncio.Event(), asyncio.Lock()
        self._folder, self._connections = folder, drops.connections if drops else None
        self._peers = resolve_peers(config)
        if config.metrics:
            self._metrics.serve(config.metrics)
        self._captures = self._new_captures(config, {})

    async def run(self, load: Callable[[], AgentSettings]) -> None:
        for stopping in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(stopping, self._end)
        self._loop.add_signal_handler(signal.SIGHUP, self._reload_wanted.set)
        self._control.start()
        try:
            await self._apply(self._settings, self._captures)
            config = self._settings.config
            log.info("ready: %s watches %s", config.node, self._watched())
            self._spawn(self._reload_on_request(load))
            if config.joined:
                told = lambda: self._settings, self._reload, self._translates
                self._spawn(Follower(*told, self._publisher, self._folder).run())
            await self._ended
        finally:
            self._shut_down()

    async def _reload_on_request(self, load: Callable[[], AgentSettings]) -> None:
        while await self._reload_wanted.wait():
            self._reload_wanted.clear()
            try:
                await self._reload(load)
            except (PqmError, OSError) as error:
                log.error("reload failed, and the old config stays: %s", error)

    async def _reload(self, load: Callable[[], AgentSettings]) -> None:
        async with self._reloading:
            try:
                settings = self._keep_what_is_fixed(await asyncio.to_thread(load))
                peers = await asyncio.to_thread(resolve_peers, settings.config)
                added = self._new_captures(settings.config, self._captures)
            except (PqmError, OSError):
                self._metrics.config_ok.set(0)
                raise
            self._peers = peers
            await self._apply(settings, added)
            log.info("reloaded: watching %s", self._watched())

    def _translates(self) -> bool:
        if self._connections and not self._network:  # else its captures keep the table
            self._connections.update()
        return bool(self._connections and self._connections.translations.active)

    def _keep_what_is_fixed(self, settings: AgentSettings) -> AgentSettings:
        fixed = {name: getattr(self._settings.config, name) for name in _SET_AT_START}
        if settings.config.node != fixed["node"]:
            raise PqmError(f"{settings.config.file}: is another node's config")
        if settings.config.joined != self._settings.config.joined:
            raise PqmError(f"{settings.config.file}: joining or leaving takes a restart")
        for name, value in fixed.items():
            if getattr(settings.config, name) != value:
                log.warning("`%s` has changed, which takes a restart", name)
        return replace(settings, config=replace(settings.config, **fixed))

    def _new_captures(
        self, config: AgentConfig, running: dict[CapturePlace, Capture]
    ) -> dict[CapturePlace, Capture]:
        """All of them, or none."""
        made: dict[CapturePlace, Capture] = {}
        try:
            for place in places_of(config):
                if place not in running:
                    source = new_source(place, config, self._control.port)
                    made[place] = Capture(
                        source, place.direction, self._metrics, self._fail_from_thread
                    )
        except PqmError:
            for capture in made.values():
                capture.stop()
            raise
        return made

    async def _apply(self, settings: AgentSettings, added: dict[CapturePlace, Capture]) -> None:
        """Cannot fail. A path whose entry is unchanged only learns of its new keys."""
        self._settings = settings
        if settings.keys.warning:
            log.warning("%s", settings.keys.warning)
        self._captures = self._captures | added
        self._publisher.spool.limit = settings.config.spool
        self._update_paths(settings)
        self._update_network(settings)
        self._update_login(settings.login)
        await self._update_captures(added)
        for name, path in self._paths.items():
            if path.hop == 0 and name not in self._sources:
                run = announce_intervals(
                    path.spec, self._numbering, path.newest_generation, path.announce
                )
                self._sources[name] = self._spawn(run)
        self._metrics.config_ok.set(1)

    def _update_paths(self, settings: AgentSettings) -> None:
        self._services.agents = _agent_hosts(settings.config, self._peers)
        points = {point.spec.name: point for point in settings.config.paths}
        for name, path in list(self._paths.items()):
            if points.get(name) != path.point:
                self._stop_path(name)
        for name, point in points.items():
            keyring = settings.keys.keyring(point.spec)
            if name in self._paths:
                self._paths[name].reload(keyring)
                self._paths[name].peers = self._peers
            else:
                workers = self._captures[CapturePlace.of(point)].source.workers
                path = self._path_class(point, keyring, self._peers, self._services, workers)
                self._paths[name] = self._control.listeners[point.spec.id] = path
            if point.hop == 0:
                self._publisher.add_path(point.spec, self._paths[name].keyring)

    def _update_network(self, settings: AgentSettings) -> None:
        config, keys = settings.config, settings.keys.network
        if self._network and self._network[0].network != config.network:
            self._stop_network()
        if self._network and keys:
            self._network[0].reload(keys)
        elif config.network and keys:
            if drops := self._services.drops:  # a joined node may gain or lose its edges
                drops.connections = self._connections if is_trusted(config.network) else None
            sources = {p: self._captures[p].source for p in network_places(config.network)}
            shared = self._publisher, self._metrics, sources, self._services.drops
            agent = self.network_class(config.node, config.network, keys, *shared)
            self._network = agent, self._spawn(agent.run())

    def _stop_network(self) -> None:
        if self._network:
            self._network[0].stop()
            self._network[1].cancel()
        self._network = None

    def _watched(self) -> str:
        watched = [*(["the network"] if self._network else []), *self._paths]
        return ", ".join(watched) or "nothing until its cables are accepted"

    async def _update_captures(self, added: dict[CapturePlace, Capture]) -> None:
        ports = self._network[0].captures if self._network else {}
        if self._network:
            points = (CapturePlace.of(path.point) for path in self._paths.values())
            self._network[0].port_metrics.leave_out({(p.interface, p.direction) for p in points})
        for place, capture in list(self._captures.items()):
            paths = [p.recorder for p in self._paths.values() if CapturePlace.of(p.point) == place]
            capture.serve(tuple(paths), ports.get(place))
            if not (paths or place in ports):
                await asyncio.to_thread(self._captures.pop(place).stop)
        for capture in added.values():
            capture.start()
        for capture in added.values():  # or the first marker would leave unseen
            await asyncio.to_thread(capture.settled.wait)

    def _update_login(self, login: Login | None) -> None:
        if self._publishing and self._publishing[0] != login:
            self._publishing[1].cancel()
            self._publishing = None
        if login and not self._publishing:
            self._publishing = (login, self._spawn(self._publisher.run(login)))

    def _stop_path(self, name: str) -> None:
        path = self._paths.pop(name)
        path.stop()
        del self._control.listeners[path.spec.id]
        self._publisher.forget(path.spec)
        if announcing := self._sources.pop(name, None):
            announcing.cancel()

    def _shut_down(self) -> None:
        self._stop_network()
        for name in list(self._paths):
            self._stop_path(name)
        for capture in self._captures.values():
            capture.stop()
        self._control.close()
        spool = self._publisher.spool
        spool.flush()
        if spool.in_memory:
            log.error("%d reports that the disk would not take are lost", spool.in_memory)
        log.info("stopped; %d reports wait in the spool", len(spool) - spool.in_memory)

    def _spawn(self, job: Coroutine[Any, Any, None]) -> _Task:
        """None of these jobs ends by itself, and the agent is of no use without any one."""
        task = asyncio.create_task(job)
        task.add_done_callback(self._job_ended)
        return task

    def _job_ended(self, task: _Task) -> None:
        if not task.cancelled():
            self._end(task.exception())

    def _fail_from_thread(self, error: Exception) -> None:
        self._loop.call_soon_threadsafe(self._end, error)

    def _end(self, error: BaseException | None = None) -> None:
        if self._ended.done():
            return
        if error:
            fault = RuntimeError("a part of the agent failed")  # ours, whatever its type
            fault.__cause__ = error
            self._ended.set_exception(fault)
        else:
            self._ended.set_result(None)
