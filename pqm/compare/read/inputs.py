"""The files of a comparison: which make one point, their names, and copies of pipes."""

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
from pqm.formatting import printable
from pqm.packets.files.reader import FileSet
from pqm.packets.files.rotation import find_sets, set_name

_CAPTURE_EXTENSIONS = re.compile(
    r"(?<=.)(\.(pcapng|pcap\d*|cap|dmp|gz|bz2|xz|zst|lz4))+$", re.IGNORECASE
)
_OTHER_EXTENSION = re.compile(r"(?<=.)\.[A-Za-z]+$")


@dataclass(frozen=True, slots=True)
class CaptureInput:
    name: str
    file: str  # as the user gave it, made safe to print
    path: Path | FileSet  # where its bytes can be read, any number of times
    frames: int | None = None  # as first counted: a file may still be growing

    @property
    def note(self) -> str | None:
        """What to tell the user of a rotated set."""
        if isinstance(self.path, FileSet):
            return f"{self.file} follow one another in time, and were read as one point."
        return None


@contextmanager
def open_points(files: Sequence[str], join_sets: bool = True) -> Iterator[list[CaptureInput]]:
    """A rotated set is one point, unless that would leave nothing to compare it with."""
    pipes = [file for file in files if _is_pipe(file)]
    if len(set(pipes)) < len(pipes):
        raise InputError("a pipe can be given only once")
    with tempfile.TemporaryDirectory(prefix="pqm-") as folder:
        copies = {file: Path(folder, str(number)) for number, file in enumerate(pipes)}
        _copy_together(copies)
        sets = find_sets(files) if join_sets else []
        if len(sets) < 2:
            sets = [[file] for file in files]
        names = name_points([set_name(each[0]) if len(each) > 1 else each[0] for each in sets])
        yield [_point(name, each, copies) for name, each in zip(names, sets, strict=True)]


def _point(name: str, files: list[str], copies: dict[str, Path]) -> CaptureInput:
    first, last = files[0], files[-1]
    if len(files) == 1:
        return CaptureInput(name, printable(first), copies.get(first, Path(first)))
    label = f"{first} and {last}" if len(files) == 2 else f"{first} to {last} ({len(files)} files)"
    return CaptureInput(name, printable(label), FileSet(tuple(map(Path, files))))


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
