"""Which paths this controller answers for, and whether their sources still report."""

import asyncio
import time
from collections.abc import Collection, Sequence

from controller.history.db.schema import NETWORK_ROW
from controller.ingest.shards import ShardLocks
from controller.ingest.storage import Storage
from controller.log import Log
from controller.metrics import ControllerMetrics
from pqm.protocol.spec import PathSpec


class PathOwnership:
    def __init__(self, storage: Storage, metrics: ControllerMetrics, log: Log) -> None:
        self.joined = False  # whether this controller takes a share of the paths
        self.elsewhere: frozenset[str] = frozenset()  # the configured paths that are not ours
        self.has_network = False  # one controller judges all of it
        self._storage, self._metrics, self._log = storage, metrics, log
        self._locks = ShardLocks(storage.history.database)
        self._since: dict[str, float] = {}  # when each path became ours

    def __contains__(self, path: str) -> bool:
        return path in self._since

    async def claim(self, paths: Sequence[PathSpec], network: bool = False) -> set[str]:
        """Takes a fair share of the paths, and gives those that have just become ours."""
        wanted = [*paths, PathSpec(NETWORK_ROW, ("", "-"))] if network else paths
        names = await self._storage.call(lambda: self._locks.balance(wanted))
        had_network, self.has_network = self.has_network, NETWORK_ROW in names
        names.discard(NETWORK_ROW)
        before, now = self._since, time.time()  # the clock may have stepped back
        self._since = {name: min(before.get(name, now), now) for name in names}
        if not self.joined or before.keys() != names or had_network != self.has_network:
            text = f"judging {len(names):,} of {len(paths):,} paths"
            if self.has_network:
                text = f"{text}, and the network" if paths else "judging the network"
            self._log.event("paths" if self.joined else "ready", text, owned=len(names))
        self.joined = True
        self.elsewhere = frozenset(spec.name for spec in paths) - names
        self._metrics.paths_owned.set(len(names))
        return names - before.keys()

    async def release(self) -> None:
        """Leaves every path to the other controllers."""
        if self.joined:
            await asyncio.to_thread(self._locks.leave)
        self.joined, self._since, self.elsewhere = False, {}, frozenset()
        self.has_network = False
        self._metrics.paths_owned.set(0)

    async def notice_silence(self, uptime: tuple[float, float], heard: Collection[str]) -> None:
        """Only the time in which the broker answered and the path was ours counts as silence."""
        since, until = uptime
        history = self._storage.history
        listening = {
            name: max(since, taken) for name, taken in self._since.items() if name not in heard
        }
        if listening:
            changes = await self._storage.call(lambda: history.notice_silence(listening, until))
            self._log.changes(changes)
