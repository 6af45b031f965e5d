"""From a config file to a running agent, giving up root on the way."""

import asyncio
import contextlib
import gc
import logging
import pwd
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from pqm.config.agent import AgentConfig
from pqm.config.joined import STATE_FOLDER
from pqm.errors import PqmError
from router_agent.agent import Agent
from router_agent.capture import needs_net_raw
from router_agent.drops.router import RouterDrops
from router_agent.network.router import is_trusted
from router_agent.path_agent import PathAgent
from router_agent.settings import AgentSettings, load_settings
from router_agent.system import privileges, resources
from router_agent.system.config_helper import ConfigHelper
from router_agent.system.connections import FOLLOWED, Connections, without_tracking
from router_agent.system.conntrack import NoTracking
from router_agent.system.state_dir import StateDir

log = logging.getLogger(__name__)


def run_agent(file: Path, helper: ConfigHelper | None, path_class: type[PathAgent] | None) -> None:
    _set_up_log()
    settings = load_settings(file)
    account = privileges.account_to_become(settings.config.user)
    load = helper.load if helper and account else partial(load_settings, file)
    resources.give_large_blocks_back()
    if helper and not account:
        helper.close()
    with contextlib.closing(StateDir(settings.config.state_dir / STATE_FOLDER)) as folder:
        if account:
            _hand_over(folder, account)
        asyncio.run(_run(settings, folder, account, load, path_class or PathAgent))


async def _run(
    settings: AgentSettings,
    folder: StateDir,
    account: pwd.struct_passwd | None,
    load: Callable[[], AgentSettings],
    path_class: type[PathAgent],
) -> None:
    drops = _count_drops(settings.config, account) if needs_net_raw(settings.config) else None
    if drops and settings.config.name_rules:
        _name_rules(drops, account)
    privileges.give_up_bpf()
    agent = Agent(settings, folder, path_class, drops)
    if account:
        privileges.become(account, needs_net_raw(settings.config))
    gc.freeze()  # a full collection of the libraries would hold the capture threads up
    await agent.run(load)


def _count_drops(config: AgentConfig, account: pwd.struct_passwd | None) -> RouterDrops:
    """The program stays in the kernel until the process ends."""
    network, connections = config.network, None
    if config.joined or (network and is_trusted(network)):  # a push may make it trusted
        connections = _follow_connections(bool(network and network.nat), account)
    drops = RouterDrops.load(with_packets=config.joined or network is not None)
    drops.connections = connections
    log.info("drops are %s", drops)
    return drops


def _follow_connections(nat: bool, account: pwd.struct_passwd | None) -> Connections | None:
    try:
        connections = Connections.follow(account)
    except NoTracking as trouble:
        level = logging.WARNING if nat else logging.INFO
        log.log(level, "%s", without_tracking(trouble, nat))
        return None
    log.info("%s", FOLLOWED)
    return connections


def _name_rules(drops: RouterDrops, account: pwd.struct_passwd | None) -> None:
    try:
        drops.name_rules(account.pw_name if account else "").start()
    except PqmError as error:
        log.error("name_rules is set, but rules cannot be named: %s", error)


def _hand_over(folder: StateDir, account: pwd.struct_passwd) -> None:
    try:
        folder.give_to(account.pw_uid, account.pw_gid)
    except OSError as error:
        raise PqmError(
            f"{folder.path}: cannot give it to the user {account.pw_name!r}: {error.strerror}"
        ) from None


def _set_up_log() -> None:
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s", datefmt="%FT%TZ"
    )
    logging.raiseExceptions = False  # the log may be on the disk that is full
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # the publisher says it once, and plainly
