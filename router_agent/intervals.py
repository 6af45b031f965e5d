"""When a source ends each interval, and interval numbers that never repeat.

docs/internals/protocol.md describes the state file.
"""

import asyncio
import logging
import os
import secrets
import struct
import threading
import time
import zlib
from collections.abc import Callable

from pqm.errors import InputError
from pqm.protocol.marker import Marker
from pqm.protocol.spec import PathSpec
from router_agent.system.state_dir import StateDir

log = logging.getLogger(__name__)

FILE = "intervals"
VERSION = 1
RESERVE = 128  # numbers reserved by each write

_MAGIC = b"pqmN"
_BODY = struct.Struct("!4sBQ")
_SLOT = 512  # a sector each, so that a torn write spoils only one
_SLOTS = 2


class Numbering:
    """Keeps a number above all that this node has used, in a file that never grows.

    The clock is a second floor, for a file that is lost or cannot be written: a run starts no
    lower than the Unix time in milliseconds, and counts far slower than that.
    """

    def __init__(self, folder: StateDir) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._reserved = self._highest = self._read()
        self._failing = False

    def start(self) -> int:
        """The number that opens a new run of some path. Reserve it before using it."""
        self._highest = max(self._highest + 1, time.time_ns() // 1_000_000)
        return self._highest

    def note(self, interval: int) -> bool:
        """Records that a number is in use. True when it is time to call `reserve`."""
        self._highest = max(self._highest, interval)
        return self._highest + RESERVE // 2 > self._reserved

    def reserve(self) -> None:
        """Blocks until the disk has it, or has refused it."""
        with self._lock:
            reserved = self._highest + RESERVE
            try:
                self._write(reserved)
            except OSError as error:
                if not self._failing:
                    where, why = self._folder.path / FILE, error.strerror
                    log.warning("%s: %s; interval numbers rest on the clock for now", where, why)
                self._failing = True
            else:
                self._reserved, self._failing = reserved, False

    def _write(self, reserved: int) -> None:
        body = _BODY.pack(_MAGIC, VERSION, reserved)
        slot = (body + zlib.crc32(body).to_bytes(4, "big")).ljust(_SLOT, b"\0")
        descriptor = self._folder.open(FILE, os.O_WRONLY | os.O_CREAT)
        try:
            for number in range(_SLOTS):
                os.pwrite(descriptor, slot, number * _SLOT)
                os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _read(self) -> int:
        where = self._folder.path / FILE
        try:
            data = self._folder.read(FILE, _SLOTS * _SLOT)
        except FileNotFoundError:
            return 0
        sound = []
        for at in range(0, len(data) - _SLOT + 1, _SLOT):
            body, check = data[at : at + _BODY.size], data[at + _BODY.size :][:4]
            magic, version, reserved = _BODY.unpack(body)
            if magic == _MAGIC and zlib.crc32(body).to_bytes(4, "big") == check:
                if version != VERSION:
                    raise InputError(
                        f"{where}: has format version {version}, and this agent reads {VERSION}: "
                        "run the newer agent, or remove the file"
                    )
                sound.append(reserved)
        if data and not sound:
            log.warning("%s: damaged; interval numbers start from the clock", where)
        return int(max(sound, default=0))


COPIES = 3  # of a marker, back to back
REPEATS = (1 / 16, 1 / 8, 1 / 4, 1 / 2)  # then at these shares of the margin, past a burst of loss


def lead_time(spec: PathSpec, hop: int) -> float:
    """How long before a clock cut its marker must be at a hop, for the rest to get it in time.

    The limits nest, so a router that delays a marker cannot choose a later link for it to die on.
    """
    return (len(spec.points) - 1 - hop) * (spec.margin + spec.hop_timeout / 2)


async def announce_intervals(
    spec: PathSpec,
    numbering: Numbering,
    newest_generation: Callable[[], int],
    announce: Callable[[Marker], None],
) -> None:
    """One run. After a stall the next interval is still a whole one: there is no catching up."""
    run, interval, first = secrets.randbits(63), numbering.start(), True
    await asyncio.to_thread(numbering.reserve)
    generations = (newest_generation(),) * 3
    renewal: asyncio.Task[None] | None = None
    while True:
        if numbering.note(interval) and (renewal is None or renewal.done()):
            renewal = asyncio.create_task(asyncio.to_thread(numbering.reserve))
        announce(Marker(run, interval, generations, first, 0))
        await asyncio.sleep(spec.interval)
        interval, first = interval + 1, False
        generations = (generations[1], generations[2], newest_generation())
