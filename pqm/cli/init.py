"""`pqm init`: from one description to a config and a key file for each node."""

import argparse
import sys
from pathlib import Path

from pqm.cli import shell
from pqm.errors import InputError


def register(commands: shell.Commands) -> None:
    parser = shell.add_command(
        commands,
        "init",
        "Make a config and a key file for each node, from one description.\n"
        "Run it again after a change: the keys that exist are kept.",
        "pqm init --example > network.toml\npqm init network.toml --out network",
    )
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument(
        "description", nargs="?", type=Path, help="the nodes, links and paths, in TOML"
    )
    what.add_argument("--example", action="store_true", help="print a description to start from")
    parser.add_argument("--out", type=Path, metavar="DIR", help="gets a subfolder for each node")
    parser.add_argument(
        "--force", action="store_true", help="discard the keys of paths that changed or are gone"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from importlib.resources import files

    from pqm.config.generate.description import load_description
    from pqm.config.generate.invited import existing
    from pqm.config.generate.output import write_folder
    from pqm.config.mqtt import BROKER, CONTROLLER, node_id

    if arguments.example:
        print((files("pqm.config") / "example.toml").read_text("utf-8"), end="")
        return 0
    if (out := arguments.out) is None:
        raise InputError("say where the configs and keys go, with --out DIR")
    description = load_description(arguments.description)
    notes = write_folder(description, out, arguments.force)
    for warning in description.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    invited = members.nodes if (members := existing(out)) else {}
    if invited:
        print(f"The controller that runs from {out / CONTROLLER} updates the invited nodes.")
    uses = {node_id(n): "pqm-agent run agent.toml" for n in description.nodes if n not in invited}
    if not invited:
        uses[CONTROLLER] = "pqm-controller run controller.toml"
    if "url" in description.broker and "listen" not in description.broker:
        uses[BROKER] = "Mosquitto's acl_file and password_file"
    if uses:
        print("Copy each folder to its own machine, and to no other:")
    width = max((len(str(out / folder)) for folder in uses), default=0)
    for folder, use in uses.items():
        print(f"  {out / folder!s:{width}}  {use}")
    for note in notes:
        print(f"note: {note}")
    return 0
