"""The controller's file of invited nodes: each one's invitation, config and keys.

It is written after all the other files, so a running controller reloads when this one changes.
"""

import hashlib
from pathlib import Path

import msgspec

from pqm.config.parse.lenient_toml import read_text
from pqm.errors import InputError
from pqm.joining.exchange import Invitation
from pqm.joining.messages import Files

MEMBERS_FILE = "members"
VERSION = 1


class Member(msgspec.Struct, frozen=True):
    invitation: Invitation
    files: Files


class Members(msgspec.Struct, frozen=True):
    pqm_members: int = VERSION
    description: str = ""  # its file, from the folder that `pqm init` fills
    authorities: str | None = None  # that sign the broker's certificate, in PEM
    nodes: dict[str, Member] = {}

    @property
    def invitations(self) -> dict[str, Invitation]:
        return {name: member.invitation for name, member in self.nodes.items()}

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(self.encode()).digest()[:16]

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self), indent=1) + b"\n"


def read_members(file: Path) -> Members:
    try:
        members = msgspec.json.decode(read_text(file), type=Members)
    except (msgspec.DecodeError, RecursionError):
        raise InputError(f"{file}: is damaged. Put it back from a backup") from None
    if members.pqm_members != VERSION:
        raise InputError(f"{file}: version {members.pqm_members} is unknown to this pqm")
    return members
