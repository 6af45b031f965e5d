"""The source's signed word that an interval has ended.

A signature, where the paper has a MAC for each hop: a router could spoil one hop's MAC and not
another's, make two honest hops cut in different places, and so frame the link between them.
"""

import hashlib
import struct
from dataclasses import dataclass, replace
from functools import lru_cache

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from pqm.errors import Refused
from pqm.protocol import wire
from pqm.protocol.keys import Keyring, PathKeys, keys_of
from pqm.protocol.spec import PathSpec

_BODY = struct.Struct(">4sQQ3I?Q")
_SIGNED_BYTES = wire.PREFIX_BYTES + _BODY.size
TAG_AT = _SIGNED_BYTES - 8
MARKER_BYTES = _SIGNED_BYTES + 64

# After this many intervals without a marker, a hop follows a new run even to lower numbers. That
# is how a source that lost both its state and its clock is heard again.
_PATIENCE = 2


@dataclass(frozen=True, slots=True)
class Marker:
    run: int
    interval: int  # the one that it ends
    generations: tuple[int, int, int]  # of that interval and the next two
    first: bool = False  # it only opens the next interval, and no report answers it
    cut_at: int = 0  # Unix nanoseconds, on paths cut by the clock


def marker_prefix(spec: PathSpec) -> bytes:
    return wire.prefix(wire.Message.MARKER, spec.id)


def marker_tag(keys: PathKeys) -> bytes:
    """What a marker holds in place of a cut time, where the path is cut by markers.

    Only those who hold the path's keys or have seen its markers know it. So a point can set the
    forgeries of everyone else aside without checking a signature.
    """
    return hashlib.sha256(b"pqm 1 tag" + keys.marker_key).digest()[:8]


def sign_marker(spec: PathSpec, keyring: Keyring, marker: Marker) -> bytes:
    keys = keys_of(keyring, marker.generations[0])
    signed = marker_prefix(spec) + _BODY.pack(
        _settings(spec),
        marker.run,
        marker.interval,
        *marker.generations,
        marker.first,
        marker.cut_at or int.from_bytes(marker_tag(keys)),
    )
    return signed + keys.signer().sign(signed)


class MarkerGate:
    """Lets each genuine marker through once."""

    def __init__(self, spec: PathSpec) -> None:
        self._spec = spec
        self._last: Marker | None = None
        self._last_bytes = b""
        self._last_time = 0.0

    def accept(self, keyring: Keyring, data: bytes, now: float) -> Marker | None:
        """None for another copy of the last marker. `now` is in seconds, and does not step."""
        if self._last and data == self._last_bytes:
            return None
        path_id = wire.read_prefix(wire.Message.MARKER, data)
        if path_id != self._spec.id:
            raise Refused("unknown-path")
        if len(data) != MARKER_BYTES:
            raise Refused("malformed", "a marker of the wrong size")
        settings, run, interval, a, b, c, first, cut_at = _BODY.unpack_from(data, wire.PREFIX_BYTES)
        marker = Marker(run, interval, (a, b, c), first, cut_at)
        if not self._is_fresh(marker, now):
            raise Refused("replayed", f"a marker for past interval {interval}")
        key = Ed25519PublicKey.from_public_bytes(keys_of(keyring, a).marker_key)
        try:
            key.verify(data[_SIGNED_BYTES:], data[:_SIGNED_BYTES])
        except InvalidSignature:
            raise Refused("forged", "a marker that the source's key did not sign") from None
        if settings != _settings(self._spec):
            raise Refused("settings", "the source has other settings for this path")
        if data[TAG_AT:_SIGNED_BYTES] == marker_tag(keyring[a]):
            marker = replace(marker, cut_at=0)
        self._last, self._last_bytes, self._last_time = marker, data, now
        return marker

    def _is_fresh(self, marker: Marker, now: float) -> bool:
        if self._last is None or marker.interval > self._last.interval:
            return True
        forsaken = now - self._last_time > _PATIENCE * self._spec.interval
        return forsaken and marker.run != self._last.run


@lru_cache(maxsize=1024)
def _settings(spec: PathSpec) -> bytes:
    times = (round(t * 1e6) for t in (spec.interval, spec.margin, spec.hop_timeout))
    ignore = [" ".join(spec.ignore.split())] if spec.ignore else []  # as the first release, if none
    headers = () if spec.payload else (False,)
    sizes = spec.bins, spec.victims
    return wire.fingerprint(spec.points, *sizes, spec.nat, *times, *ignore, *headers)
