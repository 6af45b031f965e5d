"""The files of a comparison: a name for each, and a copy of any that can be read only once."""

import os
import re
import shutil
import stat
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Thread

from pqm.errors import InputError

_CAPTURE_EXTENSIONS = re.compile(r"(?<=.)(\.(pcapng|pcap\d*|cap|dmp|gz|bz2|xz))+$", re.IGNORECASE)
_OTHER_EXTENSION = re.compile(r"(?<=.)\.[A-Za-z]+$")


@dataclass(frozen=True, slots=True)
class CaptureInput:
    name: str
    file: str  # as the user gave it, made safe to print
    path: Path  # where its bytes can be read, any number of times
    frames: int | None = None  # as first counted: a file may still be growing


@contextmanager
def open_points(files: Sequence[str]) -> Iterator[list[CaptureInput]]:
    pipes = [file for file in files if _is_pipe(file)]
    if len(set(pipes)) < len(pipes):
        raise InputError("a pipe can be given only once")
    with tempfile.TemporaryDirectory(prefix="pqm-") as folder:
        copies = {file: Path(folder, str(number)) for number, file in enumerate(pipes)}
        _copy_together(copies)
        yield [
            CaptureInput(name, printable(file), copies.get(file, Path(file)))
            for name, file in zip(name_points(files), files, strict=True)
        ]


def name_points(files: Sequence[str]) -> list[str]:
    """Names that clash take their folder's name too and, failing that, a number."""
    stems = [_stem(file) for file in files]
    with_folder = [
        f"{Path(file).absolute().parent.name}/{stem}"
        for file, stem in zip(files, stems, strict=True)
    ]
    stem_counts, folder_counts = Counter(stems), Counter(with_folder)
    wanted = [
        printable(longer if stem_counts[stem] > 1 and folder_counts[longer] == 1 else stem)
        for stem, longer in zip(stems, with_folder, strict=True)
    ]
    names: list[str] = []
    for first_choice in wanted:
        name, number = first_choice, 1
        while name in names or (number > 1 and name in wanted):
            number += 1
            name = f"{first_choice}-{number}"
        names.append(name)
    return names


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _stem(file: str) -> str:
    name = "stdin" if file == "-" else Path(file.replace("/dev/fd/", "fd")).name
    stem = _CAPTURE_EXTENSIONS.sub("", name)
    return stem if stem != name else _OTHER_EXTENSION.sub("", name)


def _is_pipe(file: str) -> bool:
    if file == "-":
        return True
    try:
        mode = os.stat(file).st_mode
    except OSError as error:
        raise InputError(f"{printable(file)}: {error.strerror}") from None
    # /dev/stdin and /dev/fd/N may share one position among all who open them.
    return stat.S_ISFIFO(mode) or (
        stat.S_ISREG(mode) and file.startswith(("/dev/fd", "/dev/stdin"))
    )


def _copy_together(copies: dict[str, Path]) -> None:
    """All at once, since their writers may be running captures that must not wait."""
    errors: list[str] = []

    def copy(file: str) -> None:
        try:
            source = sys.stdin.fileno() if file == "-" else file
            with open(source, "rb", 0, closefd=file != "-") as pipe, copies[file].open("wb") as out:
                shutil.copyfileobj(pipe, out)
        except OSError as error:
            errors.append(f"{printable(file)}: cannot keep a temporary copy: {error.strerror}")

    threads = [Thread(target=copy, args=(file,), daemon=True) for file in copies]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    if errors:
        raise InputError(errors[0])
