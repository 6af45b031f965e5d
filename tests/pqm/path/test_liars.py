"""Middle points that behave at random, alone and together. PQM_FUZZ_SECONDS tries more seeds."""

import itertools
import os
import time
from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from pqm.protocol.recording import SketchPair, Surroundings
from pqm.protocol.verdict import PointState, Status
from pqm.sketch.sketch import Sketch
from tests.support.lab import MILLI, SECOND, Lab, blamed, touches

FIRST, LOSSY, AFTER = 3, 10, 3  # intervals: before the loss, of it, and for the evidence to come
CLAIMS = (PointState.RESTARTED, PointState.OVERRUN, PointState.LATE)


class Liar:
    """In each interval it does some of its own few tricks, with its own keys alone."""

    def __init__(self, lab, hop, truth):
        self.lab, self.hop, self.truth, self.random = lab, hop, truth, lab.random
        tricks = [getattr(self, name) for name in dir(self) if name.startswith("trick_")]
        self.tricks = list(self.random.choice(tricks, self.random.integers(1, 4), replace=False))
        self.how_often = self.random.choice([0.3, 0.8, 1])
        self.onion = self.random.choice(["pass", "pass", "silent", "time out", "forge"])
        self.markers = self.random.choice(["pass", "pass", "drop", "delay", "jitter"])
        self.late = int(self.random.choice([2, 10, 30, 100, 400])) * MILLI
        lab.answers[hop], lab.tells[hop] = self.answer, self.tell

    def __repr__(self):
        tricks = [trick.__name__ for trick in self.tricks]
        return f"{self.hop}: {tricks} {self.how_often} {self.onion} {self.markers} {self.late}"

    def now(self, interval):
        return FIRST <= interval < FIRST + LOSSY and self.random.random() < self.how_often

    def tell(self, recording):
        return None if self.now(recording.interval) else self.invent(recording)

    def answer(self, recording, inner):
        if self.now(recording.interval) and self.onion != "pass":
            if self.onion == "silent":
                return None
            inner = None if self.onion == "time out" else b"nonsense"
        return self.lab.seal(self.hop, self.invent(recording), inner)

    def invent(self, recording):
        for trick in self.tricks:
            if recording.sketches and self.now(recording.interval):
                recording = trick(recording)
        return recording

    def forward(self, stream):
        def change(number, at, data):
            if self.markers == "pass" or not self.now(number):
                return [(at, data)]
            share = {"delay": 1, "jitter": self.random.random()}.get(self.markers)
            return [] if share is None else [(at + round(share * self.late), data)]

        return stream.with_markers(change)

    def noise(self, sketch, packets):
        counters = sketch.counters.copy()
        signs = self.random.choice([-1, 1], packets)
        np.add.at(counters, self.random.integers(sketch.bins, size=packets), signs)
        return Sketch.of(counters, sketch.label)

    def trick_claim_a_state(self, recording):
        return replace(recording, state=self.random.choice(np.array(CLAIMS, object)), sketches={})

    def trick_claim_no_margin(self, recording):
        return replace(recording, no_leading_margin=True)

    def trick_claim_a_new_address(self, recording):
        return replace(recording, surroundings=Surroundings(address_lost=True))

    def trick_report_what_the_source_sent(self, recording):
        return self.truth.get((recording.run, recording.interval), recording)

    def trick_fake_skew(self, recording):
        pair, sizes = (
            recording.sketches[self.hop],
            recording.packets * 10 ** self.random.uniform(-3, 0, 2),
        )
        within, margin = (
            self.noise(pair.within, int(sizes[0])),
            self.noise(pair.margin, int(sizes[1])),
        )
        return replace(recording, sketches={self.hop: SketchPair(within, margin)})

    def trick_fake_slips(self, recording):
        pair = recording.sketches[self.hop]
        within = self.noise(pair.within, int(recording.packets * 10 ** self.random.uniform(-3, -1)))
        cancelling = SketchPair(within, pair.margin - (within - pair.within))
        return replace(recording, sketches={self.hop: cancelling})

    def trick_fake_times(self, recording):
        _, times = recording.samplers[0]._kept()
        times += self.random.integers(2 * SECOND, size=len(times))
        return recording

    def trick_miscount(self, recording):
        return replace(recording, packets=int(recording.packets * self.random.uniform(0.9, 1.1)))

    def trick_fake_totals(self, recording):
        totals = recording.totals
        fake = self.random.choice(
            [
                {"epoch": int(self.random.integers(99))},
                {"packets": int(totals.packets * self.random.uniform(0.9, 1.1))},
                {"time": int(self.random.integers(2**62))},
                {"pauses": ((totals.time - SECOND, totals.time), (2**63, 5))},
            ]
        )
        return replace(recording, totals=structs.replace(totals, **fake))


def trial(seed):
    random = np.random.default_rng(seed)
    points = int(random.integers(3, 7))
    grace = random.choice([5, 300])
    lab = Lab(
        points,
        3000,
        seed,
        victims=0,
        restart_grace=grace,
        findings=bool(seed % 2),
        max_delay=0.1 * (seed % 3 > 0),
    )
    lab.heard = {hop for hop in range(1, points) if random.random() < 0.5}
    stream = lab.traffic(FIRST + LOSSY + AFTER)
    hops = random.choice(
        range(1, points - 1), random.integers(1, points - 1), replace=False
    ).tolist()
    liars = [Liar(lab, hop, lab.record(hop, stream)) for hop in hops]
    # The loss is spread over the liars' links and over the ten intervals, evenly or in a burst.
    share, lasting = random.choice([1.3, 2, 10]) * lab.spec.beta, random.choice([1, 3, LOSSY])
    start = FIRST + random.integers(LOSSY - lasting + 1)
    lossy = (stream.times // SECOND >= start) & (stream.times // SECOND < start + lasting)
    lost = random.permutation(stream.ids[lossy])[: round(share * 3000 * LOSSY)]
    links = sorted(
        {link for hop in hops for link in (hop - 1, hop) if random.random() < 0.7} | {hops[0]}
    )
    by_link = dict(zip(links, np.array_split(lost, len(links)), strict=True))
    forwards = {liar.hop: liar.forward for liar in liars}
    for hop in range(points - 1):
        lab.links[hop] = lambda s, hop=hop: forwards.get(hop, lambda same: same)(
            s.only(~np.isin(s.ids, by_link.get(hop, ())))
        )
    verdicts = lab.verdicts(FIRST + LOSSY + AFTER - 1, stream)
    story = f"seed {seed}: {share:.1%} in {lasting} on {links} of {points}, {liars}"
    faulty = [verdict for verdict in verdicts if verdict.status is Status.FAULTY]
    assert faulty, story
    for verdict in faulty:
        assert touches(verdict, hops), f"{story}: {blamed(verdict)}, {verdict.reason}"
        for link in verdict.links:
            near = lab.spec.points.index(link.upstream)
            assert not link.kind or {near, near + 1} & set(hops), f"{story}: {link.reason}"


def test_a_long_grace_does_not_cover_for_liars_that_stop_every_marker():
    trial(215)


@pytest.mark.timeout(0)
def test_fuzzed_liars_neither_hide_a_loss_nor_frame_a_link():
    end = time.monotonic() + float(os.environ.get("PQM_FUZZ_SECONDS", 0))
    for seed in itertools.count():
        if seed >= 24 and time.monotonic() > end:
            break
        trial(seed)
    print(f"{seed} trials")
