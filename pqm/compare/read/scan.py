"""The first pass: who talks to whom in a file, with a sample of its packets, in bounded memory.

The dtypes are those of native/scan.h.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pqm.compare import _passes
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, combine, find
from pqm.compare.read.file_pass import Checksum, FilePass, ParseOptions, Progress, read_each
from pqm.compare.read.inputs import CaptureInput
from pqm.flows.key import address_text
from pqm.packets.files.reader import CaptureFile
from pqm.packets.records import Note

MAX_IFACE_PAIRS = 7 << 15  # beyond this, conversations are taken in several rounds
MAX_SAMPLES = 1 << 15  # a loss of 0.1% still shows in tens of samples
MAX_STREAMS = 1 << 17  # beyond this, TCP streams are cut at the usual segment size
EDGE_PACKETS = 1 << 15  # packets remembered at each end of a file
LAST_RANK = (1 << 64) - 1

_MOST_SIMULTANEOUS = 2  # frames that may share one time in a file that does have timestamps
_CHECKSUM_STRIDE = 32  # one batch in so many has its checksums added up, which costs under 1%


def _dtype(fields: str) -> np.dtype[np.void]:
    return np.dtype([tuple(field.split(":")) for field in fields.split()], align=True)


# One host's packets to another, as one interface saw them. `ttl` is the highest.
IFACE_PAIR = _dtype(
    "key:u8 rank:u8 packets:u8 longest:u4 ttl:u1 established:? notes:u1 packet_type:u1 "
    "src_id:u8 dst_id:u8 src:V16 dst:V16 interface:u4 version:u1 incomplete:?"
)
# One interface pair's sightings of one token. Every file samples the lowest tokens, and so the
# same packets.
SAMPLE = _dtype(
    "key:u8 token:u8 iface_pair:u8 flow:u8 first:i8 last:i8 count:u4 ttl:u1 ttl_varies:? notes:u1 "
    "tunnel:u1"
)
SIGHTING = _dtype("token:u8 iface_pair:u8 time:i8")
# One direction of a TCP connection or UDP flow, and the sizes of its frames.
STREAM = _dtype(
    "key:u8 rank:u8 flow:u8 largest:u4 own_mss:u2 peer_mss:u2 sizes:8u4 counts:8u4 udp:?"
)


def address_of(row: np.void, end: str) -> str:
    return address_text(bytes(row[end])[: 4 if row["version"] == 4 else 16])


def on_loopback(rows: Rows) -> Mask:
    """Whether each row is from a host to itself, or to a loopback address."""
    first = np.ascontiguousarray(rows["dst"]).view(np.uint8)[::16]
    return np.asarray((rows["src"] == rows["dst"]) | ((rows["version"] == 4) & (first == 127)))


@dataclass(frozen=True)
class FileScan:
    point: CaptureInput
    capture: CaptureFile
    ip_frames: int
    ignored: int
    packets: int
    first: int  # the times of its first and last frames
    last: int
    step_back: int  # the furthest that its time ran backwards
    snap: int  # the fewest IP bytes held of any cut packet; 0 where none is cut
    iface_pairs: Rows  # of the conversations ranked up to `last_rank`
    last_rank: int
    samples: Rows  # of every token up to `last_token`
    last_token: int
    streams: Rows
    head: Rows
    tail: Rows
    wrong_checksums: float  # the share of its packets, from some of them

    @cached_property
    def local(self) -> Mask:
        """Whether each interface pair is broadcast, multicast or link-local traffic."""
        return np.asarray(self.iface_pairs["notes"] & np.uint8(Note.LOCAL), dtype=np.bool)

    @cached_property
    def host_pair_keys(self) -> Keys:
        """Each interface pair's source and destination, as one key."""
        return combine(self.iface_pairs["src_id"], self.iface_pairs["dst_id"]) + self.local

    @property
    def reply_keys(self) -> Keys:
        return combine(self.iface_pairs["dst_id"], self.iface_pairs["src_id"]) + self.local

    @cached_property
    def sample_iface_pairs(self) -> Numbers:
        return self.iface_pair_of(self.samples["iface_pair"])

    @cached_property
    def _iface_pair_order(self) -> Numbers:
        return np.argsort(self.iface_pairs["key"])

    def iface_pair_of(self, keys: Keys) -> Numbers:
        """Each key's interface pair, or -1 where that belongs to another round."""
        return find(self.iface_pairs["key"], keys, self._iface_pair_order)

    @property
    def timeless(self) -> bool:
        return self.first == self.last and self.capture.frames > _MOST_SIMULTANEOUS


def scan_files(
    points: Sequence[CaptureInput],
    parse_options: ParseOptions,
    progress: Progress,
    first_rank: int = 0,
) -> list[FileScan]:
    """All of the scans cover the same conversations: as many as fit, from `first_rank` on."""
    scans = read_each(
        points,
        parse_options,
        lambda _, packets: _scan_file(packets, first_rank),
        "Reading",
        progress,
    )
    last = min(scan.last_rank for scan in scans)
    return [
        replace(
            scan, iface_pairs=scan.iface_pairs[scan.iface_pairs["rank"] <= last], last_rank=last
        )
        if scan.last_rank > last
        else scan
        for scan in scans
    ]


def _scan_file(packets: FilePass, first_rank: int) -> FileScan:
    state = _passes.open_scan(first_rank, MAX_IFACE_PAIRS, MAX_SAMPLES, MAX_STREAMS, EDGE_PACKETS)
    checksums = np.zeros(len(Checksum), np.int64)
    for number, batch in enumerate(packets):
        if number % _CHECKSUM_STRIDE == 0:
            checksums += np.bincount(packets.checksums(batch), minlength=len(Checksum))
        _passes.scan_records(state, batch.records, packets.hasher.tokens(batch))
    (iface_pairs, samples, streams, head, tail), figures = _passes.scan_results(state)
    last_rank, last_token, count, first, last, step_back, snap = figures
    start, end = packets.time_range or (0, 0)
    end = int(np.frombuffer(tail, SIGHTING)["time"].max(initial=end))
    return FileScan(
        point=replace(packets.point, frames=packets.parser.frames),
        capture=packets.capture,
        ip_frames=packets.parser.ip_frames,
        ignored=packets.parser.ignored,
        packets=count,
        first=min(first, start),
        last=max(last, end),
        step_back=step_back,
        snap=snap,
        iface_pairs=np.frombuffer(iface_pairs, IFACE_PAIR),
        last_rank=last_rank,
        samples=np.frombuffer(samples, SAMPLE),
        last_token=last_token,
        streams=np.frombuffer(streams, STREAM),
        head=np.frombuffer(head, SIGHTING),
        tail=np.frombuffer(tail, SIGHTING),
        wrong_checksums=checksums[Checksum.WRONG] / max(checksums.sum(), 1),
    )
