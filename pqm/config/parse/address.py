"""Hosts and ports, as configs write them."""

import re
from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple

from pqm.config.parse import values
from pqm.errors import InputError

AGENT_PORT = 7470
BROKER_PORT = 7471
DASHBOARD_PORT = 8470
METRICS_PORT = 9470

_HOST_NAME = re.compile(r"(?![\d.]+$)[\w-]{1,63}(\.[\w-]{1,63})*\.?", re.ASCII)


class Address(NamedTuple):
    """A tuple, as the socket module wants."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")


def address(default_port: int) -> Callable[[object], Address]:
    """Reads `host`, `host:port` or `[v6]:port`."""

    def read(value: object) -> Address:
        written = values.text(value)
        match = re.fullmatch(r"\[(.+)\](?::(.+))?", written) or re.fullmatch(
            r"([^:]*):([^:]*)", written
        )
        host, port = match.groups() if match else (written, None)
        port_number = default_port if port is None else values.whole(0, 65535)(port)
        return Address(_host(host.strip()), port_number)

    return read


def address_or_off(default_port: int) -> Callable[[object], Address | None]:
    def read(value: object) -> Address | None:
        off = str(value).strip().casefold() in ("off", "false", "no")
        return None if off else address(default_port)(value)

    return read


def _host(written: str) -> str:
    try:
        return str(ip_address(written))
    except ValueError:
        if _HOST_NAME.fullmatch(written):
            return written.lower()
    raise InputError("must be a host or host:port, such as 192.0.2.1 or [2001:db8::1]:7470")
