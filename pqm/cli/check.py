"""`pqm check`: reads configs with the parsers that the agent and the controller use."""

import argparse
import sys
from pathlib import Path

from pqm.cli import shell
from pqm.errors import InputError


def register(commands: shell.Commands) -> None:
    parser = shell.add_command(
        commands,
        "check",
        "Check descriptions, configs and their key files.\n"
        "Configs that are given together must also agree on each path's settings and keys.",
        "pqm check network.toml\npqm check /etc/pqm/agent.toml\npqm check network",
    )
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="a file, or a folder from `pqm init`"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from pqm.config.check import check_file, configs_in, disagreements

    checked, problems = [], []
    for file in [file for given in arguments.files for file in configs_in(given)]:
        try:
            result = check_file(file)
        except InputError as error:
            problems.append(str(error))
            continue
        checked.append(result)
        print(f"{file}: ok, {result.summary}", *result.details, sep="\n  ")
        for warning in result.warnings:
            print(f"warning: {warning}", file=sys.stderr)
    problems += disagreements(checked)
    for problem in problems:
        print(f"pqm: error: {problem}", file=sys.stderr)
    return shell.USAGE_ERROR if problems else 0
