"""`pqm compare`: which link between captures drops, modifies or injects packets."""

import argparse
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pqm.cli import shell
from pqm.errors import InputError

_EXIT_STATUS = {"ok": 0, "faulty": 1, "inconclusive": 3}
_SNIFFED = 64  # bytes that tell a web page from a capture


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
    add("--html", metavar="FILE", help="also write a report there, as one self-contained page")
    add("--nat", action="store_true", help="allow address and port translation on the path")
    add("--tunnels", action="store_true", help="compare what tunnels carry, such as VXLAN and GRE")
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
        thorough=arguments.html is not None or arguments.save_diff is not None,
    )
    if arguments.html is not None:
        _check_report(arguments.html)
    with ProgressLine(sys.stderr) as progress:
        comparison = compare(arguments.files, options, progress.show)
    for warning in comparison.warnings:
        print(f"pqm: warning: {warning}", file=sys.stderr)
    if arguments.json:
        print(json.dumps(document(comparison), indent=2))
    else:
        print(render(comparison, colour=sys.stdout.isatty() and not os.environ.get("NO_COLOR")))
    if arguments.html is not None:
        from pqm.compare.output.page import page

        try:
            Path(arguments.html).write_text(page(comparison), "utf-8")
        except OSError as error:
            raise InputError(f"--html {arguments.html!r}: {error.strerror}") from None
    return _EXIT_STATUS[comparison.status]


def _check_report(report: str) -> None:
    """Before the work. `--html a.pcap b.pcap c.pcap` must not cost the user a capture."""
    if os.path.isdir(report) or not os.path.isdir(os.path.dirname(report) or ".") or not report:
        raise InputError(f"--html {report!r}: give a file in a folder that exists")
    if os.path.isfile(report):
        with open(report, "rb") as old:
            start = old.read(_SNIFFED)
        if start and (b"\0" in start or not start.lstrip().startswith(b"<")):
            raise InputError(f"--html would overwrite {report!r}, which is not a web page")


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
