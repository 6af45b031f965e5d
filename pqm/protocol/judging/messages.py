"""Verdicts in plain words."""

from pqm.protocol.verdict import Kind, LinkVerdict, PointState, PointVerdict

_EXCUSES = {
    PointState.RESTARTED: "{0} started, stalled or lost its interface during the interval",
    PointState.OVERRUN: "{0}'s capture ring overran{1}; raise its ring size or its workers",
    PointState.LATE: "{0} missed a marker, or cut the interval too far from the source",
    PointState.SILENT: "no report came from {0}, which may be restarting",
    PointState.FORGED: "{0}'s report failed authentication",
    PointState.UNKNOWN: "{0}'s report did not get through",
}


def excuse(point: PointVerdict) -> str:
    drops = f" and dropped {point.ring_drops:,} frames" if point.ring_drops else ""
    return _EXCUSES[point.state].format(point.name, drops)


def alarm(link: LinkVerdict, point: PointVerdict) -> str:
    if link.kind is Kind.SILENT:
        return f"{_name(link)} carries no reports: the link or {point.name}'s agent is down"
    if link.kind is Kind.FORGED:
        return f"{_name(link)} delivered a report that failed authentication"
    if point.state is PointState.SILENT:
        return f"{_name(link)} keeps escaping judgement: {point.name}'s reports come and go"
    return f"{_name(link)} keeps escaping judgement: {excuse(point)}"


def fault(link: LinkVerdict) -> str:
    if link.kind is Kind.DROP:
        return f"{_name(link)} dropped {_share(link.missing, link.sent)}"
    if link.kind is Kind.MODIFY:
        return f"{_name(link)} altered {_share(min(link.missing, link.unexpected), link.sent)}"
    added = f"added {_packets(link.unexpected)}"
    if link.kind is Kind.INJECT:
        share = f" ({_percent(link.unexpected, link.sent)})" if link.sent else ""
        return f"{_name(link)} {added} to {link.sent:,}{share}"
    return f"{_name(link)} lost {_share(link.missing, link.sent)} and {added}"


def pooled_fault(link: LinkVerdict, differing: float, packets: int) -> str:
    return f"{fault(link)}; in its last intervals, {_share(round(differing), packets)} differed"


def averaged_fault(link: LinkVerdict) -> str:
    return f"{fault(link)}, on average over its last intervals, whose cuts were ragged"


def delayed(link: LinkVerdict) -> str:
    return (
        f"{_name(link)} held markers or packets back for longer than the margin, or lost some: "
        f"{_share(link.missing, link.sent)} missing, {link.unexpected:,} unexpected"
    )


def too_few(link: LinkVerdict) -> str:
    differing = max(link.missing + link.unexpected, 1)
    return f"too few packets to judge {_name(link)}: {differing:,} of {link.sent:,} differed"


def healthy(packets: int, links: tuple[LinkVerdict, ...]) -> str:
    if not packets:
        return "the path is idle, and every point answered"
    if any(link.missing or link.unexpected for link in links):
        return f"every link stayed under its threshold, over {_packets(packets)}"
    return f"every point agrees on {_packets(packets)}"


def _name(link: LinkVerdict) -> str:
    return f"{link.upstream} → {link.downstream}"


def _packets(count: int) -> str:
    return f"{count:,} packet{'' if count == 1 else 's'}"


def _share(part: int, whole: int) -> str:
    return f"{part:,} of {_packets(whole)}" + (f" ({_percent(part, whole)})" if whole else "")


def _percent(part: int, whole: int) -> str:
    return f"{part / whole:.{1 if 100 * part >= whole else 2}%}"
