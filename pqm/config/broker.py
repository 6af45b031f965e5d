"""Where the MQTT broker is, and how a client trusts it."""

from dataclasses import dataclass
from pathlib import Path

from pqm.config.parse import values
from pqm.config.parse.address import Address, address
from pqm.config.parse.table import Readers, Table
from pqm.errors import InputError

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True, slots=True)
class Broker:
    """The login is not here but in the key file."""

    address: Address
    tls: bool = False
    ca: Path | None = None  # None: the system's certificate authorities

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


def url(value: object) -> Broker:
    scheme, separator, rest = values.text(value).partition("://")
    if "@" in scheme + rest:
        raise InputError("must hold no login: `pqm init` puts each node's in its key file")
    if not separator or scheme.lower() not in _PORTS:
        raise InputError("must be like mqtts://host:8883, or mqtt://host:1883 without TLS")
    where = address(_PORTS[scheme.lower()])(rest.rstrip("/"))
    if where.port == 0:
        raise InputError("nothing can connect to port 0. Give the broker a fixed port")
    return Broker(where, scheme.lower() == "mqtts")


CLIENT_SETTINGS: Readers = {"url": url, "ca": values.file}


def read_broker(table: Table) -> Broker:
    broker, ca = table.need("url", url), table.get("ca", values.file)
    if ca and not broker.tls:
        raise table.error("ca", "is set, but the url has no TLS. Start the url with mqtts://")
    return Broker(broker.address, broker.tls, ca and table.file.parent / ca)
