"""A comparison as one HTML page, which needs no script and fetches nothing.

File names and sentences reach the page only through `_tag` and charts.py, which escape them.
"""

from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from html import escape
from importlib.resources import files

from pqm import __version__
from pqm.compare.output import charts
from pqm.compare.output.text import DELAY_HEADINGS, REASONS, delay_figures, milliseconds
from pqm.compare.result import Comparison, LinkDetails, LinkTimeline
from pqm.formatting import count, percent, protocol
from pqm.protocol.verdict import LinkVerdict, Status

_FLOWS = 20
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def page(comparison: Comparison) -> str:
    names = [point.name for point in comparison.points]
    explained = sorted(
        zip(comparison.links, comparison.details, strict=True),
        key=lambda each: (each[0].status is not Status.FAULTY, -each[0].differing),
    )
    status, style = comparison.status, files(__package__).joinpath("page.css").read_text()
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            _tag("title", f"{status.upper()}: {' – '.join(names)}"),
            f"<style>{style}</style><main>",
            f'<header class="{status}">{_tag("h1", status.upper())}{_tag("p", comparison.reason)}',
            "</header><section><h2>The path</h2>",
            charts.path_drawing(names, comparison.links),
            _links(comparison.links),
            "</section>",
            *(part for link, details in explained for part in _link(link, details)),
            *_captures(comparison),
            _tag("footer", f"Written by pqm compare {__version__}."),
            "</main></html>\n",
        ]
    )


def _links(links: Sequence[LinkVerdict]) -> str:
    rows = [
        (
            link.name,
            f"{link.status} ({link.kind})" if link.kind else str(link.status),
            *(
                count(n) if link.measured else "-"
                for n in (link.sent, link.missing, link.unexpected)
            ),
            *map(milliseconds, delay_figures(link.delay) if link.delay else [None] * 4),
        )
        for link in links
    ]
    return _table(("Link", "Status", "Sent", "Missing", "Unexpected", *DELAY_HEADINGS), rows, 2)


def _link(link: LinkVerdict, details: LinkDetails) -> Iterator[str]:
    remarks = [each.text for each in details.observations] + list(details.caveats)
    if link.status is Status.OK and not (link.differing or remarks):
        return
    yield f"<section>{_tag('h2', link.name)}{_tag('p', link.reason)}"
    for title, texts in (("Findings", [f.text for f in link.findings]), ("Also seen", remarks)):
        if texts:
            yield _tag("h3", title) + _list(texts)
    if details.timeline:
        yield from _over_time(details.timeline)
    if link.flows:
        yield _tag("h3", "Flows") + _tag("p", link.flows_summary)
        rows = [
            (
                f.name,
                protocol(f.proto),
                count(f.missing),
                count(f.sent),
                percent(f.missing / f.sent),
            )
            for f in link.flows[:_FLOWS]
        ]
        yield _table(("Flow", "Protocol", "Missing", "Sent", "Share"), rows, 2)
        if more := link.flows[_FLOWS:]:
            yield _tag("p", f"And {count(len(more), 'more flow')}.", "faint")
    if details.ladder:
        yield _tag("h3", "The worst conversation, around its first fault")
        yield _tag(
            "p", f"{details.ladder.flow}. Frame numbers are Wireshark's, in each point's file."
        )
        yield charts.ladder_drawing(details.ladder, link)
    yield "</section>"


def _over_time(timeline: LinkTimeline) -> Iterator[str]:
    if any(timeline.missing):
        yield _tag("h3", "Missing packets" + (", from a sample" if timeline.estimated else ""))
        yield charts.loss_chart(timeline)
    if any(rise is not None for rise in timeline.rise_ms):
        yield _tag("h3", "Delay, over the link's own baseline") + charts.delay_chart(timeline)
    try:
        date = f", {datetime.fromtimestamp(timeline.origin, UTC):%Y-%m-%d %H:%M:%S.%f} UTC"
    except (ValueError, OverflowError):  # a damaged file can give any time
        date = ""
    yield _tag("p", f"Times count from {timeline.clock}'s first frame{date}.", "faint")


def _captures(comparison: Comparison) -> Iterator[str]:
    yield "<section><h2>The captures</h2>"
    rows = [(p.name, p.file, count(p.frames), count(p.ip_frames)) for p in comparison.points]
    yield _table(("Point", "File", "Frames", "With IP"), rows, 2)
    yield _list([*comparison.warnings, *comparison.notes])
    if comparison.left_out:
        rows = [
            (REASONS[e.reason], e.point, e.other, count(e.packets)) for e in comparison.left_out
        ]
        yield _tag("h3", "Packets left out")
        yield _table(("Why", "At", "Compared with", "Packets"), rows, 3)
    yield "</section>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], words: int) -> str:
    """The first `words` columns are text, and the rest figures."""

    def row(tag: str, cells: Sequence[str]) -> str:
        tagged = (_tag(tag, cell, "" if at < words else "figure") for at, cell in enumerate(cells))
        return f"<tr>{''.join(tagged)}</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f'<div class="wide"><table>{row("th", headings)}{body}</table></div>'


def _list(texts: Sequence[str]) -> str:
    return f"<ul>{''.join(_tag('li', text) for text in texts)}</ul>" if texts else ""


def _tag(name: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"
