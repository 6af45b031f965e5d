"""The `pqm-agent` command."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from getpass import getpass
from pathlib import Path
from typing import TYPE_CHECKING

from pqm.cli import shell

if TYPE_CHECKING:
    from router_agent.path_agent import PathAgent


def main(argv: Sequence[str] | None = None, path_class: "type[PathAgent] | None" = None) -> int:
    parser = shell.new_parser(
        "pqm-agent",
        "Watch this node's points on its paths, and report on each interval.",
        "pqm-agent doctor /etc/pqm/agent.toml\npqm-agent run /etc/pqm/agent.toml",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    _add_watch(commands)
    _add_join(commands)
    run = shell.add_command(
        commands,
        "run",
        "Capture and report until stopped.\n\n"
        "SIGHUP reloads the config and the keys. Started as root, it gives up root after set-up.",
        "sudo pqm-agent run /etc/pqm/agent.toml",
    )
    run.set_defaults(run=_run, path_class=path_class)
    doctor = shell.add_command(
        commands,
        "doctor",
        "Check privileges, interfaces, keys, neighbours and the broker.\n\n"
        "It may run beside the agent. The exit status is 1 if something needs mending.",
        "sudo pqm-agent doctor /etc/pqm/agent.toml",
    )
    doctor.set_defaults(run=_doctor)
    for command in (run, doctor):
        command.add_argument("config", metavar="CONFIG", type=Path, help="this node's agent.toml")
    return shell.run(parser, argv)


def _add_watch(commands: shell.Commands) -> None:
    watch = shell.add_command(
        commands,
        "watch",
        "Show what this machine is losing, why, and whose packets. It needs no config.\n\n"
        "Piped, it prints a line for each interval. Ctrl-C ends it with a summary.",
        "sudo pqm-agent watch\nsudo pqm-agent watch --rules --save-drops drops.pcapng",
    )
    add = watch.add_argument
    add("--interval", default="1", metavar="S", help="seconds between two verdicts (default: 1)")
    add("--rules", action="store_true", help="name the firewall rules that drop packets")
    add("--save-drops", type=Path, metavar="FILE", help="write the dropped packets as pcapng")
    add("--save-limit", default="100MiB", metavar="SIZE", help="of that file (default: 100MiB)")
    add("--json", action="store_true", help="print a JSON object for each interval")
    watch.set_defaults(run=_watch)


def _watch(arguments: argparse.Namespace) -> int:
    from pqm.config.parse import values
    from router_agent.watch.session import Options, watch

    interval = shell.read_option("--interval", arguments.interval, values.seconds_within(0.1, 600))
    limit = shell.read_option("--save-limit", arguments.save_limit, values.size(1 << 10, 1 << 40))
    watch(Options(interval, arguments.json, arguments.rules, arguments.save_drops, limit))
    return 0


def _add_join(commands: shell.Commands) -> None:
    join = shell.add_command(
        commands,
        "join",
        "Add this machine to a network, with a token from `pqm-controller invite`.\n\n"
        "Installed from the package, it also starts the agent.",
        "sudo pqm-agent join pqm1-...\nsudo pqm-agent join  # asks for the token",
    )
    add = join.add_argument
    add("token", nargs="?", default="-", metavar="TOKEN", help="or - for standard input")
    add("--dir", type=Path, help="for the config, keys and state (default: /etc/pqm)")
    add("--replace", action="store_true", help="overwrite the config and keys that are there")
    join.set_defaults(run=_join)


def _join(arguments: argparse.Namespace) -> int:
    from pqm.joining.token import Token
    from router_agent.joining.install import join

    if (text := arguments.token) == "-":
        asked = sys.stdin.isatty()
        text = getpass("Token: ") if asked else sys.stdin.buffer.read(4096).decode(errors="replace")
    print(*join(Token.decode(text), arguments.dir, arguments.replace), sep="\n")
    return 0


def _run(arguments: argparse.Namespace) -> int:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy would start one for each core
    from router_agent.system.config_helper import ConfigHelper

    helper = ConfigHelper(arguments.config) if os.geteuid() == 0 else None
    try:
        from router_agent.startup import run_agent

        run_agent(arguments.config, helper, arguments.path_class)
    finally:
        if helper:
            helper.close()
    return 0


def _doctor(arguments: argparse.Namespace) -> int:
    from router_agent.doctor.checks import examine

    return examine(arguments.config)
