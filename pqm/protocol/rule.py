"""The firewall rule that a router says dropped some packets."""

import re
from typing import Annotated, Any, TypeAlias

import msgspec
from msgspec.structs import asdict

from pqm.formatting import printable

LONGEST_TEXT = 256  # of each part of a rule
_LONGEST_TOLD = 80  # of a rule's text, in a sentence
_PLAIN_NAME = re.compile(r"[A-Za-z_.][\w./-]*", re.ASCII)

_Text: TypeAlias = Annotated[str, msgspec.Meta(max_length=LONGEST_TEXT)]


class Rule(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A firewall's rule, or without a handle, a chain's policy. All of it is the router's text."""

    family: Annotated[str, msgspec.Meta(max_length=32)]
    table: _Text
    chain: _Text
    handle: Annotated[int, msgspec.Meta(ge=0, le=2**53)] | None = None
    comment: _Text = ""
    text: _Text = ""

    @property
    def words(self) -> str:
        """Such as "rule 'old quota' in inet fw forward", or "policy of inet fw forward"."""
        chain = f"{self.family} {self.table} {self.chain}"
        if self.handle is None:
            return printable(f"policy of {chain}")
        name = self.comment or (self.text if len(self.text) <= _LONGEST_TOLD else "")
        which = f"'{name}'" if name else f"with handle {self.handle}"
        return printable(f"rule {which} in {chain}")

    @property
    def listing(self) -> str:
        """What nft is told to list its chain. Empty where a name could pass for more than one."""
        names = self.family, self.table, self.chain
        return f"list chain {' '.join(names)}" if all(map(_PLAIN_NAME.fullmatch, names)) else ""

    def document(self) -> dict[str, Any]:
        return {key: None if value == "" else value for key, value in asdict(self).items()}
