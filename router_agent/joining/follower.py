"""A joined agent's line to its controller: its state goes up, and configs and keys come down."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace

from pqm import __version__
from pqm.config import mqtt
from pqm.config.joined import PUSHED_FILE, Membership
from pqm.errors import PqmError
from pqm.joining.following import Following
from pqm.joining.messages import STATE_SECONDS, Push, Survey, seal
from router_agent.joining.survey import HELLO_SECONDS, Surveyor
from router_agent.reports.publisher import Publisher
from router_agent.settings import AgentSettings
from router_agent.system.state_dir import StateDir

log = logging.getLogger(__name__)

_TICK = 0.1  # seconds
_LEAST_PAUSE = 0.5  # between two surveys or states, however much is stirring


class Follower:
    """`reload` takes the agent's settings through a function, and raises if they are unusable."""

    def __init__(
        self,
        settings: Callable[[], AgentSettings],
        reload: Callable[[Callable[[], AgentSettings]], Awaitable[None]],
        translates: Callable[[], bool],
        publisher: Publisher,
        folder: StateDir,
    ) -> None:
        self._settings, self._reload, self._translates = settings, reload, translates
        self._publisher, self._folder = publisher, folder
        self._following = Following(__version__, socket.gethostname())
        self._survey = Survey()
        self._offered: Push | None = None
        self._survey_due = self._state_due = self._told = self._surveyed = 0.0
        publisher.joining_listener = self._receive

    @property
    def _membership(self) -> Membership:
        membership = self._settings().membership
        assert membership
        return membership

    async def run(self) -> None:
        node = self._settings().config.node
        surveyor = Surveyor(node, lambda: self._settings().keys.network, self._stir)
        with contextlib.closing(surveyor):
            while True:
                if time.monotonic() >= self._survey_due:
                    await self._look(surveyor)
                if push := self._offered:
                    self._offered = None
                    await self._adopt(push)
                now = time.monotonic()
                if not self._publisher.connected:
                    self._state_due = 0.0
                elif now >= max(self._state_due, self._told + _LEAST_PAUSE):
                    self._tell(now)
                await asyncio.sleep(_TICK)

    def _stir(self) -> None:
        self._survey_due = self._surveyed + _LEAST_PAUSE

    async def _look(self, surveyor: Surveyor) -> None:
        self._surveyed = time.monotonic()
        self._survey_due = self._surveyed + HELLO_SECONDS
        broker = self._settings().config.broker
        assert broker
        with contextlib.suppress(OSError):  # the interfaces changed while they were listed
            interfaces = await asyncio.to_thread(surveyor.survey, broker.address)
            survey = Survey(interfaces, self._survey.nat or self._translates())
            if survey != self._survey:
                self._survey, self._state_due = survey, 0.0

    def _tell(self, now: float) -> None:
        membership = self._membership
        state = self._following.state(membership.secret, membership.push, self._survey)
        self._publisher.send(mqtt.joining_topics(self._settings().keys.user)[0], state)
        # The controller may be away, while a broker of its own is not.
        self._told, self._state_due = now, now + STATE_SECONDS / 5

    def _receive(self, data: bytes) -> None:
        """Raises Refused."""
        membership, before = self._membership, self._following.challenge
        push = self._following.take(membership.secret, membership.push, data)
        self._offered = push or self._offered
        if self._following.is_first_of_its_controller(before):
            self._state_due = 0.0
        elif self._state_due:
            self._state_due = self._told + STATE_SECONDS

    async def _adopt(self, push: Push) -> None:
        def load() -> AgentSettings:
            membership = replace(self._membership, push=push)
            return AgentSettings(*membership.unfold(), self._settings().login, membership)

        if push.version <= self._membership.push.version:
            return
        try:
            await self._reload(load)
        except (PqmError, OSError) as error:
            if self._following.refuse(push, str(error)):  # it comes again with each reply
                self._state_due = 0.0
                log.error("the controller's config is unusable, and the old one stays: %s", error)
            return
        self._state_due = 0.0
        try:
            self._folder.replace(PUSHED_FILE, seal(self._membership.secret, push))
        except OSError as error:
            log.error("the new config is in use, but a restart will need the controller: %s", error)
