"""A comparison for a terminal. The verdict comes last, where the eye lands."""

import math
import textwrap
from collections.abc import Iterator, Sequence

from pqm.compare.result import Comparison, LeftOut, LinkDetails, LinkTimeline, OneSided, Reason
from pqm.delay import Delay
from pqm.formatting import count, percent, protocol
from pqm.protocol.verdict import LinkVerdict, Status

DELAY_HEADINGS = ("Median rise", "95% rise", "Jitter", "Round trip")
_FLOWS = 5
_CONVERSATIONS = 8
_WIDTH = 100
_COLOURS = {Status.OK: "32", Status.FAULTY: "1;31", Status.INCONCLUSIVE: "33"}
_BARS = "▁▂▃▄▅▆▇█"
REASONS = {
    Reason.OUTSIDE_OVERLAP: "Outside the time that both ends captured",
    Reason.ONE_END: "In conversations that only one end saw",
    Reason.LOCAL: "Broadcast, multicast, link-local or loopback",
    Reason.UNSELECTED: "Not selected by --src and --dst",
    Reason.IGNORED: "Ignored by --ignore",
    Reason.COPY: "Copies that the capture made",
    Reason.EXPIRING: "With too small a TTL to cross",
    Reason.INCOMPLETE: "Datagrams that lack a fragment",
    Reason.ELSEWHERE: "In connections that the other end did not see",
    Reason.MISSED: "Missed by the other end's capture",
    Reason.NOT_JOINED: "Multicast that the other end had not joined",
}


def render(comparison: Comparison, colour: bool) -> str:
    def paint(text: str, status: Status) -> str:
        return f"\033[{_COLOURS[status]}m{text}\033[0m" if colour else text

    header, *rows = _link_table(comparison.links)
    rows = [
        row if link.status is Status.OK else paint(row, link.status)
        for row, link in zip(rows, comparison.links, strict=True)
    ]
    half = len(rows) // 2
    sections = [
        [header, *rows[:half], *([""] if half > 1 else []), *rows[half:]],
        *map(_details, comparison.links, comparison.details),
        *(list(_trouble(link)) for link in comparison.links if link.status is Status.FAULTY),
        _delays(comparison.links),
        _other_inconclusive(comparison),
        _left_out(comparison.left_out),
        _one_sided(comparison.one_sided),
        [line for note in comparison.notes for line in _wrapped(note)],
        [f"Saved {count(file.frames, 'frame')} in {file.path}" for file in comparison.saved],
        [f"{paint(comparison.status.upper(), comparison.status)}: {comparison.reason}"],
    ]
    return "\n\n".join("\n".join(section) for section in sections if section)


def _link_table(links: Sequence[LinkVerdict]) -> list[str]:
    width = max(len(link.upstream) for link in links)
    rows = [("Link", "Status", "Sent", "Missing", "Unexpected", "Same flows", "Same bytes")]
    for link in links:
        name = f"{link.upstream:{width}} → {link.downstream}"
        status = f"FAULTY ({link.kind})" if link.kind else str(link.status)
        sent, missing, unexpected = (
            count(figure) if link.measured else "-"
            for figure in (link.sent, link.missing, link.unexpected)
        )
        likeness = _percent(link.same_flows), _percent(link.same_bytes)
        rows.append((name, status, sent, missing, unexpected, *likeness))
    return _table(rows, "<<>>>>>")


def _details(link: LinkVerdict, details: LinkDetails) -> list[str]:
    texts = [each.text for each in (*link.findings, *details.observations)] + list(details.caveats)
    lines = [line for text in texts for line in _wrapped(f"- {text}", "  ")]
    if link.missing and details.timeline and any(details.timeline.missing):
        lines.append(f"  {_loss_line(details.timeline)}")
    return [f"On {link.name}", *lines] if lines else []


def _loss_line(timeline: LinkTimeline) -> str:
    """A dot is a slice of time without loss, and a space one without traffic."""
    shares = timeline.shares
    worst = max(shares)
    bars = "".join(
        _BARS[math.ceil(share / worst * len(_BARS)) - 1] if share else "·" if sent else " "
        for share, sent in zip(shares, timeline.sent, strict=True)
    )
    start, end = timeline.start, timeline.start + timeline.step * len(shares)
    peak = f"{'about ' if timeline.estimated else ''}{percent(worst)}"
    return f"Missing {start:,.1f} s {bars} {end:,.1f} s, peak {peak}"


def _delays(links: Sequence[LinkVerdict]) -> list[str]:
    width = max(len(link.upstream) for link in links)
    rows = [
        (
            f"{link.upstream:{width}} → {link.downstream}",
            *map(milliseconds, delay_figures(link.delay)),
        )
        for link in links
        if link.delay
    ]
    return _table([("Delay", *DELAY_HEADINGS), *rows], "<>>>>") if rows else []


def delay_figures(delay: Delay) -> tuple[float | None, ...]:
    return delay.rise_ms, delay.p95_rise_ms, delay.jitter_ms, delay.round_trip_ms


def milliseconds(figure: float | None) -> str:
    return "-" if figure is None else f"{figure:,.{2 if figure < 1 else 1}f} ms"


def _trouble(link: LinkVerdict) -> Iterator[str]:
    if not link.flows_summary or not link.missing:
        return
    yield from _wrapped(f"Flows on {link.name}: {link.flows_summary}")
    flows = link.flows
    rows = [
        (f"{f.missing:,}", "of", f"{f.sent:,}", protocol(f.proto), f.name) for f in flows[:_FLOWS]
    ]
    yield from _table(rows, "><><<", "  ")
    if len(flows) > _FLOWS:
        yield f"  and {count(len(flows) - _FLOWS, 'more flow')}; --json lists them"


def _other_inconclusive(comparison: Comparison) -> list[str]:
    reasons = {
        frozenset((link.upstream, link.downstream)): link
        for link in reversed(comparison.links)
        if link.status is Status.INCONCLUSIVE
    }
    others = {link.reason: None for link in reversed(reasons.values())}
    others.pop(comparison.reason, None)
    return [line for reason in others for line in _wrapped(f"Inconclusive: {reason}.")]


def _left_out(entries: Sequence[LeftOut]) -> list[str]:
    """A point has a count for each of its links; mostly they are the same."""
    rows = []
    for reason, words in REASONS.items():
        counts: dict[str, int] = {}
        for entry in entries:
            if entry.reason is reason:
                counts[entry.point] = max(entry.packets, counts.get(entry.point, 0))
        if counts:
            rows.append((words, ", ".join(f"{n:,} at {point}" for point, n in counts.items())))
    return ["Packets left out", *_table(rows, "<<", "  ")] if rows else []


def _one_sided(entries: Sequence[OneSided]) -> list[str]:
    if not entries:
        return []
    ranked = sorted(entries, key=lambda entry: (entry.answered, -entry.packets))
    rows = [
        (
            f"{entry.packets:,}",
            f"{entry.src} → {entry.dst}",
            f"at {entry.point}, not {entry.other}",
            "answered" if entry.answered else "no replies there",
        )
        for entry in ranked[:_CONVERSATIONS]
    ]
    return [
        "Seen at one end only. If these should cross, name them with --src and --dst",
        *_table(rows, "><<<", "  "),
        *(["  and more; --json lists the largest"] if len(ranked) > len(rows) else []),
    ]


def _table(rows: Sequence[Sequence[str]], alignment: str, indent: str = "") -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        indent + "  ".join(map("{:{}{}}".format, row, alignment, widths)).rstrip() for row in rows
    ]


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + "  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"
