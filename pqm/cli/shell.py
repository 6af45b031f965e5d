"""What every command shares: --version, an example under --help, and errors without tracebacks.

Keep heavy imports out of this module and of every module that declares arguments: --help must
answer at once.
"""

import argparse
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

from pqm import __version__
from pqm.errors import InputError, PqmError

USAGE_ERROR = 2
INTERRUPTED = 130
BROKEN_PIPE = 141

T = TypeVar("T")
V = TypeVar("V")
Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_EXTRA_OF: Mapping[str, str] = {
    **dict.fromkeys(
        ("alembic", "amqtt", "apprise", "httpx", "jinja2", "sqlalchemy", "starlette", "uvicorn"),
        "controller",
    ),
    "tomlkit": "controller",
    "psycopg": "postgres",
    "scapy": "sim",
}


def new_parser(program: str, description: str, example: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=program,
        description=description,
        epilog=_epilog(example),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    _add_version(parser)
    return parser


def add_command(
    commands: Commands, name: str, description: str, example: str
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=description.splitlines()[0],
        description=description,
        epilog=_epilog(example),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    _add_version(parser)
    return parser


def run(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Parse, call the `run(arguments) -> int` that `set_defaults` chose, and give the status."""
    arguments = parser.parse_args(argv)
    if not hasattr(arguments, "run"):
        parser.print_help(sys.stderr)
        return USAGE_ERROR
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # arrows and names, on a terminal without UTF-8
    # NumPy's BLAS would otherwise start, and spin, a thread for every core of the router.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        status = int(arguments.run(arguments))
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        return INTERRUPTED
    except PqmError as error:
        return _fail(parser, str(error))
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(parser, f"{where}{error.strerror or error}")
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in _EXTRA_OF:
            raise
        extra = "sim" if parser.prog == "pqm-sim" else _EXTRA_OF[package]
        return _fail(
            parser, f'this needs {package}. In the pqm source folder, run: pip install ".[{extra}]"'
        )
    return status


def read_option(option: str, given: V, read: Callable[[V], T]) -> T:
    """An option's value, by one of the readers in pqm.config.parse.values."""
    try:
        return read(given)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _fail(parser: argparse.ArgumentParser, message: str) -> int:
    print(f"{parser.prog}: error: {message}", file=sys.stderr)
    return USAGE_ERROR


def _epilog(example: str) -> str:
    return "example:\n" + "\n".join(f"  {line}" for line in example.splitlines())


def _add_version(parser: argparse.ArgumentParser) -> None:
    program = parser.prog.split()[0]
    parser.add_argument("--version", action="version", version=f"{program} {__version__}")
