"""Middle points that harm traffic or not, and change any fields of their layers and statuses."""

import contextlib
from dataclasses import dataclass, replace

import msgspec
from hypothesis import given
from hypothesis import strategies as st

from pqm.errors import Refused
from pqm.path.judge import Judge
from pqm.protocol.onion import Body, Envelope, write_body
from pqm.protocol.report import open_report
from pqm.protocol.status import StatusContent, open_status, seal_content
from pqm.protocol.verdict import Status
from tests.support.lab import MILLI, SECOND, Lab, delay_markers
from tests.support.lies import cases, lies, told

START, WITHIN = 4, 12  # the interval in which harm begins, and how many it may go on unnoticed
MEMORY_PER_POINT = 2000  # bytes
MARKERS = {
    "pass": lambda stream: stream,
    "stop": lambda stream: replace(stream, markers=stream.markers[:START]),
    "thin": lambda stream: stream.with_markers(lambda n, *marker: [marker] * (n % 5 != 4)),
    "delay": delay_markers(60 * MILLI, lambda n: n >= START),
    "jitter": delay_markers(400 * MILLI, lambda n: n % 3 == 2),
}


@dataclass
class Liar:
    harm: str | None
    share: float
    before: bool  # it harms the packets before it counts them
    markers: str
    in_layers: list
    in_statuses: list

    def harmed(self, lab, stream):
        hit = lab.some(stream, self.share) & (stream.times >= START * SECOND)
        match self.harm:
            case "drop":
                return stream.only(~hit)
            case "modify":
                return replace(stream, ids=stream.ids + hit * 10**12)
            case "inject":
                return stream.plus(stream.times[hit] + 1, stream.ids[hit] + 10**13)
            case "delay":
                late = (stream.times >= START * SECOND) * 150 * MILLI
                return replace(stream, times=stream.times + late)
        return stream

    def join(self, lab, hop):
        keys = lab.keyring_of(hop)[1]

        def answer(recording, inner):
            summary = recording.meter.summary() if recording.meter else None
            body = write_body(recording, summary, timed_out=inner is None)
            secret = msgspec.msgpack.encode(told(self.in_layers, body, recording.interval))
            envelope = Envelope(lab.spec, keys, recording.run, recording.interval)
            return envelope.seal(hop, secret, inner or b"")

        lab.answers[hop] = answer
        add(lab, hop - self.before, lambda stream: self.harmed(lab, stream))
        add(lab, hop, MARKERS[self.markers])

    def retold(self, lab, status, interval):
        content = StatusContent(status.run, status.interval, status.body)
        content = told(self.in_statuses, content, interval)
        return seal_content(lab.spec, status.keys, status.hop, content)


def add(lab, link, change):
    earlier = lab.links.get(link, lambda same: same)
    lab.links[link] = lambda stream: change(earlier(stream))


def statuses(lab, liars, interval):
    for status in lab.statuses[interval]:
        if status.hop not in liars:
            yield status
            continue
        with contextlib.suppress(Refused):
            data = liars[status.hop].retold(lab, status, interval)
            yield open_status(lab.spec, lab.keyring, data)


def alarms(verdict):
    """The nodes that each one names or suspects, and its sentence."""
    for place, link in verdict.places():
        if link.status is Status.FAULTY:
            yield verdict.suspects(place.nodes), link.reason
    for hop, point in enumerate(verdict.points):
        if point.trouble:
            yield (point.name, *verdict.accusers(hop)), point.trouble


LIARS = st.builds(
    Liar,
    st.sampled_from([None, "drop", "modify", "inject", "delay"]),
    st.sampled_from([0.02, 0.1, 0.9]),
    st.booleans(),
    st.sampled_from(["pass", "pass", *MARKERS]),
    lies(Body),
    lies(StatusContent),
)


@cases(50)
@given(st.data(), st.integers(3, 6), st.integers(0, 2**32), st.booleans(), st.sampled_from([0, 20]))
def test_any_liar_neither_hides_harm_nor_frames_others(data, points, seed, findings, victims):
    settings = {"victims": victims, "findings": findings, "max_delay": 0.1, "restart_grace": 2}
    lab = Lab(points, 2000, seed, **settings)
    liars = data.draw(st.dictionaries(st.integers(1, points - 2), LIARS, min_size=1, max_size=2))
    lab.heard = data.draw(st.sets(st.integers(1, points - 1))) | set(liars)
    add(lab, seed % (points - 1), lab.drop(lab.spec.alpha / (points - 1) / 4))
    for hop, liar in liars.items():
        liar.join(lab, hop)
    judge, raised = Judge(lab.spec), []
    for sealed in lab.reports(START + WITHIN - 1):
        report = open_report(lab.spec, lab.keyring, sealed)
        raised += alarms(judge.judge(report, list(statuses(lab, liars, report.interval))))
        assert len(judge.memory) < MEMORY_PER_POINT * points
    assert raised or not any(liar.harm for liar in liars.values())
    for nodes, reason in raised:
        assert {f"hop{hop}" for hop in liars} & set(nodes), reason
