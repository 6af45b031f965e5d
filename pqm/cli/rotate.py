"""`pqm rotate`: new keys, in two steps so that no interval is lost."""

import argparse
import shlex
from pathlib import Path

from pqm.cli import shell


def register(commands: shell.Commands) -> None:
    parser = shell.add_command(
        commands,
        "rotate",
        "Replace the network's and the paths' keys without a gap in monitoring.\n"
        "After each of the two steps, copy the key files out and reload every program.",
        "pqm rotate network\npqm rotate network --activate",
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder that `pqm init` wrote")
    parser.add_argument(
        "--activate", action="store_true", help="the second step: they come into use"
    )
    parser.add_argument(
        "--path", action="append", default=[], metavar="NAME", help="only this path (repeatable)"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from pqm.config.generate.invited import existing
    from pqm.config.generate.output import activate_keys, stage_keys

    folder = arguments.folder
    for note in (activate_keys if arguments.activate else stage_keys)(folder, arguments.path):
        print(f"note: {note}")
    deliver = f"Copy each {folder / '*' / 'keys'} to its machine and reload there (SIGHUP)."
    if existing(folder):
        deliver += " Joined nodes get theirs from the controller: see `pqm-controller status`."
    if arguments.activate:
        print(f"Step 2 of 2: the new keys come into use.\n{deliver}")
    else:
        paths = [word for name in arguments.path for word in ("--path", name)]
        command = shlex.join(["pqm", "rotate", str(folder), "--activate", *paths])
        print(f"Step 1 of 2: new keys are made, but not yet in use.\n{deliver}")
        print(f"Once every node and controller has reloaded, run: {command}")
    return 0
