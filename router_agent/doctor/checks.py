"""`pqm-agent doctor`: tries what the agent will need, and says how to mend what fails."""

import asyncio
import contextlib
import errno
import logging
import os
import re
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import aiomqtt

from pqm.config.agent import ARRIVING, LEAVING, AgentConfig, AgentPath
from pqm.config.parse.address import Address
from pqm.errors import PqmError, Refused
from pqm.packets.identity import Rules
from pqm.protocol.keys import Keyring
from pqm.protocol.relay import datagrams
from pqm.protocol.relay.datagrams import Chunk, MessageType, Transfer
from pqm_mqtt import Login, connect
from router_agent import control_socket
from router_agent.capture import Place, needs_net_raw, ring
from router_agent.capture.base import CaptureUnavailable
from router_agent.doctor import sample
from router_agent.doctor.network import Advice, NetworkDoctor
from router_agent.doctor.sample import LISTEN_FOR
from router_agent.drops.router import RouterDrops
from router_agent.settings import AgentSettings, load_settings
from router_agent.startup import STATE_FOLDER
from router_agent.system import kernel, privileges
from router_agent.system.netlink import is_own

PATIENCE = 3.0  # seconds, for a neighbour or the broker
_ECHOES = 10
_IP_RECVERR, _IPV6_RECVERR = 11, 25  # they let an unconnected socket hear of ICMP errors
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
        yield _Check("drop reasons", _drop_reasons)
    yield _Check("state", partial(_state, config.state_dir / STATE_FOLDER))
    yield _Check("port", partial(_port, settings))
    for point in config.paths:
        name, keyring = point.spec.name, settings.keys.keyring(point.spec)
        yield _Check(f"{name}, interface", partial(_interface, point, config.listen.port))
        if _sends_visible_markers(point):
            yield _Check(f"{name}, marker", partial(_marker, point, config.listen))
        for hop, address in ((point.hop - 1, point.upstream), (point.hop + 1, point.downstream)):
            if address:
                test = partial(_neighbour, config, point, keyring, max(hop, point.hop), address)
                yield _Check(f"{name}, neighbour {point.spec.points[hop]}", test)
    if (network := config.network) and settings.keys.network and not network.streams:
        doctor = NetworkDoctor(network, settings.keys.network)
        for port in network.ports:
            yield _Check(f"network, {port.interface}", partial(doctor.port, port))
        yield _Check("network, other interfaces", doctor.other_interfaces)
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


def _drop_reasons() -> str:
    with contextlib.closing(RouterDrops.load()) as drops:
        if not drops.tracer:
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
        _echo(settings.config, point, keyring, max(point.hop, 1), own)
    except PqmError:
        raise Advice(
            f"UDP {listen} is held by another program, or by an agent with other paths or keys. "
            "Reload that agent, or free the port"
        ) from None
    return f"the agent runs on UDP {listen}"


def _interface(point: AgentPath, port: int) -> str:
    name = point.interface
    if path := Place.of(point).socket:
        if not os.access(folder := Path(path).parent, os.W_OK):
            raise PqmError(f"cannot make a socket in {folder}. Make that folder, or name another")
        return f"{name} can be made"
    present = [each for _, each in socket.if_nameindex()]
    try:
        ring.require_up(name)
    except CaptureUnavailable:
        if name in present:
            raise PqmError(f"{name} is down. Run: ip link set {name} up") from None
        raise PqmError(f"there is no {name}. Name one of: {', '.join(present)}") from None
    rules = Rules(
        src=point.src,
        dst=point.dst,
        tunnels=point.tunnels,
        control_port=port,
        ignore=point.spec.ignore,
    )
    try:
        return _traffic(point, rules)
    except CaptureUnavailable as trouble:
        raise Advice(f"{name} is up, but its traffic is unknown: {trouble}") from None


def _traffic(point: AgentPath, rules: Rules) -> str:
    place = Place.of(point)
    seen = sample.watch([place], rules)[place]
    if not seen.packets and (point.src or point.dst):
        everywhere = sample.watch([place, *sample.other_places(place)], rules)
        if not (seen := everywhere[place]).packets:
            _tell_elsewhere(point, [each for each in everywhere if everywhere[each].packets])
    if not seen.packets:
        raise Advice(
            f"none of its packets {place} in {LISTEN_FOR} s (other frames: {seen.frames:,}). "
            "If the path is not idle, check src and dst"
        )
    passes_on = point.direction == ARRIVING and point.downstream and not point.tap
    if passes_on and (own := next(filter(is_own, sorted(seen.destinations)), None)):
        raise Advice(
            f"some of its packets are for {own}, which is this machine. They go no further, "
            "and so read as loss. Leave that address out of dst"
        )
    return f"{seen.packets:,} of its packets {place} in {LISTEN_FOR} s"


def _tell_elsewhere(point: AgentPath, places: list[Place]) -> None:
    if not places:
        return
    where = " and ".join(map(str, places))
    found = f"its packets are {where}, not {point.direction} on {point.interface}"
    # Only prefixes that tell the two directions apart prove a swap. Else the path may be idle.
    one_way = (
        point.src and point.dst and not any(a.overlaps(b) for a in point.src for b in point.dst)
    )
    if one_way and any(place.interface == point.interface for place in places):
        raise PqmError(f"{found}. Swap this point's in and out, or the path's src and dst")
    raise Advice(f"{found}. Unless they take another route just now, name that interface")


def _sends_visible_markers(point: AgentPath) -> bool:
    on_the_wire = point.direction == LEAVING and not Place.of(point).socket
    return point.hop == 0 and point.cut == "marker" and on_the_wire


def _marker(point: AgentPath, listen: Address) -> str:
    assert point.marker_to
    family = control_socket.family_of(listen)
    peer = control_socket.resolve(point.marker_to, family)
    try:
        passes = sample.marker_passes(Place(point.interface, LEAVING), family, peer)
    except CaptureUnavailable as trouble:
        raise Advice(f"not tried on {point.interface}: {trouble}") from None
    except OSError as error:
        raise PqmError(f"{point.marker_to}: {error.strerror}. Check the route") from None
    if not passes:
        raise PqmError(
            f"markers for {point.marker_to} do not leave on {point.interface}. Set marker_to to "
            f"an address of {point.spec.points[-1]} that is routed along the path"
        )
    return f"markers for {point.marker_to} leave on {point.interface}"


def _neighbour(
    config: AgentConfig, point: AgentPath, keyring: Keyring, link: int, address: Address
) -> str:
    listen = config.listen
    if (
        listen.is_wildcard
        and address.port == listen.port
        and is_own(control_socket.resolve(address, control_socket.family_of(listen))[0])
    ):
        raise PqmError(
            f"{address} is this machine, but this is the folder of {config.node}. "
            "Install this machine's own folder, or mend that node's address"
        )
    return _echo(config, point, keyring, link, address)


def _echo(
    config: AgentConfig, point: AgentPath, keyring: Keyring, link: int, address: Address
) -> str:
    family = control_socket.family_of(config.listen)
    generations = sorted(keyring)
    with socket.socket(family, socket.SOCK_DGRAM) as sock:
        # Not connected, since a router answers from whichever address its route back has.
        sock.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
        sock.settimeout(PATIENCE / _ECHOES)
        try:
            peer = control_socket.resolve(address, family)
            for attempt in range(_ECHOES):
                echo = Transfer(
                    MessageType.ECHO, link, generations[attempt % len(generations)], 0, 0
                )
                if _answers(sock, peer, point.spec.id, keyring, echo):
                    return f"{address} answers, and holds the same keys"
        except ConnectionRefusedError:
            raise PqmError(f"nothing listens at {address}. Start the agent there") from None
        except OSError as error:
            raise PqmError(f"{address}: {error.strerror}. Check the route and firewall") from None
    raise PqmError(
        f"no answer from {address}. Open that UDP port both ways. If that agent's log says "
        "`discarded`, copy both nodes' folders again from one `pqm init`"
    )


def _answers(
    sock: socket.socket, peer: control_socket.Peer, path_id: bytes, keyring: Keyring, echo: Transfer
) -> bool:
    key = keyring[echo.generation].relay_keys[echo.link]
    sock.sendto(datagrams.encode(path_id, key, echo, Chunk(1, 1, 0, b"?")), peer)
    try:
        transfer, body = datagrams.decode(path_id, keyring, sock.recv(datagrams.MAX_DATAGRAM))
    except (TimeoutError, Refused):
        return False
    return transfer.message_type is MessageType.ECHO and not isinstance(body, Chunk)


def _broker(login: Login, needed: bool) -> str:
    async def visit() -> None:
        async with connect(login, lambda topic, payload: None, PATIENCE):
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
        return "Give the broker the passwords and acl from the same `pqm init` as this key file"
    if "ssl" in error:
        return "Check that this port speaks TLS, or start the url with mqtt://"
    return "Start the controller or the broker, open that TCP port, and check mqtt:// or mqtts://"
