"""A path's secrets, and the keys that derive from them."""

import os
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Self, TypeAlias

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from pqm.errors import Refused

SECRET_BYTES = 32


@dataclass(frozen=True)
class PathKeys:
    """One generation of what one node holds for one path."""

    generation: int
    secrets: Mapping[int, bytes] = field(repr=False)  # by hop
    relay_keys: Mapping[int, bytes] = field(repr=False)  # by the hop at the link's far end
    marker_key: bytes = field(repr=False)  # the source's public key

    @classmethod
    def generate(cls, points: int, generation: int = 1) -> Self:
        """The full set, which the source and the controller hold."""
        return cls.from_secrets([os.urandom(SECRET_BYTES) for _ in range(points)], generation)

    @classmethod
    def from_secrets(cls, secrets: list[bytes], generation: int = 1) -> Self:
        return cls(
            generation,
            dict(enumerate(secrets)),
            {hop: derive_key(secret, "relay") for hop, secret in enumerate(secrets) if hop},
            _signer(secrets[0]).public_key().public_bytes_raw(),
        )

    def for_hop(self, hop: int) -> Self:
        """What that hop may hold: its own secret and the keys of its two links."""
        if hop == 0:
            return self
        links = {end: key for end, key in self.relay_keys.items() if end in (hop, hop + 1)}
        return type(self)(self.generation, {hop: self.secrets[hop]}, links, self.marker_key)

    def signer(self) -> Ed25519PrivateKey:
        return _signer(self.secrets[0])

    def derive(
        self, label: str, path_id: bytes, hop: int, run: int, interval: int, size: int = 16
    ) -> bytes:
        """A key for one purpose, hop and interval. No restart meets the same run and interval."""
        context = path_id + struct.pack(">IBQQ", self.generation, hop, run, interval)
        return derive_key(self.secrets[hop], label, context, size)


Keyring: TypeAlias = Mapping[int, PathKeys]  # by generation


def keys_of(keyring: Keyring, generation: int) -> PathKeys:
    if generation not in keyring:
        raise Refused("unknown-key", f"this node's key file lacks generation {generation}")
    return keyring[generation]


@lru_cache(maxsize=1024)
def _signer(secret: bytes) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(derive_key(secret, "marker"))


def derive_key(secret: bytes, label: str, context: bytes = b"", size: int = 32) -> bytes:
    info = b"pqm 1 " + label.encode() + b"\0" + context
    return HKDF(SHA256(), size, salt=None, info=info).derive(secret)
