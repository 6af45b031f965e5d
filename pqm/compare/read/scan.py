"""The first pass: who talks to whom in a file, with a sample of its packets, in bounded memory.

The dtypes are those of native/survey.h.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pqm.compare import _passes
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, combine, find
from pqm.compare.read.file_pass import FilePass, ParseOptions, Progress, read_each
from pqm.compare.read.inputs import Point
from pqm.packets.files.reader import CaptureFile
from pqm.packets.records import Note

MAX_VIEWS = 7 << 15  # beyond this, conversations are taken in several rounds
MAX_SAMPLES = 1 << 15  # a loss of 0.1% still shows in tens of samples
MAX_STREAMS = 1 << 17  # beyond this, TCP streams are cut at the usual segment size
EDGE = 1 << 15  # packets remembered at each end of a file
LAST_RANK = (1 << 64) - 1

_MOST_SIMULTANEOUS = 2  # frames that may share one time in a file that does have timestamps


def _dtype(fields: str) -> np.dtype[np.void]:
    return np.dtype([tuple(field.split(":")) for field in fields.split()], align=True)


# One host's packets to another, as one interface saw them. `ttl` is the highest.
VIEW = _dtype(
    "key:u8 rank:u8 packets:u8 longest:u4 ttl:u1 established:? notes:u1 packet_type:u1 "
    "src_id:u8 dst_id:u8 src:V16 dst:V16 interface:u4 version:u1 incomplete:?"
)
# One view's sightings of one token. Every file samples the lowest tokens, and so the
# same packets.
SAMPLE = _dtype(
    "key:u8 token:u8 view:u8 flow:u8 first:i8 last:i8 count:u4 ttl:u1 ttl_varies:? notes:u1"
)
SIGHTING = _dtype("token:u8 view:u8 time:i8")
# One direction of a TCP connection, and the sizes of its frames.
STREAM = _dtype("key:u8 rank:u8 flow:u8 largest:u4 own_mss:u2 peer_mss:u2 sizes:8u4 counts:8u4")


@dataclass(frozen=True)
class FileScan:
    point: Point
    capture: CaptureFile
    ip_frames: int
    packets: int
    first: int  # the times of its first and last frames
    last: int
    step_back: int  # the furthest that its time ran backwards
    snap: int  # the fewest IP bytes held of any cut packet; 0 where none is cut
    views: Rows  # of the conversations ranked up to `last_rank`
    last_rank: int
    samples: Rows  # of every token up to `last_token`
    last_token: int
    streams: Rows
    head: Rows
    tail: Rows

    @cached_property
    def local(self) -> Mask:
        """Whether each view is broadcast, multicast or link-local traffic."""
        return np.asarray(self.views["notes"] & np.uint8(Note.LOCAL), dtype=np.bool)

    @cached_property
    def pairs(self) -> Keys:
        """Each view's source and destination, as one key."""
        return combine(self.views["src_id"], self.views["dst_id"]) + self.local

    @property
    def reply_pairs(self) -> Keys:
        return combine(self.views["dst_id"], self.views["src_id"]) + self.local

    @cached_property
    def sample_views(self) -> Numbers:
        return self.view_of(self.samples["view"])

    @cached_property
    def _view_order(self) -> Numbers:
        return np.argsort(self.views["key"])

    def view_of(self, keys: Keys) -> Numbers:
        """Each key's view, or -1 where that belongs to another round."""
        return find(self.views["key"], keys, self._view_order)

    @property
    def timeless(self) -> bool:
        return self.first == self.last and self.capture.frames > _MOST_SIMULTANEOUS


def scan_files(
    points: Sequence[Point], reading: ParseOptions, progress: Progress, first_rank: int = 0
) -> list[FileScan]:
    """All of the surveys cover the same conversations: as many as fit, from `first_rank` on."""
    surveys = read_each(
        points, reading, lambda _, packets: _survey(packets, first_rank), "Reading", progress
    )
    last = min(survey.last_rank for survey in surveys)
    return [
        replace(survey, views=survey.views[survey.views["rank"] <= last], last_rank=last)
        if survey.last_rank > last
        else survey
        for survey in surveys
    ]


def _survey(packets: FilePass, first_rank: int) -> FileScan:
    state = _passes.open_survey(first_rank, MAX_VIEWS, MAX_SAMPLES, MAX_STREAMS, EDGE)
    for batch in packets:
        _passes.survey(state, batch.records, packets.hasher.tokens(batch))
    (views, samples, streams, head, tail), figures = _passes.surveyed(state)
    last_rank, last_token, count, first, last, step_back, snap = figures
    start, end = packets.span or (0, 0)
    end = int(np.frombuffer(tail, SIGHTING)["time"].max(initial=end))
    return FileScan(
        point=replace(packets.point, frames=packets.parser.frames),
        capture=packets.capture,
        ip_frames=packets.parser.ip_frames,
        packets=count,
        first=min(first, start),
        last=max(last, end),
        step_back=step_back,
        snap=snap,
        views=np.frombuffer(views, VIEW),
        last_rank=last_rank,
        samples=np.frombuffer(samples, SAMPLE),
        last_token=last_token,
        streams=np.frombuffer(streams, STREAM),
        head=np.frombuffer(head, SIGHTING),
        tail=np.frombuffer(tail, SIGHTING),
    )
