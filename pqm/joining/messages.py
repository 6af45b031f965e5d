"""What a joining or joined node and its controller tell each other, and how it is sealed."""

import hashlib
import os
from typing import Annotated, Literal, TypeVar

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from pqm.errors import Refused
from pqm.network.topology import End
from pqm.protocol.keys import derive_key

MOST_REQUEST_BYTES = 256
MOST_STATE_BYTES = 1 << 20
MOST_INTERFACES, MOST_HEARD, MOST_ADDRESSES = 512, 2048, 8  # the last is for each interface
STATE_SECONDS = 10.0  # between two of a node's states, if nothing changes

_VERSION, _SALT_BYTES = b"\1", 24
_PRINTABLE = r"\A[^\x00-\x1f\x7f-\x9f]*\Z"

Text = Annotated[str, msgspec.Meta(max_length=300, pattern=_PRINTABLE)]
# No name that a pattern could be made of, and none that Linux refuses.
INTERFACE_NAME = r"\A[^\x00-\x20\x7f-\x9f\s/:*?\[]{1,15}\Z"
Name = Annotated[str, msgspec.Meta(pattern=INTERFACE_NAME)]
Addresses = Annotated[tuple[Text, ...], msgspec.Meta(max_length=MOST_ADDRESSES)]
Number = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]
Short = Annotated[bytes, msgspec.Meta(max_length=32)]


class Files(msgspec.Struct, frozen=True, array_like=True):
    """A node's share of the description."""

    config: str  # in TOML
    keys: str  # a key file

    def __repr__(self) -> str:
        return "Files(...)"

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(msgspec.msgpack.encode(self)).digest()[:16]


class Push(msgspec.Struct, frozen=True, array_like=True):
    version: Number  # a node takes only a higher one than it has
    files: Files


class Request(msgspec.Struct, frozen=True, array_like=True):
    """Sealed under the token's secret, as is the answer."""

    public_key: Short


class Answer(msgspec.Struct, frozen=True, array_like=True):
    asked: Short  # the request's public key
    refusal: Literal["", "used", "expired"] = ""
    public_key: Short = b""
    welcome: bytes = b""  # a `Welcome`, sealed under the node's lasting secret


class Welcome(msgspec.Struct, frozen=True, array_like=True):
    push: Push
    authorities: str | None  # that sign the broker's certificate, in PEM. None: the system's


class Interface(msgspec.Struct, frozen=True, array_like=True):
    name: Name
    heard: Annotated[tuple[End, ...], msgspec.Meta(max_length=MOST_HEARD)] = ()
    addresses: Addresses = ()  # with their prefix lengths
    gateways: Addresses = ()  # of the routes that leave by it
    lies_on: Annotated[tuple[Name, ...], msgspec.Meta(max_length=MOST_INTERFACES)] = ()
    bridge: Name | None = None  # whose port it is
    tunnel: bool = False
    to_broker: bool = False


class Survey(msgspec.Struct, frozen=True, array_like=True):
    """What a node says of its own machine. It proposes, and decides nothing."""

    interfaces: Annotated[tuple[Interface, ...], msgspec.Meta(max_length=MOST_INTERFACES)] = ()
    nat: bool = False  # it has been seen to translate addresses


class State(msgspec.Struct, frozen=True, array_like=True):
    """From a joined node."""

    run: Number  # drawn at each start
    serial: Number  # rises within a run
    challenge: Short  # from the latest `Reply`, which shows that this is no old message
    version: Number
    digest: Short  # of the files in use
    release: Text
    host: Text
    survey: Survey
    refused: Short = b""  # the digest of files that it could not use
    error: Text = ""  # and why

    def refuses(self, files: Files) -> bool:
        return self.refused == files.digest != self.digest


class Reply(msgspec.Struct, frozen=True, array_like=True):
    run: Number  # the node's, so that nothing from before its start can be replayed to it
    challenge: Short
    push: Push | None = None


M = TypeVar("M", Request, Answer, Welcome, Push, State, Reply)


def seal(secret: bytes, message: M) -> bytes:
    head = _VERSION + os.urandom(_SALT_BYTES)
    cipher = _cipher(secret, type(message), head)
    return head + cipher.encrypt(bytes(12), msgspec.msgpack.encode(message), None)


def unseal(secret: bytes, kind: type[M], data: bytes) -> M:
    """Raises Refused."""
    head, body = data[: 1 + _SALT_BYTES], data[1 + _SALT_BYTES :]
    if not head.startswith(_VERSION):
        raise Refused("version", "a message about joining, of an unknown version")
    try:
        plain = _cipher(secret, kind, head).decrypt(bytes(12), body, None)
        return msgspec.msgpack.decode(plain, type=kind)
    except InvalidTag:
        raise Refused("forged", "it is not sealed with this node's secret") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused("malformed", str(error)) from None


def _cipher(secret: bytes, kind: type, head: bytes) -> AESGCM:
    """Each message has a key of its own, which also binds its type, and so its direction."""
    return AESGCM(derive_key(secret, f"joining {kind.__name__}", head))
