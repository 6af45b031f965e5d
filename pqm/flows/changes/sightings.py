"""Which of a place's signatures are worth keeping, to say later where and when traffic was seen.

One for every interval would outweigh the verdicts. So one is taken whenever the traffic starts,
shifts or has settled into something else, and besides at a slow beat. The beat goes by the clock,
so that two places which carry the same short flows are sampled at about the same moment.
"""

from dataclasses import dataclass

from pqm.flows.changes.signature import Signature

BEAT_SECONDS = 300.0
STEADY = 0.8  # traffic that is so like an earlier sample is the same traffic
_CHANGED = 0.5  # steady traffic that is less like the last sample needs a new one


@dataclass(frozen=True, slots=True)
class Sighting:
    """The traffic of a path, or of one wire of a network, in the interval that ended then."""

    place: str
    signature: Signature
    ended: float
    interval: float


def is_worth_keeping(now: Sighting, like_past: float, last: Sighting | None) -> bool:
    """Besides at a shift. `like_past` compares the traffic with that of the latest intervals."""
    if last is None or now.ended // BEAT_SECONDS != last.ended // BEAT_SECONDS:
        return True
    settled = last.signature.empty or like_past >= STEADY
    return settled and now.signature.same_flows(last.signature) < _CHANGED
