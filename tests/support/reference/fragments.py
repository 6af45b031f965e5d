"""One datagram in reassembly."""

from dataclasses import dataclass, field

from tests.support.reference.values import Identity, View

MAX_DATAGRAM = 65535


@dataclass(frozen=True)
class Fragment:
    id: int
    offset: int
    more: bool
    header: bytes  # as it stands before the payload of the whole datagram
    payload: View
    ecn: int

    @property
    def end(self) -> int:
        return self.offset + self.payload.length

    def is_possible(self) -> bool:
        misaligned = self.more and self.payload.length % 8
        return self.payload.length > 0 and self.end <= MAX_DATAGRAM and not misaligned


@dataclass(eq=False)
class Datagram:
    key: tuple[bytes, bytes, int, int]  # addresses, protocol and id
    orphan: Identity  # what is counted if it never completes
    started: int
    fragments: list[Fragment] = field(default_factory=list)
    contradicted: bool = False

    def fits(self, new: Fragment) -> bool:
        return not any(
            (old.offset < new.end and new.offset < old.end)
            or (not old.more and (new.end > old.end or not new.more))
            or (not new.more and old.end > new.end)
            for old in self.fragments
        )

    def repeats(self, new: Fragment) -> bool:
        total = next((old.end for old in self.fragments if not old.more), 0)
        furthest = max(old.end for old in self.fragments)
        if (not new.more and new.end != furthest) or 0 < total < new.end:
            return False
        units = range(new.offset, new.end, 8)
        return all(any(old.offset <= at < old.end for old in self.fragments) for at in units)

    def is_spoilt(self) -> bool:
        """Linux would not reassemble it."""
        return self.contradicted or len({part.ecn == 0 for part in self.fragments}) > 1

    def ports(self) -> bytes:
        return next((part.payload.held[:4] for part in self.fragments if not part.offset), b"")

    def whole(self) -> View | None:
        parts = sorted(self.fragments, key=lambda fragment: fragment.offset)
        if parts[-1].more or sum(part.payload.length for part in parts) != parts[-1].end:
            return None
        held = parts[0].header
        for part in parts:
            held += part.payload.held
            if len(part.payload.held) < part.payload.length:
                break
        return View(held, len(parts[0].header) + parts[-1].end)
