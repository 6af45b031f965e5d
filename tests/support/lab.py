"""A whole path with no sockets and no clock: real frames, markers, onions and verdicts."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs
from scapy.layers.inet import UDP

from pqm.errors import Refused
from pqm.findings.watch import PathWatch
from pqm.packets.frames import FRAME, Frames
from pqm.packets.identity import Parser, Rules
from pqm.path.judge import Judge
from pqm.protocol.keys import PathKeys
from pqm.protocol.marker import Marker, MarkerGate, marker_prefix, sign_marker
from pqm.protocol.onion import seal_layer
from pqm.protocol.recorder import Recorder
from pqm.protocol.recording import Recording
from pqm.protocol.report import open_report, seal_report
from pqm.protocol.spec import PathSpec
from pqm.protocol.status import NO_MARKER, open_status, seal_status
from pqm.protocol.totals import TotalsCounter
from pqm.protocol.verdict import PointState
from tests.support.packets import ether, ip

SECOND, MILLI, PORT = 10**9, 10**6, 7946
_TEMPLATE = np.frombuffer(bytes(ether() / ip() / UDP(dport=7000) / bytes(22)), np.uint8)


@dataclass(frozen=True)
class Stream:
    """Packets with equal ids are identical. A packet's flow is its id modulo 100."""

    times: np.ndarray
    ids: np.ndarray
    markers: tuple  # (time, bytes)

    def only(self, keep):
        return replace(self, times=self.times[keep], ids=self.ids[keep])

    def plus(self, times, ids):
        return replace(self, times=np.append(self.times, times), ids=np.append(self.ids, ids))

    def with_markers(self, change):
        """`change(number, time, data)` gives the markers that go on in each one's place."""
        changed = [m for number, marker in enumerate(self.markers) for m in change(number, *marker)]
        return replace(self, markers=tuple(changed))

    def frames(self):
        rows = np.tile(_TEMPLATE, (len(self.ids), 1))
        rows[:, 34:36] = (1024 + self.ids % 100).astype(">u2").view(np.uint8).reshape(-1, 2)
        rows[:, -8:] = self.ids.astype("<u8").view(np.uint8).reshape(-1, 8)
        header = bytes(ether() / ip(len=0, ttl=255) / UDP(sport=PORT, dport=PORT))
        markers = [header + data for _, data in self.markers]
        index = np.zeros(len(rows) + len(markers), FRAME)
        index["captured"] = index["length"] = [64] * len(rows) + [len(m) for m in markers]
        index["offset"] = np.cumsum(index["length"]) - index["length"]
        index["time"] = np.append(self.times, [time for time, _ in self.markers])
        index["link"] = 1
        order = np.argsort(index["time"], kind="stable")
        return Frames(rows.tobytes() + b"".join(markers), index[order])


class Lab:
    """`links[n]` changes the stream after point n. `answers[n](recording, inner)` is what
    point n passes upstream, or None. `recorders[n]` stands in for that point's Recorder. The
    points in `heard` reach the broker, and `tells[n](recording)` is what n says there, or None."""

    def __init__(self, points=5, rate=10_000, seed=1, name="lab", run=7, **settings):
        names = tuple(f"hop{n}" for n in range(points))
        self.spec = PathSpec(name, names, **{"interval": 1, "restart_grace": 0, **settings})
        self.random = np.random.default_rng(seed)
        self.keyring = {
            generation: PathKeys.from_secrets([self.random.bytes(32) for _ in names], generation)
            for generation in (1, 2)
        }
        self.rate, self.run = rate, run
        self.generation = lambda interval: 1
        self.links, self.answers, self.recorders = {}, {}, {}
        self.refusals, self.onions = [], {}
        self.heard, self.tells, self.statuses = set(), {}, defaultdict(list)

    def keyring_of(self, hop):
        return {generation: keys.for_hop(hop) for generation, keys in self.keyring.items()}

    def seal(self, hop, recording, inner):
        keys = self.keyring_of(hop)[recording.generation]
        return seal_layer(self.spec, keys, hop, recording, inner)

    def marker(self, interval):
        generations = tuple(self.generation(interval + ahead) for ahead in range(3))
        marker = Marker(self.run, interval, generations, first=interval == 0)
        return sign_marker(self.spec, self.keyring, marker)

    def traffic(self, intervals):
        length = round(self.spec.interval * SECOND)
        count = round(self.rate * self.spec.interval * (intervals + 1))
        times = np.sort(self.random.integers(length // 2, length * (2 * intervals + 3) // 2, count))
        markers = tuple(((n + 1) * length, self.marker(n)) for n in range(intervals + 1))
        return Stream(times, np.arange(count), markers)

    def record(self, hop, stream):
        rules = Rules(control_port=PORT, marker_prefix=marker_prefix(self.spec))
        keyring, gate, done = self.keyring_of(hop), MarkerGate(self.spec), []
        recorder = self.recorders.get(hop, Recorder)(self.spec, hop, keyring)
        for batch in Parser(rules).parse(stream.frames()):
            recorder.add(batch)
            try:
                now = batch.marker_time / SECOND
                if batch.marker and (marker := gate.accept(keyring, batch.marker, now)):
                    recorder.cut(marker, batch.marker_time)
            except Refused as refusal:
                self.refusals.append((hop, refusal.reason))
            if len(batch):
                done += recorder.collect(int(batch.records["time"][-1]))
        return {(r.run, r.interval): r for r in done + recorder.collect(2**62)}

    def reports(self, intervals, stream=None):
        stream, recorded = stream or self.traffic(intervals), []
        for hop in range(len(self.spec.points)):
            recorded.append(self.record(hop, stream))
            if hop in self.heard:
                self._tell(hop, stream, recorded)
            stream = self.links.get(hop, lambda same: same)(stream)
        watch = PathWatch(self.spec.interval, self.spec.nat)
        for key, own in recorded[0].items():
            onion = b""
            for hop in range(len(recorded) - 1, 0, -1):
                if (recording := recorded[hop].get(key)) is None:
                    onion = None
                elif hop in self.answers:
                    onion = self.answers[hop](recording, onion)
                else:
                    onion = self.seal(hop, recording, onion)
                self.onions[hop, own.interval] = onion
            ended = (own.interval + 1) * self.spec.interval
            own = replace(own, surroundings=structs.replace(own.surroundings, in_band=True))
            yield seal_report(self.spec, self.keyring[own.generation], own, onion, ended, watch)

    def _tell(self, hop, stream, recorded):
        """A point that got no marker reads its totals a little later, as an agent does."""
        own = recorded[hop]
        first = next(iter(own.values()), None)
        for key, source in recorded[0].items():
            recording = own.get(key)
            if recording is None and first and first.totals:
                time = round((source.interval + 1) * self.spec.interval * SECOND + 900 * MILLI)
                counter = TotalsCounter()
                counter.add(np.sort(stream.times[stream.times < first.totals.time]))
                counter.cut(first.totals.time)
                later = stream.times[(stream.times >= first.totals.time) & (stream.times < time)]
                counter.add(np.sort(later))
                totals = structs.replace(counter.read(time), epoch=first.totals.epoch)
                recording = Recording(0, NO_MARKER, 1, PointState.LATE, totals=totals)
            if recording := recording and self.tells.get(hop, lambda same: same)(recording):
                status = seal_status(self.spec, self.keyring_of(hop)[1], hop, recording)
                try:
                    opened = open_status(self.spec, self.keyring, status)
                    self.statuses[source.interval].append(opened)
                except Refused as refusal:
                    self.refusals.append((hop, refusal.reason))

    def verdicts(self, intervals=3, stream=None):
        """Those after the first interval, which has no margin before it."""
        judge, reports = Judge(self.spec), self.reports(intervals + 1, stream)
        opened = (open_report(self.spec, self.keyring, data) for data in reports)
        verdicts = [judge.judge(report, self.statuses[report.interval]) for report in opened]
        assert len(verdicts) == intervals + 1
        return verdicts[1:]

    def some(self, stream, share):
        return self.random.random(len(stream.ids)) < share

    def drop(self, share):
        return lambda stream: stream.only(~self.some(stream, share))

    def modify(self, share):
        return lambda s: replace(s, ids=s.ids + self.some(s, share) * 10**12)

    def duplicate(self, share):
        def change(stream):
            twice = self.some(stream, share)
            return stream.plus(stream.times[twice] + 1, stream.ids[twice])

        return change

    def delay(self, share, most):
        def change(stream):
            late = self.some(stream, share) * self.random.integers(most, size=len(stream.ids))
            return replace(stream, times=stream.times + late)

        return change


def delay_markers(by, which=lambda number: True):
    return lambda stream: stream.with_markers(lambda n, time, data: [(time + by * which(n), data)])


def blackout(start, end):
    """A link that passes nothing between those seconds."""

    def passes(time):
        return (time < start * SECOND) | (time >= end * SECOND)

    def link(stream):
        markers = tuple(marker for marker in stream.markers if passes(marker[0]))
        return replace(stream.only(passes(stream.times)), markers=markers)

    return link


def touches(verdict, hops):
    """Whether one of the hops lies in the blamed stretch, or at an end of it."""
    near, far = blamed(verdict)
    return any(near <= hop <= far for hop in hops)


def blamed(verdict):
    link = verdict.blamed
    return link and (int(link.upstream[3:]), int(link.downstream[3:]))
