"""The `pqm-sim` command."""

import argparse
import os
import signal
from collections.abc import Sequence
from pathlib import Path
from types import FrameType

from pqm.cli import shell

_RUN = """Run a chain of points, hop0 to hop(N-1), and print the controller's verdicts.

A fault is KIND@NODE[:RATE]. It acts after that node's capture point, in every counted interval.
  on packets   drop modify inject duplicate reorder replace drop-data drop-flow drop-both-ways
  on the link  outage[:SHARE of each interval] drop-large[:BYTES] delay[:TIME] delay-data[:TIME]
  in a router  filter filter-flow
  on markers   drop-marker delay-marker forge-marker replay-marker
  on reports   drop-report forge-report replay-report delay-report claim-overrun claim-restart lie
"""
_DEMO = """Tell a story of about a minute, with the dashboard on.

In a network of five routers, a firewall rule blocks a service, a wire loses packets, a router drops
packets and lies about it, and the routes change. Then a path alters packets. It needs no root."""
_PLAY = "Play a scenario file: your own network or paths, traffic, timed faults and reroutes."


def main(argv: Sequence[str] | None = None) -> int:
    parser = shell.new_parser(
        "pqm-sim",
        "Break a simulated network, and see what the real agents and controller say.",
        "pqm-sim demo\npqm-sim run --hops 5 --intervals 4 --fault drop@hop2:3%",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    _add_run(commands)
    demo = shell.add_command(commands, "demo", _DEMO, "pqm-sim demo --port 8470")
    _add_timed(demo, "the dashboard's port (default: a free one)")
    demo.set_defaults(scenario=Path(__file__).with_name("demo.toml"), port=0)
    play = shell.add_command(commands, "play", _PLAY, "pqm-sim play examples/diamond.toml")
    play.add_argument("scenario", metavar="FILE", type=Path, help="the scenario, in TOML")
    _add_timed(play, "serve the dashboard on this port; 0 picks a free one")
    return shell.run(parser, argv)


def _add_run(commands: shell.Commands) -> None:
    example = "sudo pqm-sim run --backend mininet --hops 5 --intervals 4 --fault drop@hop2:3%"
    run = shell.add_command(commands, "run", _RUN, example)
    _add_shared(run)
    for name, default, meaning in (
        ("--hops", 5, "points on the path"),
        ("--intervals", 4, "intervals to count"),
        ("--flows", 200, "flows in the traffic"),
        ("--rate", 3000, "packets a second"),
    ):
        run.add_argument(
            name, type=int, default=default, metavar="N", help=f"{meaning} (default: {default})"
        )
    run.add_argument(
        "--fault", action="extend", nargs="+", default=[], metavar="F", help="may be repeated"
    )
    run.add_argument(
        "--pcap", type=Path, metavar="FILE", help="send this capture's packets (local)"
    )
    run.set_defaults(run=_run)


def _add_timed(command: argparse.ArgumentParser, port: str) -> None:
    _add_shared(command)
    command.add_argument("--port", type=int, metavar="P", help=port)
    command.add_argument("--duration", metavar="SECONDS", help="end after this long instead")
    command.set_defaults(run=_play)


def _add_shared(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--backend",
        type=str.lower,
        choices=("local", "mininet"),
        default="local",
        help="local needs no privileges (default); mininet needs root",
    )
    command.add_argument("--seed", type=int, default=1, metavar="N", help="(default: 1)")
    command.add_argument("--json", action="store_true", help="print one JSON object at the end")


def _run(arguments: argparse.Namespace) -> int:
    _prepare()
    from sim.commands import run

    return run(arguments)


def _play(arguments: argparse.Namespace) -> int:
    _prepare()
    from sim.commands import play

    return play(arguments)


def _prepare() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy would start one for each core
    signal.signal(signal.SIGTERM, _leave)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # not under nohup
        signal.signal(signal.SIGHUP, _leave)


def _leave(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)  # unwinds like Ctrl-C, so that everything is stopped in order
