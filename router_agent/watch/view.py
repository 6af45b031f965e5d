"""The live view in a terminal, and the summary at the end.

Names and rules are other people's text, so every cell is a `Text`, in which rich reads no markup.
"""

from collections.abc import Iterable, Iterator, Sequence

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from pqm.formatting import count, packets_of, printable
from pqm.judging import sentences
from pqm.judging.place import Place
from pqm.protocol.drops import FIREWALL, LossCause, joined_causes
from pqm.protocol.verdict import Status
from router_agent.watch.losses import Losses
from router_agent.watch.traffic import Traffic

_COLOURS = {Status.OK: "green", Status.FAULTY: "red", Status.INCONCLUSIVE: "yellow"}
_FIXED_LINES = 11  # the sentences, and the four tables' headings
_FEWEST_ROWS = 2
_SUMMARY_ROWS = 10


def live(
    title: str, losses: Losses, traffic: Sequence[Traffic], console: Console
) -> RenderableType:
    """The interfaces get the lines that the rest leaves."""
    above = _text(title, "bold"), *_now(losses)
    below = _spaced(_losses(losses, max((console.height - _FIXED_LINES) // 4, _FEWEST_ROWS)))
    used = len(console.render_lines(Group(*above, *_spaced([_traffic((), 0)]), *below)))
    interfaces = _traffic(traffic, max(console.height - used, _FEWEST_ROWS))
    return Group(*above, *_spaced([interfaces]), *below)


def summary(node: str, losses: Losses, seconds: float) -> RenderableType:
    sums, place = losses.forwarded, Place.router(node)
    tally = ", ".join(
        f"{losses.statuses[each]:,} {each}" for each in Status if losses.statuses[each]
    )
    lost = f"{node} lost none of the {count(sums.sent, 'packet')} that it had to forward"
    if sums.differing:
        lost = sentences.capitalised(place, sentences.fault(place, sums))
    elif not (sums.sent or losses.statuses[Status.OK]):
        lost = "No interval was measured, so nothing is known about loss"
    head = f"Watched {node} for {seconds:,.0f} s. Intervals: {tally or 'none'}."
    return Group(_text(head, "bold"), _text(f"{lost}."), *_spaced(_losses(losses, _SUMMARY_ROWS)))


def _spaced(tables: Iterable[Table]) -> list[RenderableType]:
    return [part for table in tables for part in (Text(), table)]


def _now(losses: Losses) -> Iterator[Text]:
    verdict = losses.latest
    if verdict is None or not (
        losses.forwarded.sent or losses.statuses[Status.OK] or verdict.nodes[0].trouble
    ):
        yield _text("Measuring the first interval", "dim")
        return
    node = verdict.nodes[0]
    reason = verdict.reason
    if verdict.status is Status.OK:
        lost = packets_of(node.figures.missing, node.figures.sent)
        passed = f"forwarded all {count(node.figures.sent, 'packet')}"
        reason = f"lost {lost}, which is under the threshold" if node.figures.missing else passed
        reason = f"{node.name} {reason if node.figures.sent else 'had nothing to forward'}"
    status = _text(f" {verdict.status.upper()} ", f"reverse bold {_COLOURS[verdict.status]}")
    yield Text.assemble(status, " ", _text(sentences.capitalised(Place.agent(node.name), reason)))
    if node.remark:
        yield _text(node.remark, "yellow")


def _traffic(traffic: Sequence[Traffic], rows: int) -> Table:
    shown = traffic if len(traffic) <= rows else traffic[: rows - 1]
    cells = [(each.interface, each.what, *_rates(each.rates)) for each in shown]
    if rest := traffic[len(shown) :]:
        sums = [sum(column) for column in zip(*(each.rates for each in rest), strict=True)]
        cells.append((f"{len(rest)} more", "", *_rates(sums)))
    return _table(
        ("Interface", "", "In pkt/s", "Mbit/s", "Out pkt/s", "Mbit/s"), cells, range(2, 6)
    )


def _rates(rates: Sequence[float]) -> list[str]:
    return [f"{r * 8e-6:,.2f}" if at % 2 else f"{r:,.0f}" for at, r in enumerate(rates)]


def _losses(losses: Losses, rows: int) -> Iterator[Table]:
    sums, cells = losses.forwarded, list[tuple[str, ...]]()
    if sums.missing:
        causes = joined_causes(sums.causes)[:rows]
        cells = [(f"{each.packets:,}", each.detail, _next(each)) for each in causes]
        if (rest := sums.missing - sum(each.packets for each in sums.causes)) > 0:
            cells.append((f"{rest:,}", "the kernel gave no reason", "ip -s -s link show"))
        yield _table(("Lost", "While forwarding, because of", "Run next"), cells)
    if losses.flows:
        cells = [(f"{n:,}", name) for name, n in losses.flows.most_common(rows)]
        more = f" (the worst of {len(losses.flows):,})" if len(losses.flows) > rows else ""
        yield _table(("Lost", f"Whose packets{more}"), cells)
    if losses.own:
        cells = []
        for drop, packets in losses.own.most_common(max(rows // 2, 1)):
            flows = losses.own_flows[drop]
            more = f" and {len(flows) - 1:,} more" if len(flows) > 1 else ""
            why = f"{drop.detail}\n{flows.most_common(1)[0][0]}{more}"
            cells.append((f"{packets:,}", why, drop.command))
        yield _table(("Lost", "To or from this machine, because", "Run next"), cells)


def _next(cause: LossCause) -> str:
    unnamed = cause.reason == FIREWALL and not cause.rule
    return "pqm-agent watch --rules" if unnamed else cause.command


def _table(
    head: Sequence[str], rows: Iterable[Sequence[str]], numbers: Iterable[int] = (0,)
) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold cyan")
    for at, name in enumerate(head):
        is_number = at in numbers
        table.add_column(
            name, justify="right" if is_number else "left", min_width=7 * is_number, overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text("\n").join(map(_text, cell.split("\n", 1))) for cell in row))
    return table


def _text(words: str, style: str = "") -> Text:
    return Text(printable(words), style)
