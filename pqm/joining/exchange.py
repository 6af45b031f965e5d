"""Trading a token for a lasting secret.

The token's secret proves both ends. The lasting one also needs an X25519 key that is never stored,
so a used token opens nothing, even with a recording of the exchange.
"""

import hashlib

import msgspec
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from pqm.errors import InputError, Refused
from pqm.joining.messages import MOST_REQUEST_BYTES, Answer, Request, Welcome, seal, unseal
from pqm.joining.token import Token
from pqm.protocol.keys import derive_key

_REFUSALS = {
    "used": "the token has been used. If that was not you, or this machine was reinstalled, run "
    "`pqm-controller invite --replace` for this node",
    "expired": "the token has expired. Run `pqm-controller invite` again",
}


class Invitation(msgspec.Struct, frozen=True):
    secret: bytes
    expires: float  # Unix time
    edge: bool = False  # the operator trusts the node, and its edges are not yet described

    def __repr__(self) -> str:
        return "Invitation(...)"

    @property
    def id(self) -> bytes:
        return hashlib.sha256(self.secret).digest()[:16]


class Admission(msgspec.Struct, frozen=True):
    """What the controller keeps of an exchange."""

    invitation: bytes  # its id
    node_key: bytes
    controller_key: bytes  # public, as the node's is
    secret: bytes

    def __repr__(self) -> str:
        return "Admission(...)"


class Applicant:
    """The joining machine's end."""

    def __init__(self, token: Token) -> None:
        self._token, self._key = token, X25519PrivateKey.generate()
        self._public = self._key.public_key().public_bytes_raw()
        self.request = seal(token.secret, Request(self._public))

    def finish(self, data: bytes) -> tuple[bytes, Welcome]:
        """With the lasting secret. Raises Refused for anything but the controller's own answer."""
        answer = unseal(self._token.secret, Answer, data)
        if answer.asked != self._public:
            raise Refused("replayed", "it answers another request")
        if answer.refusal:
            raise InputError(_REFUSALS[answer.refusal])
        secret = _lasting(self._token.secret, self._key, answer.public_key)
        return secret, unseal(secret, Welcome, answer.welcome)


def admit(
    invitation: Invitation, before: Admission | None, welcome: Welcome, data: bytes, now: float
) -> tuple[Admission | None, bytes]:
    """The admission, unless the token is refused, and the answer. Raises Refused.

    Whoever used the token may ask again with the same key, since the answer can be lost.
    """
    if len(data) > MOST_REQUEST_BYTES:
        raise Refused("oversize", f"a request to join of {len(data):,} bytes")
    asked = unseal(invitation.secret, Request, data).public_key
    if before and (before.node_key != asked or now > invitation.expires):
        return None, seal(invitation.secret, Answer(asked, "used"))
    if now > invitation.expires:
        return None, seal(invitation.secret, Answer(asked, "expired"))
    admission = before or _new_admission(invitation, asked)
    answer = Answer(asked, "", admission.controller_key, seal(admission.secret, welcome))
    return admission, seal(invitation.secret, answer)


def _new_admission(invitation: Invitation, asked: bytes) -> Admission:
    key = X25519PrivateKey.generate()
    secret = _lasting(invitation.secret, key, asked)
    return Admission(invitation.id, asked, key.public_key().public_bytes_raw(), secret)


def _lasting(token_secret: bytes, own: X25519PrivateKey, theirs: bytes) -> bytes:
    try:
        shared = own.exchange(X25519PublicKey.from_public_bytes(theirs))
    except ValueError:
        raise Refused("malformed", "its public key is unusable") from None
    both = b"".join(sorted([own.public_key().public_bytes_raw(), theirs]))
    return derive_key(shared + token_secret, "joined", both)
