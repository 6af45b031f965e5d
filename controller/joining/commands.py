"""The arguments of the commands for joining, and what each prints."""

import argparse
import json
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from pqm.cli import shell

if TYPE_CHECKING:
    from controller.joining.site import Site

_Arguments = argparse.Namespace
_Add = Callable[[shell.Commands, str, str, str], argparse.ArgumentParser]


def register(commands: shell.Commands, add: _Add, config: Callable[[_Arguments], Path]) -> None:
    """`add` makes a command that takes a config, and `config` finds that."""

    def command(
        name: str, what: str, example: str, run: "Callable[[Site, _Arguments], None]"
    ) -> Callable[..., object]:
        parser = add(commands, name, what, example)
        parser.set_defaults(run=partial(_in_site, config, run))
        return parser.add_argument

    _register_setup(commands)
    what = "Print the command by which one machine joins."
    option = command("invite", what, " --node office --edge", _invite)
    option("--node", required=True, metavar="NAME", help="its name in the description")
    option("--edge", action="store_true", help="traffic enters the network there: it is trusted")
    option("--expires", default="1h", metavar="TIME", help="the token's life (default: 1h)")
    option("--replace", action="store_true", help="shut out the machine that has this name")

    what = "Show the cables and the deliberate drops that were found, and describe them."
    option = command("accept", what, " --yes", _accept)
    option("--yes", action="store_true", help="accept the cables without asking")
    option("--drops", action="store_true", help="declare the drops without asking")
    option("--management", action="store_true", help="the way to the broker is a link too")

    what = "Bring an edited description into use, on the controller and every joined node."
    option = command("apply", what, "", _apply)
    option("--force", action="store_true", help="discard the keys of changed or removed paths")

    option = command("rotate", "Replace all keys, without a gap in monitoring.", "", _rotate)
    option("--force", action="store_true", help="go on although some nodes do not answer")

    what = "Take a node out, and replace every key that it held."
    command("remove", what, " --node office", _remove)("--node", required=True, metavar="NAME")


def _register_setup(commands: shell.Commands) -> None:
    parser = shell.add_command(
        commands,
        "setup",
        "Make a controller with a certificate, and no nodes yet.\n\n"
        "Installed from the package, it also starts the controller.",
        "sudo pqm-controller setup --listen 192.0.2.10",
    )
    option = parser.add_argument
    option("--listen", required=True, metavar="ADDRESS", help="at which routers reach this machine")
    option("--interval", default="10", metavar="S", help="between two verdicts (default: 10)")
    option("--dir", type=Path, help="for the description and keys (default: /etc/pqm-controller)")
    parser.set_defaults(run=_setup)


def _setup(arguments: _Arguments) -> int:
    from controller.joining.setup import set_up
    from pqm.config.common import SPEC_SETTINGS
    from pqm.config.controller import EMBEDDED_SETTINGS

    listen = shell.read_option("--listen", arguments.listen, EMBEDDED_SETTINGS["listen"])
    interval = shell.read_option("--interval", arguments.interval, SPEC_SETTINGS["interval"])
    _say(set_up(listen, interval, arguments.dir))
    return 0


def _in_site(
    config: Callable[[_Arguments], Path],
    run: "Callable[[Site, _Arguments], None]",
    arguments: _Arguments,
) -> int:
    from controller.joining.site import Site

    with (site := Site(config(arguments))).locked():
        run(site, arguments)
    return 0


def _invite(site: "Site", arguments: _Arguments) -> None:
    from controller.joining.nodes import invite
    from pqm.config.parse import values

    name = shell.read_option("--node", arguments.node, values.name)
    seconds = shell.read_option("--expires", arguments.expires, values.long_time)
    token = invite(site, name, arguments.edge, seconds, arguments.replace, _aside)
    if arguments.json:
        expires = site.members().invitations[name].expires
        print(json.dumps({"node": name, "token": token, "expires": expires}))
        return
    _aside(f"Run this as root on {name}, within {arguments.expires}. It works once:")
    print(f"pqm-agent join {token}")


def _accept(site: "Site", arguments: _Arguments) -> None:
    from controller.joining import accept, drops
    from controller.joining.nodes import delivered

    tell = _aside if arguments.json else print
    found, dropping = accept.look(site, arguments.management), drops.going_on(site)
    for line in found.lines():
        tell(line)
    cables = found.proposal.changes and _agreed(arguments.yes, "Accept these changes?", "--yes")
    notes = accept.write(site, found.proposal) if cables else []
    declared = []
    for each in dropping:
        tell(each.line)
        if _agreed(arguments.drops, "Is that on purpose?", "--drops"):
            declared.append(each)
    if declared:
        drops.declare(site, declared)
    for line in (*notes, f"Wrote {site.file}.", *delivered(site)) if cables or declared else ():
        tell(line)
    if cables and not dropping:
        tell("If a firewall or a shaper drops packets on purpose, run `accept` again in a minute.")
    if arguments.json:
        listed = [each.document() | {"declared": each in declared} for each in dropping]
        print(json.dumps(found.document() | {"accepted": cables, "drops": listed}))


def _agreed(already: bool, question: str, option: str) -> bool:
    if already:
        return True
    if not sys.stdin.isatty():
        _aside(f"To write that into the description, add {option}.")
        return False
    print(question, "[y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().casefold() in ("y", "yes")


def _apply(site: "Site", arguments: _Arguments) -> None:
    from controller.joining.nodes import apply

    _say(apply(site, arguments.force), arguments.json)
    if site.behind:
        raise SystemExit(1)


def _rotate(site: "Site", arguments: _Arguments) -> None:
    from controller.joining.nodes import rotate

    _say([rotate(site, arguments.force)], arguments.json)


def _remove(site: "Site", arguments: _Arguments) -> None:
    from controller.joining.nodes import remove
    from pqm.config.parse import values

    _say(remove(site, shell.read_option("--node", arguments.node, values.name)), arguments.json)


def _say(lines: Iterable[str], as_json: bool = False) -> None:
    for line in [json.dumps({"notes": list(lines)})] if as_json else lines:
        print(line, flush=True)


def _aside(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
