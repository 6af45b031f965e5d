"""Reports that wait for their receipts. docs/internals/protocol.md describes the files."""

import logging
import re
import struct
import zlib
from collections.abc import Callable, Iterator

import msgspec

from pqm.errors import InputError
from router_agent.system.state_dir import StateDir

log = logging.getLogger(__name__)

VERSION = 1
MEMORY_LIMIT = 16 * 1024 * 1024  # for reports that the disk would not take

_MAGIC = b"pqmS"
_HEADER = struct.Struct("!4sBI")
_DISK_BLOCK = 4096
_NAME = re.compile(r"([0-9a-f]{16})-([0-9a-f]{16})-([0-9a-f]{16})\.report")


class ReportId(msgspec.Struct, frozen=True, order=True):
    """Names one report."""

    interval: int
    path_id: bytes
    run: int

    @property
    def file(self) -> str:
        return f"{self.interval:016x}-{self.path_id.hex()}-{self.run:016x}.report"


class Spool:
    """Past either limit the oldest report goes, and `discard(report_id, reason)` hears of it."""

    def __init__(
        self, folder: StateDir, limit: int, discard: Callable[[ReportId, str], None]
    ) -> None:
        self.limit = limit
        self.bytes = 0
        self._folder = folder
        self._discard = discard
        self._sizes: dict[ReportId, int] = {}  # oldest first
        self._by_path: dict[bytes, dict[ReportId, None]] = {}
        self._in_memory: dict[ReportId, bytes] = {}
        self._memory_bytes = 0
        self._disk_failing = False
        for match in filter(None, map(_NAME.fullmatch, sorted(folder.names()))):
            report_id = ReportId(int(match[1], 16), bytes.fromhex(match[2]), int(match[3], 16))
            self._enter(report_id, folder.size(report_id.file))
            self._check_version(report_id)

    def __len__(self) -> int:
        return len(self._sizes)

    def __contains__(self, report_id: ReportId) -> bool:
        return report_id in self._sizes

    @property
    def in_memory(self) -> int:
        return len(self._in_memory)

    def of_path(self, path_id: bytes) -> Iterator[ReportId]:
        """Oldest first."""
        return iter(self._by_path.get(path_id, ()))

    def newest(self, path_id: bytes) -> ReportId:
        return next(reversed(self._by_path[path_id]))

    def add(self, report_id: ReportId, report: bytes) -> None:
        self._enter(report_id, _HEADER.size + len(report))
        self._in_memory[report_id] = report
        self._memory_bytes += len(report)
        while self.bytes > self.limit and len(self._sizes) > 1:
            self.drop(next(iter(self._sizes)), "spool-full")
        self.flush()
        while self._memory_bytes > MEMORY_LIMIT and len(self._in_memory) > 1:
            self.drop(next(iter(self._in_memory)), "disk-full")

    def flush(self) -> None:
        """Moves reports from memory to the disk, for as long as it takes them."""
        for report_id, report in list(self._in_memory.items()):
            header = _HEADER.pack(_MAGIC, VERSION, zlib.crc32(report))
            try:
                self._folder.write(report_id.file, header + report)
            except OSError as error:
                if not self._disk_failing:
                    where, why = self._folder.path, error.strerror
                    log.warning("%s: %s; reports wait in memory for now", where, why)
                self._disk_failing = True
                return
            self._disk_failing = False
            self._memory_bytes -= len(self._in_memory.pop(report_id))

    def read(self, report_id: ReportId) -> bytes | None:
        """None for a file that a crash left unfinished, or that is gone. It is discarded."""
        if report_id in self._in_memory:
            return self._in_memory[report_id]
        try:
            data = self._folder.read(report_id.file)
        except OSError:
            data = b""
        header, report = data[: _HEADER.size], data[_HEADER.size :]
        if header == _HEADER.pack(_MAGIC, VERSION, zlib.crc32(report)):
            return report
        self.drop(report_id, "damaged")
        return None

    def remove(self, report_id: ReportId) -> None:
        self.bytes -= self._sizes.pop(report_id)
        del self._by_path[report_id.path_id][report_id]
        if report_id in self._in_memory:
            self._memory_bytes -= len(self._in_memory.pop(report_id))
        else:
            self._folder.remove(report_id.file)

    def drop(self, report_id: ReportId, reason: str) -> None:
        self.remove(report_id)
        self._discard(report_id, reason)

    def _enter(self, report_id: ReportId, size: int) -> None:
        # Whole blocks, as the disk counts them. That also bounds the number of files.
        self._sizes[report_id] = (size // _DISK_BLOCK + 1) * _DISK_BLOCK
        self.bytes += self._sizes[report_id]
        self._by_path.setdefault(report_id.path_id, {})[report_id] = None

    def _check_version(self, report_id: ReportId) -> None:
        start = self._folder.read(report_id.file, len(_MAGIC) + 1)
        if start[:-1] == _MAGIC and start[-1] != VERSION:
            raise InputError(
                f"{self._folder.path / report_id.file}: has format version {start[-1]}, and this "
                f"agent reads {VERSION}: run the newer agent until its spool is empty, or remove "
                "the file"
            )
