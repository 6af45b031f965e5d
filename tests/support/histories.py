"""Verdicts made from a short notation, and a path that feeds them to a history."""

from dataclasses import replace

from msgspec import structs

from controller.history.model.values import Entry
from pqm.flows.evidence import FlowLoss
from pqm.path.verdict import Verdict
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import Kind, LinkVerdict, PointState, PointVerdict, Status

START = 1_800_000_000.0
KINDS = {"d": Kind.DROP, "m": Kind.MODIFY, "i": Kind.INJECT, "s": Kind.SILENT, "f": Kind.FORGED}
SENT, LOST = 10_000, 300


def spec(name="west", points=("a", "b", "c", "d"), interval=10.0):
    return PathSpec(name, tuple(points), interval=interval, bins=1024)


def flow(port=443, missing=LOST, sent=1000, size=1400, proto=6, host=1):
    return FlowLoss(f"192.0.2.{host}", 50_000, "10.1.0.9", port, proto, missing, sent, sent * size)


def link(upstream, downstream, letter, flows):
    """`.` is ok, `?` inconclusive, and a letter of KINDS a fault."""
    ends = upstream, downstream
    if letter == "?":
        return LinkVerdict(*ends, Status.INCONCLUSIVE, reason=f"{downstream} restarted")
    if letter in "sf":
        reason = f"No valid report came from {downstream}"
        return LinkVerdict(*ends, Status.FAULTY, KINDS[letter], reason=reason)
    return LinkVerdict(
        *ends,
        Status.OK if letter == "." else Status.FAULTY,
        KINDS.get(letter),
        measured=True,
        sent=SENT,
        missing=LOST if letter in "dm" else 0,
        unexpected=LOST if letter in "im" else 0,
        threshold=20.0,
        reason=f"{upstream} → {downstream} "
        + (f"passed all {SENT:,} packets" if letter == "." else f"differed in {LOST} packets"),
        flows=tuple(flows) if letter in "dm" else (),
        flows_complete=letter in "dm",
        flows_summary="all to 10.1.0.9" if letter in "dm" else "",
        same_flows=1.0 if letter == "." else 0.97,
        same_bytes=1.0 if letter == "." else 0.94,
    )


def verdict(path, letters, interval, ended, run=1, flows=None):
    flows = [flow()] if flows is None else flows
    links = tuple(link(*path.points[i : i + 2], letter, flows) for i, letter in enumerate(letters))
    order = [Status.FAULTY, Status.INCONCLUSIVE, Status.OK]
    worst = min(links, key=lambda each: order.index(each.status))
    states = {"?": PointState.RESTARTED, "s": PointState.SILENT, "f": PointState.FORGED}
    points = tuple(
        PointVerdict(name, states.get(letter, PointState.OK), SENT, SENT * 900)
        for name, letter in zip(path.points, "." + letters, strict=True)
    )
    return Verdict(path.name, run, interval, ended, worst.status, worst.reason, links, points)


def amended(entry, hop, **fields):
    """The entry with other fields on one link."""
    links = list(entry.verdict.links)
    links[hop] = structs.replace(links[hop], **fields)
    return replace(entry, verdict=replace(entry.verdict, links=tuple(links)))


def stretched(entry, ends, letter):
    """The entry with a stretch, whose links should be inconclusive."""
    stretch = link(*ends, letter, [flow()])
    made = replace(entry.verdict, stretches=(*entry.verdict.stretches, stretch))
    if made.status is not Status.FAULTY:
        made = replace(made, status=stretch.status, reason=stretch.reason)
    return replace(entry, verdict=made)


def troubled(entry, node, why="its agent is not heard, though the traffic arrives"):
    points = tuple(
        structs.replace(point, state=PointState.SILENT, trouble=why)
        if point.name == node
        else point
        for point in entry.verdict.points
    )
    return replace(entry, verdict=replace(entry.verdict, points=points))


class Feed:
    """Makes a path's entries one interval after another."""

    def __init__(self, path, start=START):
        self.path, self.now, self.interval = path, start, 0

    def entry(self, letters, flows=None, **extra):
        self.interval += 1
        self.now += self.path.interval
        made = verdict(self.path, letters, self.interval, self.now, flows=flows)
        return Entry(made, self.now, **extra)

    def entries(self, story, flows=None):
        return [self.entry(letters, flows) for letters in story.split()]
