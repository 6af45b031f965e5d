"""The `pqm-controller` command."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from controller.joining import commands as joining
from pqm.cli import shell
from pqm.errors import InputError

_USUAL_CONFIGS = (
    Path("controller.toml"),
    Path("/etc/pqm-controller/controller.toml"),
    Path("/etc/pqm-controller/controller/controller.toml"),  # where `setup` puts it
)


def main(argv: Sequence[str] | None = None) -> int:
    parser = shell.new_parser(
        "pqm-controller",
        "Judge the agents' reports, keep the history and serve the dashboard.",
        "pqm-controller run network/controller/controller.toml",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    run = _add(commands, "run", "Run the controller. SIGHUP reloads it and SIGTERM stops it.", "")
    run.set_defaults(run=_run)

    status = _add(commands, "status", "Show every path and link, worst first.", " --watch")
    status.add_argument("--watch", action="store_true", help="keep it up to date, until Ctrl-C")
    status.add_argument("--nodes", action="store_true", help="only the joined nodes' configs")
    status.set_defaults(run=_status)

    incidents = _add(commands, "incidents", "List incidents, or show one.", " --show 12")
    incidents.add_argument("--show", type=int, metavar="ID", help="one incident, with its flows")
    incidents.add_argument("--open", action="store_true", help="only those that are still open")
    incidents.add_argument("--path", metavar="NAME", help="only those of this path")
    incidents.add_argument(
        "--limit", type=int, default=50, metavar="N", help="the newest N (default: 50)"
    )
    incidents.set_defaults(run=_incidents)
    _add_alert_commands(commands)
    joining.register(commands, _add, _config)
    return shell.run(parser, argv)


def _add_alert_commands(commands: shell.Commands) -> None:
    what = "Send a test notice to each destination. The status is 1 if any does not accept it."
    test = _add(commands, "test-notice", what, " --to oncall")
    test.add_argument("--to", metavar="NAME", help="only to this destination")
    test.add_argument(
        "--hold",
        default="45s",  # Alertmanager waits 30 s by default, and drops an alert that ends sooner
        metavar="TIME",
        help="how long a pager's alert stays open before it is resolved (default: 45s)",
    )
    test.set_defaults(run=_test_notice)

    what = "Hold back the notices about a node or link during planned work."
    silence = _add(commands, "silence", what, " --node core --for 2h --reason 'new line card'")
    place = silence.add_mutually_exclusive_group(required=True)
    place.add_argument("--node", nargs=1, dest="nodes", metavar="NODE", help="it and its links")
    place.add_argument("--link", nargs=2, dest="nodes", metavar="NODE", help="in both directions")
    silence.add_argument(
        "--for", required=True, dest="length", metavar="TIME", help="such as 30min, 2h or 1d"
    )
    silence.add_argument(
        "--from", dest="start", metavar="WHEN", help="such as '2030-03-02 22:00' (default: now)"
    )
    silence.add_argument("--reason", default="", metavar="TEXT", help="shown in the list")
    silence.set_defaults(run=_silence)

    silences = _add(commands, "silences", "List the silences, or end one.", " --end 3")
    silences.add_argument("--end", type=int, metavar="ID", help="end this silence now")
    silences.set_defaults(run=_silences)


def _add(commands: shell.Commands, name: str, what: str, options: str) -> argparse.ArgumentParser:
    example = f"pqm-controller {name} controller.toml{options}"
    parser = shell.add_command(commands, name, what, example)
    usual = " or ".join(map(str, _USUAL_CONFIGS))
    parser.add_argument(
        "config", nargs="?", type=Path, help=f"from `setup` or `pqm init` (default: {usual})"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    return parser


def _config(arguments: argparse.Namespace) -> Path:
    given: Path | None = arguments.config
    if found := given or next((file for file in _USUAL_CONFIGS if os.path.exists(file)), None):
        return found
    raise InputError(
        "name the controller's config, which `setup --dir DIR` and `pqm init --out DIR` write as "
        "DIR/controller/controller.toml. "
        "For a new controller, run `pqm-controller setup`"
    )


def _run(arguments: argparse.Namespace) -> int:
    from controller.service import run

    run(_config(arguments), arguments.json)
    return 0


def _status(arguments: argparse.Namespace) -> int:
    from controller.terminal.status import show_nodes, show_status

    if arguments.nodes:
        show_nodes(_config(arguments), arguments.json)
    else:
        show_status(_config(arguments), arguments.json, arguments.watch, with_nodes=True)
    return 0


def _incidents(arguments: argparse.Namespace) -> int:
    from controller.terminal.incidents import list_incidents, show_incident

    if not 0 < arguments.limit <= 100_000:
        raise InputError("--limit must be from 1 to 100,000")
    if arguments.show is not None:
        show_incident(_config(arguments), arguments.show, arguments.json)
    else:
        config = _config(arguments)
        list_incidents(config, arguments.path, arguments.open, arguments.limit, arguments.json)
    return 0


def _test_notice(arguments: argparse.Namespace) -> int:
    from controller.terminal.trial_notice import send_test_notice
    from pqm.config.parse.values import seconds_within

    hold = shell.read_option("--hold", arguments.hold, seconds_within(0, 3000))
    return 0 if send_test_notice(_config(arguments), arguments.to, hold, arguments.json) else 1


def _silence(arguments: argparse.Namespace) -> int:
    from controller.terminal.silences import add_silence

    when = arguments.length, arguments.start
    add_silence(_config(arguments), arguments.nodes, *when, arguments.reason, arguments.json)
    return 0


def _silences(arguments: argparse.Namespace) -> int:
    from controller.terminal.silences import end_silence, list_silences

    if arguments.end is None:
        list_silences(_config(arguments), arguments.json)
    else:
        end_silence(_config(arguments), arguments.end, arguments.json)
    return 0
