"""Finds the files that one capture left by rotating: tcpdump's -C and -G, and dumpcap's ring.

Names alone cannot tell, for r1.pcap and r2.pcap are two points, and a.pcap1 and a.pcap2 might be.
Times alone cannot either, since two points' clocks may be hours apart. So files make a set only
if their names differ as a rotation makes them differ, and no two of them overlap in time.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from pqm.errors import InputError
from pqm.packets.files.reader import CaptureFile

_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|lz4)$", re.IGNORECASE)  # tcpdump -z spares the newest
_COUNTER = re.compile(r"(\.[A-Za-z]+)\d+$")  # tcpdump -C counts after the extension
# A date, a time, or dumpcap's counter and date: 20240131-1200, 12:00:00, 00001_20240131120000.
_STAMP = re.compile(r"(?<!\d)(\d{4,}([-_:.T]\d{2,})*|\d\d([-_:]\d\d)+)(?!\d)")
_DISORDER = 10_000_000  # ns by which frames from several queues may be stamped out of order


def find_sets(files: Sequence[str]) -> list[list[str]]:
    """Every file that holds anything, in its set or alone. A set takes its first name's place."""
    by_name = defaultdict(list)
    for number, file in enumerate(files):
        by_name[_unrotated(file, files)].append(number)
    found: dict[int, list[str]] = {}
    for numbers in by_name.values():
        if len(numbers) > 1 and (ordered := _in_sequence([files[n] for n in numbers])):
            found[numbers[0]] = ordered
        else:
            found |= {number: [files[number]] for number in numbers}
    return [found[number] for number in sorted(found)]


def set_name(file: str) -> str:
    """A file's name without what changes from one file of its set to the next."""
    name = _COUNTER.sub(r"\1", _COMPRESSED.sub("", Path(file).name))
    stem, dot, extension = _STAMP.sub("", name).rpartition(".")
    stem = (stem if dot else extension).strip("-_.")
    return str(Path(file).with_name(stem + dot + extension * bool(dot))) if stem else file


def _unrotated(file: str, files: Sequence[str]) -> tuple[Path, str]:
    if (bare := file.rstrip("0123456789")) in files:  # tcpdump -C on a name with no extension
        file = bare
    name = _COUNTER.sub(r"\1", _COMPRESSED.sub("", Path(file).name))
    return Path(file).absolute().parent, _STAMP.sub("/", name)


def _in_sequence(files: list[str]) -> list[str]:
    """Oldest first, since a ring reuses its names; or none, if they are not one capture."""
    if not all(Path(file).is_file() for file in files):
        return []
    spans, blank = [], []
    for file in files:
        if span := _span(file):
            spans.append((*span, file))
        elif Path(file).stat().st_size:  # a file that was only just opened has not even a header
            blank.append(file)
    spans.sort()
    for (start, end, _), (following, _, _) in pairwise(spans):
        if following <= start or following < end - min(_DISORDER, (end - start) // 10):
            return []
    return blank + [file for _, _, file in spans] if spans else []


def _span(file: str) -> tuple[int, int] | None:
    """The times of the first and last frames. Damage is reported when the file is compared."""
    first = last = None
    with suppress(InputError):
        for frames in CaptureFile(file):
            last = int(frames.index["time"][-1])
            first = int(frames.index["time"][0]) if first is None else first
    return None if first is None or last is None else (first, last)
