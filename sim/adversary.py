"""A router that cheats: the real agent, with its own keys and no others, and a will of its own.

Run as `python -m sim.adversary ORDERS run CONFIG`. ORDERS lists the faults now in force.
"""

import asyncio
import json
import random
import sys
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from msgspec import structs

from pqm.network.recording.node import Recordings
from pqm.network.report import NodeReport
from pqm.protocol.drops import DropAccount
from pqm.protocol.onion import seal_layer
from pqm.protocol.recording import Recording
from pqm.protocol.verdict import PointState
from router_agent.agent import Agent
from router_agent.cli import main
from sim.local.kernel import OnASimulatedKernel, RouterOnASimulatedKernel

_LAST_MOMENT = 0.15  # of a hop's time-out, kept in hand by one that answers late
_CLAIMED_DROPS = 1000


class Cheat(OnASimulatedKernel):
    """Report faults act on what came from downstream. The last hop has only its own."""

    orders: ClassVar[Path]
    _old_onion: bytes | None = None
    _cut = (0, 0.0)  # the latest interval, and when it ended

    def recorded(self, recording: Recording, cut: float) -> None:
        self._cut = (recording.interval, cut)
        super().recorded(recording, cut)

    def seal(self, recording: Recording, inner: bytes | None) -> bytes:
        if not self.point.downstream:
            return self._spoil(recording, super().seal(self._claim(recording), inner)) or b""
        if self._does("lie", recording, always=True):
            inner = self._cover_story(recording)
        return super().seal(self._claim(recording), self._spoil(recording, inner))

    def tell(self, recording: Recording) -> None:
        super().tell(self._claim(recording))

    def pass_up(self, recording: Recording, onion: bytes) -> None:
        if not onion:
            return
        if self._does("delay-report", recording):
            asyncio.get_running_loop().call_at(
                self._last_moment(recording), super().pass_up, recording, onion
            )
        else:
            super().pass_up(recording, onion)

    def _last_moment(self, recording: Recording) -> float:
        """Just before the upstream hop stops waiting for this interval."""
        latest, cut = self._cut
        cut -= (latest - recording.interval) * self.spec.interval
        return cut + self.spec.onion_timeout(self.hop - 1) - _LAST_MOMENT * self.spec.hop_timeout

    def _spoil(self, recording: Recording, onion: bytes | None) -> bytes | None:
        old, self._old_onion = self._old_onion, onion or self._old_onion
        if self._does("drop-report", recording):
            return None
        if self._does("replay-report", recording):
            onion = old or onion
        if onion and self._does("forge-report", recording):
            at = len(onion) // 2
            onion = onion[:at] + bytes([onion[at] ^ 1]) + onion[at + 1 :]
        return onion

    def _claim(self, recording: Recording) -> Recording:
        if self._does("claim-overrun", recording):
            return replace(recording, state=PointState.OVERRUN, ring_drops=_CLAIMED_DROPS)
        if self._does("claim-restart", recording):
            return replace(recording, state=PointState.RESTARTED)
        return recording

    def _cover_story(self, recording: Recording) -> bytes:
        """Layers in which every later point saw what this one did, under the only key at hand."""
        own = self.keyring[recording.generation]
        onion = b""
        for hop in range(len(self.spec.points) - 1, self.hop, -1):
            keys = replace(own, secrets={hop: own.secrets[self.hop]})
            onion = seal_layer(self.spec, keys, hop, recording, onion)
        return onion

    def _does(self, name: str, recording: Recording, always: bool = False) -> bool:
        orders = json.loads(self.orders.read_text())
        dice = random.Random(f"{orders['seed']} {name} {recording.interval}").random()
        return any(
            kind == name and path in ("", self.spec.name) and (0 if always else dice) < rate
            for kind, rate, path in orders["faults"]
        )


class NetworkCheat(RouterOnASimulatedKernel):
    """It always says that all that it had to forward has left, and that it dropped none."""

    def report(self, recordings: Recordings) -> NodeReport | None:
        report = super().report(recordings)
        if report is None:
            return None
        none_dropped = {"drops": DropAccount((), complete=True), "dropped": None, "hashed": ()}
        return structs.replace(report, left=report.entered, **none_dropped)


if __name__ == "__main__":
    Cheat.orders = Path(sys.argv[1])
    Agent.network_class = NetworkCheat
    sys.exit(main(sys.argv[2:], path_class=Cheat))
