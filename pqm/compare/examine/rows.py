"""A row for each packet of a link's two files, in windows that cover the same time in both.

The files are read side by side and cut into blocks by a common clock, which the scans' matches
give. A window is a few blocks, its *core*, with one more on either side. Every row is in the core
of exactly one window, where it is judged; the margins hold the partners and answers of the rows
near the core's ends. Small files are one window.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pqm.compare.align.clock import common_clock
from pqm.compare.align.matching import SIDES
from pqm.compare.align.plan import Classifier, Plan
from pqm.compare.arrays import Mask, Numbers, Rows, joined
from pqm.compare.read.file_pass import FilePass, ParseOptions
from pqm.packets.files import fields
from pqm.packets.records import RECORD, Form

BLOCK_ROWS = 1 << 15  # of both files together. A margin then holds 16 ms at a million packets/s
_CORE_BLOCKS = 5

ICMP, TCP, UDP, ICMP6 = 1, 6, 17, 58
MAX_EXAMPLES = 1000

# A record with its transport header named as TCP's, and `time` counted from the file's start.
# Of ICMP, `seq` holds the type and code, and `ack` the MTU or an echo's sequence number.
_TRANSPORT = [("seq", ">u4"), ("ack", ">u4"), ("offset", "u1"), ("flags", "u1"), ("rest", "V6")]
ROW = np.dtype(
    [
        *(
            field
            for name in RECORD.names or ()
            for field in (_TRANSPORT if name == "transport" else [(name, RECORD[name])])
        ),
        ("token", "<u8"),  # without the DF bit and sequence numbers
        ("number", "<i8"),  # of its frame in the file, from 1
        ("packet", "<i8"),  # its number among the file's packets, from 0
        ("next_hop", "<u8"),
        ("clock", "<i8"),  # its time by side 0's clock, give or take the delay
        ("quoted", "<u4"),  # the last four bytes of the destination that an ICMP error quotes
        ("label", "u1"),
        ("checksum", "u1"),
        ("traffic_class", "u1"),
        ("spare", "V1"),
    ]
)
# Takes what IGMP or MLD said, with the message's `clock`, side and source.
Listener = Callable[[fields.Membership, int, int, bytes], None]


class Examples:
    """A count of packets, and the first of them."""

    def __init__(self, dtype: np.dtype[np.void] = ROW, most: int = MAX_EXAMPLES) -> None:
        self.count, self.rows, self._most = 0, np.empty(0, dtype), most

    def add(self, rows: Rows, chosen: Numbers | None = None) -> None:
        chosen = np.arange(len(rows)) if chosen is None else chosen
        self.count += len(chosen)
        if len(chosen := chosen[: self._most - len(self.rows)]):
            self.rows = joined([self.rows, rows.take(chosen)])


def icmp_types(rows: Rows) -> Numbers:
    """-1 for other packets."""
    protocols, types = rows["proto"].copy(), np.full(len(rows), -1)
    places = np.flatnonzero((protocols == ICMP) | (protocols == ICMP6))
    icmp = rows.take(places)
    parsed = (icmp["form"] == Form.PARSED) & ((icmp["proto"] == ICMP) == (icmp["version"] == 4))
    types[places[parsed]] = icmp["seq"][parsed] >> 24
    return types


def icmp_errors(rows: Rows) -> Mask:
    errors = (types := icmp_types(rows)) > 0
    types, four = types[errors], rows["version"][errors] == 4
    errors[errors] = np.where(four, np.isin(types, (3, 11, 12)), types <= 4)
    return errors


def address_ends(rows: Rows, end: str) -> Numbers:
    """The last four bytes of each source or destination, as `quoted` has them."""
    words = np.ascontiguousarray(rows[end]).view(">u4").reshape(-1, 4)
    return np.where(rows["version"] == 4, words[:, 0], words[:, 3]).astype(np.int64)


def read_windows(
    readers: list[Iterator[Rows]], packets: int, progress: Callable[[float], None]
) -> Iterator[tuple[Rows, int, Mask]]:
    """Each window's rows, how many of them are side 0's, which come first, and which are core."""
    blocks: list[list[Rows]] = []
    margin = 0
    for block in _blocks(dict(enumerate(readers)), packets, progress):
        if len(blocks) > margin + _CORE_BLOCKS:
            yield _window(blocks, margin, len(blocks) - 1)
            blocks, margin = blocks[-2:], 1
        blocks.append(block)
    yield _window(blocks, margin, len(blocks))


def _window(blocks: list[list[Rows]], start: int, stop: int) -> tuple[Rows, int, Mask]:
    parts = [block[side] for side in SIDES for block in blocks]
    sizes = [len(part) for part in parts]
    core = np.repeat([start <= number < stop for number in range(len(blocks))] * 2, sizes)
    return joined(parts), sum(sizes[: len(blocks)]), core


def _blocks(
    readers: dict[int, Iterator[Rows]], packets: int, progress: Callable[[float], None]
) -> Iterator[list[Rows]]:
    """Always reads from the file that is behind."""
    held = [[np.empty(0, ROW)], [np.empty(0, ROW)]]
    reached, fresh, done = [-(1 << 62)] * 2, 0, 0
    while readers:
        side = min(readers, key=reached.__getitem__)
        if (rows := next(readers[side], None)) is None:
            del readers[side]
            continue
        held[side].append(rows)
        reached[side], fresh = int(rows["clock"][-1]), fresh + len(rows)
        if fresh >= BLOCK_ROWS:
            horizon = min(reached[each] for each in readers)
            whole = [joined(parts) for parts in held]
            cuts = [int(np.searchsorted(rows["clock"], horizon, "right")) for rows in whole]
            yield [rows[:cut] for rows, cut in zip(whole, cuts, strict=True)]
            held = [[rows[cut:].copy()] for rows, cut in zip(whole, cuts, strict=True)]
            done, fresh = done + fresh, 0
            progress(min(done / packets, 1))
    yield [joined(parts) for parts in held]


def read_rows(
    plan: Plan, side: int, parse_options: ParseOptions, hear: Listener, spans: Numbers | None
) -> Iterator[Rows]:
    """`spans` are the times to read, by that side's clock; None for all."""
    scan, classifier = plan.matching.scans[side], Classifier(plan, side)
    clock = common_clock(plan) if side else None
    packets = FilePass(scan.point, replace(parse_options, rewritten=False))
    for batch in packets if spans is None else packets.within(spans):
        if not len(batch):
            continue
        rows = np.zeros(len(batch), ROW)
        octets = rows.view(np.uint8).reshape(len(rows), -1)
        octets[:, : RECORD.itemsize] = batch.records.view(np.uint8).reshape(len(rows), -1)
        rows["checksum"] = packets.checksums(batch)
        # The plan knows packets by the tokens that the scans gave them.
        if parse_options.rewritten:
            packets.blank_rewrites(batch, sack=True)
        rows["label"] = classifier.labels(batch, packets.hasher)
        packets.blank_rewrites(batch, sack=False)
        rows["token"] = packets.hasher.tokens(batch)
        rows["number"] = rows["frame"] + np.int64(packets.frames_before + 1)
        rows["packet"] = packets.packets + np.arange(len(rows))
        rows["next_hop"] = fields.next_hops(packets.current, batch.records)
        rows["traffic_class"] = fields.traffic_classes(packets.current, batch.records)
        rows["time"] -= scan.first
        rows["clock"] = clock(rows["time"]) if clock else rows["time"]
        if len(errors := np.flatnonzero(icmp_errors(rows))):
            rows["quoted"][errors] = fields.quoted_hosts(packets.current, batch.records[errors])
        for at, said in fields.memberships(packets.current, batch.records):
            hear(said, int(rows["clock"][at]), side, bytes(rows["src"][at]))
        yield rows
