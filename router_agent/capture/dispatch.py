"""Shares one worker's frames out among the paths on its interface.

If every path parsed every frame, and woke for every read, the cost would grow with the paths.
So the frames are sorted by address once (_dispatch.c). A path with few of them gets a copy in its
queue, and reads that when it is full, when a marker may have come, or when one of its own deadlines
is due. A path with many reads them where they lie in the ring.

What always holds: a path gets every frame that its parser would take, in order, and has had them
all before it hears of a loss or is told that some time has passed.
"""

import struct
from collections.abc import Sequence

import numpy as np

from pqm.packets.frames import FRAME, Frames
from pqm.packets.identity import pack_prefix
from router_agent.capture import _dispatch
from router_agent.capture.base import NO_FRAMES, ReadResult
from router_agent.capture.path_recorder import PathRecorder
from router_agent.capture.unselected import FrameSample

_PATH = struct.Struct("<4I16s")


class Dispatcher:
    def __init__(self, recorders: Sequence[PathRecorder], worker: int) -> None:
        self._recorders, self._worker = recorders, worker
        size = _dispatch.PATHS
        starts = range(0, len(recorders), size) if len(recorders) > 1 else ()
        self._groups = [_Group(recorders[at : at + size], worker) for at in starts]
        self._sample = FrameSample()
        self._sources = [recorder for recorder in recorders if recorder.hop == 0 and worker == 0]
        for recorder in self._sources:
            recorder.sample = self._sample

    def hand_over(self, result: ReadResult) -> None:
        if result.frames and self._sources:
            self._sample.note(result.frames, result.horizon)
        for group in self._groups:
            group.hand_over(result)
        for recorder in () if self._groups else self._recorders:
            recorder.read(self._worker, result)

    def flush(self) -> None:
        """Empties the queues, before another dispatcher takes over."""
        for group in self._groups:
            group.flush()


class _Group:
    def __init__(self, recorders: Sequence[PathRecorder], worker: int) -> None:
        self._recorders, self._worker, self._horizon = recorders, worker, 0
        paths, prefixes, greedy = b"", list[bytes](), 0
        for number, rules in enumerate(recorder.rules for recorder in recorders):
            runs = len(prefixes), len(rules.src), len(prefixes) + len(rules.src), len(rules.dst)
            paths += _PATH.pack(*runs, rules.marker_prefix)
            prefixes += map(pack_prefix, (*rules.src, *rules.dst))
            greedy |= bool(rules.tunnels) << number
        self._fills = np.zeros((len(recorders), 2), np.uint32)
        self._queues = np.empty(len(recorders) * _dispatch.QUEUE_BYTES, np.uint8)
        self._indexes = np.empty((len(recorders), _dispatch.QUEUE_FRAMES), FRAME)
        memory = bytearray(_dispatch.CACHE_BYTES), self._fills, self._queues, self._indexes
        self._state = paths, b"".join(prefixes), *memory, greedy, recorders[0].rules.control_port

    def hand_over(self, result: ReadResult) -> None:
        frames, worker, horizon = result.frames, self._worker, result.horizon
        if result.spoilt:
            self.flush()
        paths, urgent, many = np.empty(len(frames), np.uint64), 0, 0
        if frames:
            urgent, many = _dispatch.sort(self._state, frames.data, frames.index, paths)
        urgent = -1 if result.spoilt else urgent
        for number, recorder in enumerate(self._recorders):
            if many >> number & 1:
                if self._fills[number, 0]:
                    self._flush(number)
                own = frames.index.take((paths & np.uint64(1 << number) != 0).nonzero()[0])
                recorder.read(worker, result.with_frames(Frames(frames.data, own)))
            elif urgent >> number & 1 or recorder.is_due(worker, horizon):
                recorder.read(worker, result.with_frames(self._take_queue(number)))
        self._horizon = horizon

    def flush(self) -> None:
        for number in range(len(self._recorders)):
            self._flush(number)

    def _flush(self, number: int) -> None:
        if self._horizon:
            queued = ReadResult(self._take_queue(number), self._horizon)
            self._recorders[number].read(self._worker, queued)

    def _take_queue(self, number: int) -> Frames:
        if not (count := self._fills[number, 0]):
            return NO_FRAMES
        self._fills[number] = 0
        return Frames(self._queues, self._indexes[number, :count])
