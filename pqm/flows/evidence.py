"""What the flow side tells an operator about one link."""

from dataclasses import dataclass

import msgspec

from pqm.formatting import endpoint


class FlowLoss(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The history stores its fields by position: add new ones at the end, with a default."""

    src: str
    sport: int
    dst: str
    dport: int
    proto: int
    missing: int
    sent: int  # packets of this flow at the source
    sent_bytes: int

    @property
    def key(self) -> tuple[str, int, str, int, int]:
        return self.src, self.sport, self.dst, self.dport, self.proto

    @property
    def name(self) -> str:
        return f"{endpoint(self.src, self.sport)} → {endpoint(self.dst, self.dport)}"


@dataclass(frozen=True, slots=True)
class FlowEvidence:
    flows: tuple[FlowLoss, ...]  # worst first
    complete: bool  # False where more flows lost packets than could be recovered or named
    summary: str  # "all to 10.1.0.0/16, port 443", "spread evenly over 212 flows", ...
