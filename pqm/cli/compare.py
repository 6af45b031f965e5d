"""`pqm compare`: which link between captures drops, modifies or injects packets."""

import argparse
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pqm.cli import shell

_EXIT_STATUS = {"ok": 0, "faulty": 1, "inconclusive": 3}


def register(commands: shell.Commands) -> None:
    parser = shell.add_command(
        commands,
        "compare",
        "Name the link between captures that drops, modifies or injects packets.\n"
        "Exit status: 0 ok, 1 faulty, 2 wrong usage or unreadable input, 3 inconclusive.",
        "pqm compare client.pcap router.pcap server.pcap\n"
        "pqm compare --nat --dst 203.0.113.0/24 --save-diff lost lan.pcapng wan.pcapng",
    )
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="two or more pcap or pcapng files, in path order")
    add("--json", action="store_true", help="print the result as JSON")
    add("--nat", action="store_true", help="allow address and port translation on the path")
    add("--tunnels", action="store_true", help="compare what VXLAN and GRE tunnels carry")
    for option, word in (("--src", "from"), ("--dst", "to")):
        words = f"judge only traffic {word} this prefix or host, and its replies; may be repeated"
        add(option, action="append", default=[], metavar="PREFIX", help=words)
    add(
        "--ignore", default="", metavar="FILTER", help="leave out these packets, in tcpdump's words"
    )
    add("--alpha", default="0.5%", metavar="A", help="loss to tolerate on the path (%(default)s)")
    add("--beta", default="1%", metavar="B", help="loss that must be reported (%(default)s)")
    add("--no-findings", action="store_true", help="judge by the thresholds alone")
    add("--save-diff", metavar="DIR", help="write each link's missing and unexpected packets there")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    with _quick_imports():
        import json
        from pathlib import Path

        from pqm.compare.options import Options
        from pqm.compare.output.as_json import document
        from pqm.compare.output.progress import ProgressLine
        from pqm.compare.output.text import render
        from pqm.compare.run import compare
        from pqm.config.parse.values import prefixes, share

    options = Options(
        alpha=shell.read_option("--alpha", arguments.alpha, share),
        beta=shell.read_option("--beta", arguments.beta, share),
        nat=arguments.nat,
        tunnels=arguments.tunnels,
        src=shell.read_option("--src", arguments.src, prefixes),
        dst=shell.read_option("--dst", arguments.dst, prefixes),
        save_diff=None if arguments.save_diff is None else Path(arguments.save_diff),
        ignore=shell.read_option("--ignore", arguments.ignore, _checked_filter),
        findings=not arguments.no_findings,
    )
    with ProgressLine(sys.stderr) as progress:
        comparison = compare(arguments.files, options, progress.show)
    for warning in comparison.warnings:
        print(f"pqm: warning: {warning}", file=sys.stderr)
    if arguments.json:
        print(json.dumps(document(comparison), indent=2))
    else:
        print(render(comparison, colour=sys.stdout.isatty() and not os.environ.get("NO_COLOR")))
    return _EXIT_STATUS[comparison.status]


def _checked_filter(words: str) -> str:
    from pqm.packets.ignore import compile_ignore

    compile_ignore(words)
    return words


@contextmanager
def _quick_imports() -> Iterator[None]:
    """Start-up is much of a run: spare it searches for garbage."""
    if "numpy" in sys.modules:
        yield
        return
    gc.disable()
    yield
    gc.freeze()
    gc.enable()
