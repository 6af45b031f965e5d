"""The report's drawings, as inline SVG that takes its colours from the page."""

from collections.abc import Sequence
from html import escape
from itertools import groupby

from pqm.compare.result import Ladder, LadderStep, LinkTimeline
from pqm.protocol.verdict import LinkVerdict

_WIDTH = 900
_CHART_HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 130, 70, 24, 10, 24
_TICKS = 6
_LEAST_RISE_MS = 1.0  # the top of a delay chart, so that microseconds of noise look flat
_ROW, _NEAR, _FAR = 30, 210, 740  # of a ladder: a packet's height, and the two ends' lines
_LONGEST_NAME = 24


def path_drawing(names: Sequence[str], links: Sequence[LinkVerdict]) -> str:
    """`links` run along the path, then back."""
    gap = max((_WIDTH - 160) / (len(names) - 1), 170)
    parts = []
    for hop in range(len(names) - 1):
        left, right = 80 + hop * gap + 16, 80 + (hop + 1) * gap - 16
        ways = (links[hop], left, right, 34, 24), (links[-1 - hop], right, left, 54, 74)
        for link, start, end, y, label_y in ways:
            words = str(link.status)
            if link.differing:
                counts = {"missing": link.missing, "unexpected": link.unexpected}
                words = ", ".join(f"{n:,} {word}" for word, n in counts.items() if n)
            shapes = _arrow(start, end, y) + _text((left + right) / 2, label_y, words, "middle")
            parts.append(f'<g class="{link.status}">{shapes}</g>')
    for hop, name in enumerate(names):
        parts.append(f'<circle class="point" cx="{80 + hop * gap:.0f}" cy="44" r="9"/>')
        parts.append(_text(80 + hop * gap, 98, _short(name), "middle", "name"))
    return _svg(160 + gap * (len(names) - 1), 108, "The path", parts)


def loss_chart(timeline: LinkTimeline) -> str:
    shares = timeline.shares
    top, parts = max(shares), []
    for at, share in enumerate(shares):
        if share:
            height = max(_y(0, top) - _y(share, top), 2)
            tip = f"{timeline.missing[at]:,} of {timeline.sent[at]:,} packets"
            parts.append(
                f'<rect class="bar" x="{_x(at, timeline) + 1:.1f}" y="{_y(0, top) - height:.1f}" '
                f'width="{_x(1, timeline) - _LEFT - 2:.1f}" height="{height:.1f}">'
                f"<title>{tip}</title></rect>"
            )
    return _chart(timeline, f"{100 * top:.3g}%", "Missing packets over time", parts)


def delay_chart(timeline: LinkTimeline) -> str:
    top, parts = max(_LEAST_RISE_MS, *(rise or 0 for rise in timeline.rise_ms)), []
    for measured, run in groupby(enumerate(timeline.rise_ms), lambda each: each[1] is not None):
        if measured:
            points = " ".join(
                f"{_x(at + edge, timeline):.1f},{_y(rise or 0, top):.1f}"
                for at, rise in run
                for edge in (0, 1)
            )
            parts.append(f'<polyline class="curve" points="{points}"/>')
    return _chart(timeline, f"{top:,.{int(top < 10)}f} ms", "Rise in delay over time", parts)


def ladder_drawing(ladder: Ladder, link: LinkVerdict) -> str:
    bottom = 44 + _ROW * len(ladder.steps)
    parts = [_text(0, 18, "Time", "start", "faint")]
    for x, name in zip((_NEAR, _FAR), link.ends, strict=True):
        parts.append(_text(x, 18, _short(name), "middle", "name"))
        parts.append(f'<path class="axis" d="M{x} 26V{bottom}"/>')
    parts += [_rung(step, 54 + _ROW * number) for number, step in enumerate(ladder.steps)]
    return _svg(_WIDTH, bottom + 4, "Ladder diagram", parts)


def _rung(step: LadderStep, y: int) -> str:
    """An arrow reaches only the ends that captured its packet."""
    middle = (_NEAR + _FAR) / 2
    ends = [_NEAR if step.frames[0] else middle, _FAR if step.frames[1] else middle]
    start, end = ends[::-1] if step.back else ends
    label = step.label if step.fate == "delivered" else f"{step.label} ({step.fate})"
    shapes = [
        _arrow(start, end, y, cross=step.fate == "lost"),
        _text(middle, y - 9, label, "middle"),
    ]
    shapes.append(_text(0, y + 4, f"{step.time:,.6f} s", "start", "faint"))
    for frame, x, anchor in zip(step.frames, (_NEAR - 8, _FAR + 8), ("end", "start"), strict=True):
        shapes.append(_text(x, y + 4, f"frame {frame}", anchor, "faint") if frame else "")
    style = {"delivered": "plain", "not judged": "inconclusive"}.get(step.fate, "faulty")
    return f'<g class="{style}">{"".join(shapes)}</g>'


def _chart(timeline: LinkTimeline, top: str, title: str, parts: list[str]) -> str:
    base, slices = _y(0, 1), len(timeline.sent)
    frame = [
        *(f'<path class="axis" d="M{_LEFT} {y}H{_WIDTH - _RIGHT}"/>' for y in (_TOP, base)),
        _text(_LEFT - 8, _TOP + 4, top, "end", "faint"),
        _text(_LEFT - 8, base + 4, "0", "end", "faint"),
    ]
    digits = 1 if timeline.step * slices >= 3 else 3
    for at in range(0, slices + 1, slices // _TICKS):
        label = f"{timeline.start + at * timeline.step:,.{digits}f} s"
        frame.append(_text(_x(at, timeline), base + 18, label, "middle", "faint"))
    return _svg(_WIDTH, _CHART_HEIGHT, title, frame + parts)


def _x(at: float, timeline: LinkTimeline) -> float:
    return _LEFT + (_WIDTH - _LEFT - _RIGHT) * at / len(timeline.sent)


def _y(value: float, top: float) -> float:
    return _CHART_HEIGHT - _BOTTOM - (_CHART_HEIGHT - _TOP - _BOTTOM) * value / top


def _arrow(start: float, end: float, y: float, cross: bool = False) -> str:
    back = 8 if start > end else -8
    tip = "m-5 -5l10 10m0 -10l-10 10" if cross else f"m{back} -4l{-back} 4l{back} 4"
    return f'<path class="arrow" d="M{start:.0f} {y}H{end:.0f}{tip}"/>'


def _text(x: float, y: float, words: str, anchor: str, style: str = "") -> str:
    place = f'x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"'
    return f'<text class="{style}" {place}>{escape(words)}</text>'


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def _svg(width: float, height: float, title: str, parts: Sequence[str]) -> str:
    size = f'viewBox="0 0 {width:.0f} {height:.0f}" style="min-width:{0.75 * width:.0f}px"'
    drawing = f'<svg {size} role="img" aria-label="{title}">{"".join(parts)}</svg>'
    return f'<div class="wide">{drawing}</div>'
