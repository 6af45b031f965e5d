"""`pqm plan`: thresholds and sizes for a guarantee."""

import argparse
from collections.abc import Callable
from typing import Any, TypeVar

from pqm.cli import shell
from pqm.errors import InputError

T = TypeVar("T")

_SIZINGS = {"default": "pqm's default", "prf": "paper, PRF", "4-wise": "paper, 4-wise"}


def register(commands: shell.Commands) -> None:
    parser = shell.add_command(
        commands,
        "plan",
        "Work out the threshold, sketch size, report size and memory of a path.",
        "pqm plan --hops 5 --packets 1e7 --alpha 0.5% --beta 1%",
    )
    for option, default, meaning in (
        ("--alpha", "0.5%", "no alarm under this share of failures on the path"),
        ("--beta", "1%", "an alarm over this share"),
        ("--delta", "1%", "the chance of a wrong verdict in an interval, at those edges"),
        ("--packets", "1e7", "packets in an interval"),
        ("--hops", "5", "points on the path, counting both ends"),
        ("--interval", "10s", "the length of an interval"),
    ):
        text = f"{meaning} (default: {default})".replace("%", "%%")
        parser.add_argument(option, default=default, help=text)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    import json

    plan = _plan(arguments)
    print(json.dumps(plan, indent=2) if arguments.json else _text(plan))
    return 0


def _plan(arguments: argparse.Namespace) -> dict[str, Any]:
    from dataclasses import asdict

    from pqm.config.parse import values
    from pqm.judging.low_traffic import LowTrafficSum
    from pqm.protocol.planning import costs, flow_bytes
    from pqm.protocol.spec import MAX_POINTS, PathSpec
    from pqm.sketch.hashing import COLLISION_BOUND

    def read(option: str, reader: Callable[[str], T]) -> T:
        return shell.read_option(f"--{option}", getattr(arguments, option), reader)

    hops, packets = read("hops", values.whole(2, MAX_POINTS)), read("packets", _packets)
    shares = {option: read(option, values.share) for option in ("alpha", "beta", "delta")}
    alpha, beta, delta = shares.values()
    points = tuple(f"hop{n}" for n in range(hops))
    spec = PathSpec("plan", points, alpha, beta, delta, read("interval", values.seconds))
    return {
        **shares,
        "packets": packets,
        "hops": hops,
        "interval": spec.interval,
        "threshold": LowTrafficSum(spec.guarantee, live=True).threshold(packets),
        "gamma": spec.guarantee.threshold * packets,
        "sizes": [asdict(cost) for cost in costs(spec, packets)],
        "flow_bytes": flow_bytes(spec),
        "collision_bound": COLLISION_BOUND,
        "collision_limit": spec.guarantee.collision_limit(packets),
    }


def _packets(text: str) -> int:
    try:
        count = float(text.replace(",", "") if text[-4:-3] == "," else text)
    except ValueError:
        count = 0
    if not (1 <= count <= 1e13 and count.is_integer()):
        raise InputError(f"{text!r} is not a count from 1 to 1e13, such as 250000 or 1e7")
    return int(count)


def _text(plan: dict[str, Any]) -> str:
    from math import ceil, log2

    packets, threshold = plan["packets"], ceil(round(plan["threshold"], 6))
    lines = [
        f"{plan['hops']} points, {packets:,} packets every {plan['interval']:g} s; "
        + ", ".join(f"{word} {100 * plan[word]:g}%" for word in ("alpha", "beta", "delta")),
        f"Threshold: a link is faulty at {threshold:,} differing packets "
        f"({100 * threshold / packets:.3g}%).",
    ]
    if plan["threshold"] > plan["gamma"]:
        lines.append(f"Packets are few, so losses from {ceil(plan['gamma']):,} up are pooled.")
    row = "{:<14} {:>13} {:>10} {:>10} {:>11} {:>14}".format
    lines += ["", row("Sizing", "Bins", "Sketch", "Report", "Hop memory", "Source memory")]
    for cost in plan["sizes"]:
        sizes = (cost[k] for k in ("sketch_bytes", "report_bytes", "hop_memory", "source_memory"))
        lines.append(row(_SIZINGS[cost["sizing"]], f"{cost['bins']:,}", *map(_bytes, sizes)))
    lines += [
        "",
        f"The flow side adds up to {_bytes(plan['flow_bytes'])} to a report.",
        f"First-stage collisions: 2^{log2(plan['collision_bound']):.0f}, "
        f"where 2^{log2(plan['collision_limit']):.0f} is needed.",
    ]
    return "\n".join(lines)


def _bytes(count: int) -> str:
    for power, unit in ((12, "TB"), (9, "GB"), (6, "MB"), (3, "kB")):
        if count >= 10**power:
            return f"{count / 10**power:.1f} {unit}"
    return f"{count} B"
