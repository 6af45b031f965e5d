"""The one word that `invite` prints and `join` takes."""

import base64
import hashlib
from typing import Annotated, Self

import msgspec

from pqm.errors import InputError
from pqm.protocol.keys import derive_key

SECRET_BYTES = 20

_PREFIX = "pqm1-"
_FINGERPRINT_BYTES, _CHECK_BYTES, _LONGEST = 20, 3, 2000


class Token(msgspec.Struct, frozen=True, array_like=True):
    broker: str  # HOST:PORT
    node: str
    fingerprint: bytes  # of the broker's certificate
    secret: Annotated[bytes, msgspec.Meta(min_length=SECRET_BYTES)]

    def __repr__(self) -> str:
        return "Token(...)"

    def encode(self) -> str:
        body = msgspec.msgpack.encode(self)
        return _PREFIX + base64.urlsafe_b64encode(body + _check(body)).decode().rstrip("=")

    @classmethod
    def decode(cls, text: str) -> Self:
        """No error repeats the text."""
        word = "".join(text.split())  # a terminal or a mail may have wrapped it
        if not word.startswith(_PREFIX) or len(word) > _LONGEST:
            raise InputError(
                f"that is no token. `pqm-controller invite` prints one, which starts with {_PREFIX}"
            )
        try:
            data = base64.urlsafe_b64decode(word.removeprefix(_PREFIX) + "==")
            if data[-_CHECK_BYTES:] == _check(body := data[:-_CHECK_BYTES]):
                return msgspec.msgpack.decode(body, type=cls)
        except (ValueError, msgspec.DecodeError):
            pass
        raise InputError("the token is cut short or mistyped. Copy it again, whole")


def fingerprint(certificate: bytes) -> bytes:
    """Of a certificate in DER."""
    return hashlib.sha256(certificate).digest()[:_FINGERPRINT_BYTES]


def broker_password(secret: bytes) -> str:
    """The broker sees it, and cannot work the token's secret out from it."""
    return derive_key(secret, "join login", size=18).hex()


def _check(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECK_BYTES]
