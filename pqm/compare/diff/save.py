"""--save-diff: the frames of each link's missing and unexpected packets, as they were captured."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import numpy as np

from pqm.compare.align.plan import Label
from pqm.compare.arrays import Rows
from pqm.compare.diff.frames import CapturedFrame, FrameFinder
from pqm.compare.read.file_pass import FilePass, ParseOptions, Progress, read_each
from pqm.compare.read.inputs import CaptureInput
from pqm.compare.read.scan import FileScan
from pqm.compare.result import SavedFile
from pqm.errors import InputError
from pqm.formatting import printable
from pqm.packets.files.writer import CaptureWriter

_MAX_NAME = 28  # two of them, at four bytes a letter, fit a file name


class DiffSaver:
    def __init__(self, folder: Path, scratch: Path, scans: Sequence[FileScan]) -> None:
        self._folder = folder
        self._points = [scan.point for scan in scans]
        self._marks = {}  # by link and side, for each packet: 1 to save it forward, 2 in reverse
        for link, ends in enumerate(pairwise(scans)):
            for side, scan in enumerate(ends):
                stem = scratch / f"{link}-{side}"
                size = scan.packets + scan.capture.frames + 1  # with incomplete datagrams
                self._marks[link, side] = np.memmap(stem, np.uint8, "w+", shape=size)
        _prepare(folder, self._paths(), self._points)

    def mark(self, link: int, side: int, rows: Rows) -> None:
        reverse = rows["label"] & np.uint8(Label.REVERSE) != 0
        self._marks[link, side][rows["packet"]] = 1 + reverse

    def save(self, parse_options: ParseOptions, progress: Progress) -> list[SavedFile]:
        """A file of an earlier run must not pass for one of this."""
        for path in self._paths():
            path.unlink(missing_ok=True)
        saved = read_each(self._points, parse_options, self._save_point, "Saving", progress)
        return [file for files in saved for file in files]

    def _paths(self) -> list[Path]:
        return [self._path(*end, reverse) for end in self._marks for reverse in range(2)]

    def _path(self, link: int, side: int, reverse: int) -> Path:
        names = _file_names(self._points)
        upstream, downstream = names[link + reverse], names[link + 1 - reverse]
        what = "missing" if side == reverse else "unexpected"
        return self._folder / f"{upstream}-to-{downstream}-{what}.pcapng"

    def _save_point(self, number: int, packets: FilePass) -> list[SavedFile]:
        ends = [e for e in ((number - 1, 1), (number, 0)) if e in self._marks]
        ends = [end for end in ends if self._marks[end].any()]
        writers: dict[Path, CaptureWriter] = {}
        with ExitStack() as stack:
            for path, frame, comment in self._marked(ends, packets):
                if path not in writers:
                    writers[path] = CaptureWriter(stack.enter_context(path.open("wb")))
                writers[path].write(frame.data, frame.link, frame.time, frame.length, comment)
        return [SavedFile(printable(str(path)), writer.frames) for path, writer in writers.items()]

    def _marked(
        self, ends: list[tuple[int, int]], packets: FilePass
    ) -> Iterator[tuple[Path, CapturedFrame, str]]:
        if not ends:
            return
        paths = {(end, way): self._path(*end, way - 1) for end in ends for way in (1, 2)}
        finder = FrameFinder()
        for frames in packets.frames():
            first = packets.packets
            finder.load(frames, [batch.records.copy() for batch in packets.parse(frames)])
            for end in ends:
                marks = np.asarray(self._marks[end][first : packets.packets])
                for way in np.unique(marks[marks > 0]).tolist():
                    for frame, comment in finder.frames_of(np.flatnonzero(marks == way)):
                        yield paths[end, way], frame, comment


def _prepare(folder: Path, outputs: list[Path], points: Sequence[CaptureInput]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"--save-diff {printable(str(folder))}: {cause}") from None
    for output in filter(Path.exists, outputs):
        if any(os.path.samefile(output, point.path) for point in points):
            raise InputError(f"--save-diff would overwrite the input {printable(str(output))}")


def _file_names(points: Sequence[CaptureInput]) -> list[str]:
    names = [re.sub(r"[^\w.-]", "_", point.name)[-_MAX_NAME:] for point in points]
    distinct = len({name.casefold() for name in names}) == len(names)
    return names if distinct else [f"{name}.{number}" for number, name in enumerate(names, 1)]
