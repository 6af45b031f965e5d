"""One phrase for the flows that lost packets, such as "12 flows, all UDP to port 53".

What the victims have in common is worth saying only if the rest of the traffic differs: "all TCP"
means nothing on a path that carries only TCP. A `Trait` is a protocol, port or prefix that flows
share. A `Profile` is the source's small sample of all the path's traffic. `describe` states the
victims' traits that are rare in the profile. Failing that, it compares their losses with what
random loss would do, and says that the loss is even, or which flows bear much of it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, Self, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm import formatting
from pqm.flows.key import KEY_BYTES, PORTED, FlowKey, address_text, keys_of

Field: TypeAlias = Literal["proto", "src", "sport", "dst", "dport"]
Count = Annotated[int, msgspec.Meta(ge=1)]

_SAMPLES = 64  # flows in a profile: a trait's share to within about 6 points, in 3 KB
_CLASSES = 64  # one for each power of two that a packet count can reach
_CLASS_BYTES = 19  # in MessagePack, a pair of 64-bit numbers
PROFILE_BYTES = 8 + _SAMPLES * (KEY_BYTES + 2) + _CLASSES * _CLASS_BYTES

_PREFIX_EVIDENCE = 10  # bits that must agree past a whole byte: by accident, once in 1,024 times
_COMMONPLACE = 0.75  # a trait that more of the traffic has says nothing about the victims
_COINCIDENCE = 0.01  # the chance that flows picked at random would share a trait which we state
_BY_CHANCE = 1e-3  # that even loss makes any flow look singled out
# Real loss comes in bursts, so a large flow may lose this times its share without being picked on.
_BURSTINESS = 1.5
_CONCENTRATED = 0.2  # of the loss in flows that were singled out is too much to call it even
_MOST_STATED = 0.99  # other flows lost packets too, so the share must not round to 100%
_FEWEST_EVEN = 5  # fewer victims are too few to call the loss spread
# Even loss must hit about as many flows as expected. The share allows for the profile's coarse size
# classes, and the standard deviations for chance.
_EVEN_SHARE, _EVEN_SIGMAS = 0.9, 2.5


@dataclass(frozen=True, slots=True)
class Trait:
    """One field as `example` has it. Of an address, only the first `bits` count."""

    field: Field
    example: FlowKey
    bits: int = 0

    @classmethod
    def shared_by(cls, keys: Sequence[FlowKey]) -> list[Self]:
        """Every trait that all these flows have, with the longest prefixes."""
        fields: tuple[Field, ...] = ("proto", "sport", "dport")
        traits = [cls(field, keys[0]) for field in fields]
        traits = [trait for trait in traits if all(map(trait.fits, keys))]
        if len({len(key.src) for key in keys}) == 1:
            traits.append(cls("src", keys[0], _prefix_length([key.src for key in keys])))
            traits.append(cls("dst", keys[0], _prefix_length([key.dst for key in keys])))
        return traits

    def fits(self, key: FlowKey) -> bool:
        ours, theirs = getattr(self.example, self.field), getattr(key, self.field)
        if self.field in ("src", "dst"):
            return len(ours) == len(theirs) and _common_bits([ours, theirs]) >= self.bits
        return bool(ours == theirs) and (self.field == "proto" or key.proto in PORTED)

    def prefix(self) -> str:
        address = getattr(self.example, self.field)
        spare = 8 * len(address) - self.bits
        network = (int.from_bytes(address) >> spare << spare).to_bytes(len(address))
        return address_text(network) + (f"/{self.bits}" if spare else "")


class Profile(msgspec.Struct, frozen=True, array_like=True):
    """A small picture of all of a path's traffic, against which victims stand out or do not."""

    # Flows drawn in proportion to their packets, each with the times that it was drawn.
    sample: Annotated[tuple[tuple[FlowKey, Count], ...], msgspec.Meta(max_length=_SAMPLES)] = ()
    # (flows, packets) for each power of two of flow size.
    sizes: Annotated[tuple[tuple[Count, Count], ...], msgspec.Meta(max_length=_CLASSES)] = ()

    @classmethod
    def of(cls, flows: NDArray[np.void]) -> Self:
        packets = flows["packets"].astype(np.int64)
        # In order of id: in order of arrival, evenly spaced draws could fall in with a pattern.
        order = np.argsort(flows["id"])
        running = np.cumsum(packets[order])
        marks = (np.arange(_SAMPLES) + 0.5) * (running[-1] / _SAMPLES)
        drawn, times = np.unique(order[np.searchsorted(running, marks)], return_counts=True)
        classes = np.frexp(packets)[1]
        sizes = zip(np.bincount(classes), np.bincount(classes, packets), strict=True)
        return cls(
            tuple(zip(keys_of(flows[drawn]), times.tolist(), strict=True)),
            tuple((int(count), int(total)) for count, total in sizes if count),
        )

    @property
    def flows(self) -> int:
        return sum(count for count, _ in self.sizes)

    @property
    def packets(self) -> int:
        return sum(total for _, total in self.sizes)

    def share(self, trait: Trait) -> float:
        """The share of all packets that have the trait, erring on the high side."""
        fitting = sum(times for key, times in self.sample if trait.fits(key))
        return (fitting + 1) / (sum(times for _, times in self.sample) + 1)

    def expected_victims(self, rate: float) -> float:
        """How many flows would lose packets, if each packet were lost with this chance."""
        return float(sum(n * (1 - (1 - rate) ** (total / n)) for n, total in self.sizes))


class Victim(NamedTuple):
    key: FlowKey
    missing: int
    sent: int


def describe(victims: Sequence[Victim], profile: Profile) -> str:
    if len(victims) == 1:
        return f"one flow, {_whole(victims[0].key)}"
    if common := _distinction(victims, profile):
        return f"{len(victims):,} flows, all {common}"
    missing = sum(victim.missing for victim in victims)
    rate = min(1.0, missing / max(profile.packets, 1))
    hard_hit = [victim for victim in victims if _singled_out(victim, rate, profile.flows)]
    share = sum(victim.missing for victim in hard_hit) / missing
    if share < _CONCENTRATED and _as_many_as_chance_would_hit(
        len(victims), profile.expected_victims(rate)
    ):
        return f"spread evenly over {len(victims):,} flows"
    if share >= _CONCENTRATED and len(hard_hit) < len(victims):
        return f"{len(victims):,} flows, with {min(share, _MOST_STATED):.0%} of the loss in " + (
            _worst(hard_hit, profile)
        )
    return f"{len(victims):,} flows, with no address or port that sets them apart"


def phrase(traits: Iterable[Trait]) -> str:
    """Such as "UDP from 10.0.0.5 to 10.1.0.0/16, port 443"."""
    of = {trait.field: trait for trait in traits}
    addresses = [of[field] for field in ("src", "dst") if field in of]
    words = []
    if addresses and not any(trait.bits for trait in addresses):
        words.append("IPv4" if len(addresses[0].example.src) == 4 else "IPv6")
    if "proto" in of:
        words.append(formatting.protocol(of["proto"].example.proto))
    words += _end("from", of.get("src"), of.get("sport"))
    words += _end("to", of.get("dst"), of.get("dport"))
    return " ".join(words)


def _worst(victims: Sequence[Victim], profile: Profile) -> str:
    if len(victims) == 1:
        return f"one, {_whole(victims[0].key)}"
    common = _distinction(victims, profile)
    return f"{len(victims):,} of them" + (f", all {common}" if common else "")


def _whole(key: FlowKey) -> str:
    return phrase(Trait.shared_by([key]))


def _distinction(victims: Sequence[Victim], profile: Profile) -> str:
    """What the victims share and the traffic at large does not, if anything."""
    limit = min(_COMMONPLACE, _COINCIDENCE ** (1 / (len(victims) - 1)))
    shared = Trait.shared_by([victim.key for victim in victims])
    return phrase(trait for trait in shared if profile.share(trait) <= limit)


def _singled_out(victim: Victim, rate: float, flows: int) -> bool:
    """Whether even loss would hardly have cost it so much, by Chernoff's bound."""
    expected = rate * victim.sent
    if victim.missing <= _BURSTINESS * expected:
        return False
    surprise = victim.missing * math.log(victim.missing / expected) - victim.missing + expected
    return surprise > math.log(max(flows, 1) / _BY_CHANCE)


def _as_many_as_chance_would_hit(victims: int, expected: float) -> bool:
    return victims >= max(_FEWEST_EVEN, _EVEN_SHARE * expected - _EVEN_SIGMAS * math.sqrt(expected))


def _end(word: str, address: Trait | None, port: Trait | None) -> list[str]:
    parts = [address.prefix()] if address and address.bits else []
    if port:
        parts.append(f"port {getattr(port.example, port.field)}")
    return [f"{word} {', '.join(parts)}"] if parts else []


def _prefix_length(addresses: Sequence[bytes]) -> int:
    """Whole bytes, unless so many addresses agree on the bits beyond that it is no accident."""
    bits = _common_bits(addresses)
    return bits if bits % 8 * (len(addresses) - 1) >= _PREFIX_EVIDENCE else bits - bits % 8


def _common_bits(addresses: Sequence[bytes]) -> int:
    low, high = min(addresses), max(addresses)
    return 8 * len(low) - (int.from_bytes(low) ^ int.from_bytes(high)).bit_length()
