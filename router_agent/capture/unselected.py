"""What passes a source's interface while its path selects nothing, from a sample of the frames."""

from collections import Counter, deque
from dataclasses import replace

from pqm.flows.key import address_text
from pqm.packets.frames import Frames
from pqm.packets.identity import Parser, Rules

_AT_ONCE, _KEPT = 16, 64  # frames
_EVERY = 200_000_000  # nanoseconds, so that the sample spans about a second and costs little
_BUSY = 20  # packets a second; routing protocols and the agents' own messages make fewer
_FEWEST = 8  # packets for the path's dst that must be sampled, to say where they come from


class FrameSample:
    """Some of an interface's latest frames, and a count of all."""

    def __init__(self) -> None:
        self.count = 0
        self._frames: deque[tuple[bytes, int, int]] = deque(maxlen=_KEPT)  # with link type, length
        self._next_at = 0
        self._held: Frames | None = None  # the same, as a parser takes them
        self._probes: dict[Rules, tuple[Rules, Parser]] = {}
        self._shares: dict[Rules, float] = {}

    def note(self, frames: Frames, now: int) -> None:
        self.count += len(frames)
        if now >= self._next_at:
            self._next_at, self._shares, self._held = now + _EVERY, {}, None
            index = frames.index[:: max(len(frames) // _AT_ONCE, 1)][:_AT_ONCE]
            rows = index[["offset", "captured", "link", "length"]].tolist()
            for at, size, link, length in rows:
                self._frames.append((bytes(frames.data[at : at + size]), link, length))

    def unselected(self, rules: Rules, frames: int, seconds: float) -> tuple[int, str]:
        """About how many packets were among that many frames, or 0 if they are few for the time.

        Also the commonest source of those that are for the path's dst.
        """
        if frames < _BUSY * seconds:
            return 0, ""
        if (held := self._held) is None:
            sample = list(self._frames)
            held = self._held = Frames.of([frame for frame, _, _ in sample], sample[0][1])
            held.index["length"] = [length for _, _, length in sample]
        if (probes := self._probes.get(rules)) is None:
            towards = replace(rules, src=(), marker_prefix=b"", min_ttl=0)
            probes = self._probes[rules] = replace(towards, dst=()), Parser(towards)
        anywhere, parser = probes
        if (share := self._shares.get(anywhere)) is None:
            share = sum(map(len, Parser(anywhere).parse(held))) / len(held)
            self._shares[anywhere] = share
        if share * frames < _BUSY * seconds:
            return 0, ""
        sources: Counter[bytes] = Counter()
        for batch in parser.parse(held):
            rows = batch.records[["src", "version"]].tolist()
            sources.update(src if version == 6 else src[:4] for src, version in rows)
        for _ in parser.expire():  # or it would keep the sample's fragments
            pass
        common = (address_text(address) for address, n in sources.most_common(1) if n >= _FEWEST)
        return round(share * frames), next(common, "")
