"""Writes the dropped packets to a pcapng file, each with its reason as a comment."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from pqm.errors import InputError
from pqm.formatting import count
from pqm.packets.files.writer import CaptureWriter
from pqm.packets.frames import LinkType
from router_agent.clock import wall_offset
from router_agent.drops.feed import DroppedPacket
from router_agent.watch.own_drops import describe

_BESIDE_A_PACKET = 256  # bytes, for its header and comment


class SavedDrops:
    """Only its owner can read the file: under sudo, that is whoever ran sudo."""

    def __init__(self, path: Path, limit: int) -> None:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except FileExistsError:
            raise InputError(f"{path} exists already: remove it, or name another file") from None
        with contextlib.suppress(KeyError, ValueError, OSError):
            os.fchown(descriptor, int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"]))
        self._path, self._limit = path, limit
        self._file = os.fdopen(descriptor, "wb")
        self._writer = CaptureWriter(self._file)
        self._left_out, self._why = 0, "they came too fast"

    def add(
        self, packets: Sequence[DroppedPacket], missed: int, name: Callable[[int], str]
    ) -> None:
        """`name` gives an interface's name by its index."""
        self._left_out += missed
        offset = wall_offset()
        for packet in packets:
            if (
                self._file.closed
                or self._file.tell() + len(packet.data) + _BESIDE_A_PACKET > self._limit
            ):
                self._left_out += 1
                self._why = self._why if self._file.closed else "the file reached its limit"
                continue
            why, came_by = describe(packet), name(packet.drop.came_by)
            comment = f"{why[0] if why else 'dropped'} ({packet.drop.reason})"
            comment += f", arrived by {came_by}" if came_by else ""
            frame = packet.data, LinkType.RAW, packet.time + offset, len(packet.data), comment
            self._guarded(lambda: self._writer.write(*frame))  # noqa: B023
        if packets and not self._file.closed:
            self._guarded(self._file.flush)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()

    def __str__(self) -> str:
        saved = f"Saved {count(self._writer.frames, 'dropped packet')} in {self._path}"
        return f"{saved}, and not {self._left_out:,} more: {self._why}" if self._left_out else saved

    def _guarded(self, write: Callable[[], None]) -> None:
        """A full disk ends the saving, and not the watching."""
        try:
            write()
        except OSError as error:
            self._why = error.strerror or str(error)
            self.close()
