"""What passes a source's interface while its path selects nothing, from a sample of the frames."""

from collections import Counter
from dataclasses import replace

from pqm.flows.key import address_text
from pqm.packets.frames import Frames
from pqm.packets.identity import Parser, Rules

_AT_ONCE, _IN_ALL = 16, 128  # frames sampled from one read, and in one interval
_BUSY = 20  # packets a second; routing protocols and the agents' own messages make fewer
_FEWEST = 10  # packets for the path's dst that must be sampled, to say where they come from


class UnselectedTraffic:
    def __init__(self, rules: Rules) -> None:
        self._rules = replace(rules, src=(), dst=(), marker_prefix=b"")
        self._dst = rules.dst
        self._frames = 0
        self._sample: list[tuple[bytes, int]] = []  # frames, and their link types

    def note(self, frames: Frames) -> None:
        self._frames += len(frames)
        room = min(_AT_ONCE, _IN_ALL - len(self._sample))
        rows = frames.index[:room][["offset", "captured", "link"]].tolist()
        self._sample += [(bytes(frames.data[at : at + size]), link) for at, size, link in rows]

    def take(self, seconds: float) -> tuple[int, str]:
        """About how many packets passed, or 0 if few; and the commonest source of those for dst."""
        frames, sample, self._frames, self._sample = self._frames, self._sample, 0, []
        if frames < _BUSY * seconds or not sample:
            return 0, ""
        held = Frames.of([frame for frame, _ in sample], sample[0][1])
        packets = sum(map(len, Parser(self._rules).parse(held))) * frames // len(sample)
        sources: Counter[bytes] = Counter()
        for batch in Parser(replace(self._rules, dst=self._dst)).parse(held):
            rows = batch.records[["src", "version"]].tolist()
            sources.update(src if version == 6 else src[:4] for src, version in rows)
        source = next((address_text(a) for a, n in sources.most_common(1) if n >= _FEWEST), "")
        return (packets, source) if packets >= _BUSY * seconds else (0, "")
