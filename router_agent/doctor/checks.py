"""`pqm-agent doctor`: tries what the agent will need, and says how to mend what fails."""

import asyncio
import contextlib
import errno
import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import aiomqtt

from pqm.config.agent import AgentConfig
from pqm.config.joined import STATE_FOLDER
from pqm.errors import PqmError
from pqm_mqtt import Login, connect
from router_agent import control_socket
from router_agent.capture import needs_net_raw, ring
from router_agent.doctor import point_checks
from router_agent.doctor.advice import Advice
from router_agent.doctor.network import NetworkDoctor
from router_agent.drops.router import RouterDrops
from router_agent.network.router import is_trusted
from router_agent.settings import AgentSettings, load_settings
from router_agent.system import kernel, privileges

_LIBRARY_CODES = re.compile(r"^\[[^]]*\] | \(_ssl\.c:\d+\)")


@dataclass(frozen=True, slots=True)
class _Check:
    subject: str
    test: Callable[[], str]  # says what it found, or raises what to do


def examine(file: Path) -> int:
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)
    try:
        settings = load_settings(file)
    except (PqmError, OSError) as error:
        print(f"FAIL  config and keys: {error}")
        return 1
    checks = list(_checks(settings))
    marks: Counter[str] = Counter()
    with ThreadPoolExecutor(16) as pool:
        for check, (mark, finding) in zip(checks, pool.map(_outcome, checks), strict=True):
            print(f"{mark:<5} {check.subject}: {finding}", flush=True)
            marks[mark] += 1
    if marks["FAIL"]:
        print(f"\n{marks['FAIL']} of {len(checks)} checks failed.")
    else:
        print("\nNo check failed, but read the notes." if marks["note"] else "\nReady to run.")
    return int(marks["FAIL"] > 0)


def _outcome(check: _Check) -> tuple[str, str]:
    try:
        return "ok", check.test()
    except Advice as note:
        return "note", str(note)
    except (PqmError, OSError) as error:
        return "FAIL", str(error)


def _checks(settings: AgentSettings) -> Iterator[_Check]:
    config = settings.config
    yield _Check("key file", partial(_keys, settings))
    yield _Check("privileges", partial(_privileges, config))
    if needs_net_raw(config):
        yield _Check("kernel", _kernel)
        yield _Check("drop reasons", partial(_drop_reasons, config.network is not None))
    yield _Check("state", partial(_state, config.state_dir / STATE_FOLDER))
    yield _Check("port", partial(_port, settings))
    for point in config.paths:
        name, keyring = point.spec.name, settings.keys.keyring(point.spec)
        yield _Check(
            f"{name}, interface", partial(point_checks.check_interface, point, config.listen.port)
        )
        if point_checks.sends_visible_markers(point):
            yield _Check(
                f"{name}, marker", partial(point_checks.check_marker, point, config.listen)
            )
        for hop, address in ((point.hop - 1, point.upstream), (point.hop + 1, point.downstream)):
            if address:
                test = partial(
                    point_checks.check_neighbour,
                    config,
                    point,
                    keyring,
                    max(hop, point.hop),
                    address,
                )
                yield _Check(f"{name}, neighbour {point.spec.points[hop]}", test)
    if (network := config.network) and settings.keys.network and not network.streams:
        doctor = NetworkDoctor(network, settings.keys.network)
        for port in network.ports:
            yield _Check(f"network, {port.interface}", partial(doctor.port, port))
        yield _Check("network, other interfaces", doctor.other_interfaces)
        yield _Check("network, capture", doctor.bypasses)
        if is_trusted(network):
            yield _Check("network, NAT", doctor.nat)
        yield _Check("network, clock", doctor.clock)
    if settings.login:
        yield _Check(
            "broker",
            partial(
                _broker, settings.login, bool(network) or any(p.hop == 0 for p in config.paths)
            ),
        )


def _keys(settings: AgentSettings) -> str:
    if settings.keys.warning:
        raise PqmError(settings.keys.warning)
    what = "the network and every path" if settings.config.network else "every path"
    return f"{settings.config.keys} serves {what} of {settings.config.node}"


def _privileges(config: AgentConfig) -> str:
    captures = needs_net_raw(config)
    if captures:
        ring.require_capture()
    account = privileges.account_to_become(config.user)
    found = "may capture" if captures else "none needed"
    return f"{found}; will run as {account.pw_name}" if account else found


def _kernel() -> str:
    release = kernel.release()
    found = "Linux {}.{}".format(*release)
    if release < kernel.OLDEST:
        raise PqmError(f"{found} is too old to capture on. Upgrade to 5.9 or later")
    if release < kernel.OLDEST_SAFE:
        raise Advice(
            f"{found} can hang while capturing offloaded UDP, unless it has the stable fixes of "
            f"August 2020. {kernel.UDP_GSO_REMEDY.format('INTERFACE')}"
        )
    if release < kernel.CAPTURES_UDP_GSO:
        return f"{found}. If it cannot capture offloaded UDP, the agent's log says what to do"
    return found


def _drop_reasons(with_packets: bool) -> str:
    with contextlib.closing(RouterDrops.load(with_packets)) as drops:
        if drops.why_not:
            raise Advice(str(drops))
        return str(drops)


def _state(folder: Path) -> str:
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise PqmError(f"cannot write in {existing}. Set state_dir to a folder of the agent's user")
    if os.statvfs(existing).f_bavail == 0:
        raise PqmError(f"the disk of {existing} is full. Make room, or set state_dir")
    return f"{folder} can be written"


def _port(settings: AgentSettings) -> str:
    listen = settings.config.listen
    try:
        control_socket.open_port(listen).close()
    except PqmError as error:
        if getattr(error.__context__, "errno", None) == errno.EADDRINUSE:
            return _running_agent(settings)
        raise PqmError(f"{error}. Set listen to an address of this host") from None
    return f"UDP {listen} is free"


def _running_agent(settings: AgentSettings) -> str:
    if not settings.config.paths:
        return f"UDP {settings.config.listen} is held, as by a running agent"
    listen, point = settings.config.listen, settings.config.paths[0]
    own = listen._replace(host="127.0.0.1") if listen.is_wildcard else listen
    keyring = settings.keys.keyring(point.spec)
    try:
        point_checks.send_echo(settings.config, point, keyring, max(point.hop, 1), own)
    except PqmError:
        raise Advice(
            f"UDP {listen} is held by another program, or by an agent with other paths or keys. "
            "Reload that agent, or free the port"
        ) from None
    return f"the agent runs on UDP {listen}"


def _broker(login: Login, needed: bool) -> str:
    async def visit() -> None:
        async with connect(login, lambda topic, payload: None, point_checks.PATIENCE):
            pass

    try:
        asyncio.run(visit())
    except aiomqtt.MqttError as error:
        cause = _LIBRARY_CODES.sub("", str(error))
        found = f"{login.broker}: {cause}. {_broker_remedy(str(error).lower())}"
        if needed:
            raise PqmError(found) from None
        raise Advice(
            f"{found}. This node can do without, but outages are then told later"
        ) from None
    return f"{login.broker} accepts the login {login.user!r}"


def _broker_remedy(error: str) -> str:
    if "certificate" in error:
        return "Set broker.ca to the authority that signed its certificate, for the url's host"
    if any(word in error for word in ("authorized", "password", "subscription")):
        return (
            "Give the broker the passwords and acl from the same `pqm init` as this key file. "
            "If this node joined and was removed, invite it again and run `join --replace`"
        )
    if "ssl" in error:
        return "Check that this port speaks TLS, or start the url with mqtt://"
    return "Start the controller or the broker, open that TCP port, and check mqtt:// or mqtts://"
