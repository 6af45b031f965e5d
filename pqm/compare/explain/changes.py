"""What changed in the packets that a link modified, from the bytes of the first of them."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from pqm.compare.arrays import Rows
from pqm.compare.examine.rows import TCP
from pqm.compare.examine.tally import LinkTally
from pqm.compare.examine.window import SYN
from pqm.compare.read.file_pass import Checksum, FilePass, ParseOptions
from pqm.compare.read.inputs import CaptureInput
from pqm.compare.result import RECUT
from pqm.findings.finding import FEWEST_PACKETS, Finding
from pqm.formatting import count
from pqm.packets.records import Note

MODIFIED, OPTION = "modified", "tcp-option"

_MOST_SHOWN = 4
_MSS = 2  # routers clamp it, which is no modification
_OPTIONS = {
    _MSS: "MSS",
    3: "window-scale",
    4: "SACK-permitted",
    5: "SACK",
    8: "timestamp",
    19: "MD5 signature",
    29: "authentication",
    30: "Multipath TCP",
    34: "Fast Open",
}
_FIELDS = {
    "sport": "the source port",
    "dport": "the destination port",
    "ip_options": "the IP options",
    "payload": "the payload's length",
}
_TCP_FIELDS = {
    "seq": "the sequence number",
    "ack": "the acknowledgement number",
    "flags": "the TCP flags",
    "rest": "the TCP window or urgent pointer",
}


def describe_changes(
    tally: LinkTally, points: Sequence[CaptureInput], parse_options: ParseOptions
) -> list[Finding]:
    """`points` are upstream, then downstream. Counts beyond the examples are scaled up."""
    old, new = tally.modified.rows, tally.became.rows
    if not len(old):
        return []
    sent, came = (_ip_bytes(p, parse_options, r) for p, r in zip(points, (old, new), strict=True))
    changes: Counter[tuple[str, str, str]] = Counter()
    offsets: list[int] = []
    for before, after, was, became in zip(old, new, sent, came, strict=True):
        found = list(_header_changes(before, after, was, became, parse_options.rules.nat))
        if (offset := _first_difference(before, after, was, became)) is not None:
            offsets.append(offset)
            found.append((MODIFIED, "", "packet"))
        if not found and (before["checksum"], after["checksum"]) == (
            Checksum.RIGHT,
            Checksum.WRONG,
        ):
            text = f"the checksum was right at {points[0].name} and wrong at {points[1].name} in"
            found.append((MODIFIED, text, "packet"))
        changes.update(found or [(MODIFIED, "some bytes changed in", "packet")])
    told = []
    for (kind, text, noun), examples in changes.most_common(_MOST_SHOWN):
        packets = round(examples * tally.modified.count / len(old))
        about = "about " if len(old) not in (tally.modified.count, examples) else ""
        text = f"{text or _payload_text(offsets)} {about}{count(packets, noun)}"
        kind = MODIFIED if kind == OPTION and packets < FEWEST_PACKETS else kind
        told.append(Finding(kind, text, packets=packets))
    return told


def _payload_text(offsets: list[int]) -> str:
    low, high = min(offsets), max(offsets)
    where = f"offset {low:,}" if low == high else f"offsets from {low:,} to {high:,}"
    return f"the payload changed at {where} in"


def _header_changes(
    before: np.void, after: np.void, was: bytes, became: bytes, nat: bool
) -> Iterator[tuple[str, str, str]]:
    """Each as a kind of finding, the start of its text, and what to call the packets."""
    tcp = before["proto"] == after["proto"] == TCP
    fields = _FIELDS | (_TCP_FIELDS if tcp else {"seq": "the header", "ack": "the header"})
    options = list(_option_changes(_options(before, was), _options(after, became))) if tcp else []
    for name, words in fields.items():
        # Where options changed too, differing numbers are a firewall's shift, which is told apart.
        expected = (nat and name.endswith("port")) or (options and name in ("seq", "ack"))
        if before[name] == after[name] or expected:
            continue
        if name == "payload" and (before["notes"] | after["notes"]) & Note.PIECE:
            yield RECUT, "an offloaded frame was cut at another size in", "packet"
        else:
            yield MODIFIED, f"{words} changed in", "packet"
    syn = before["flags"] & SYN
    for text in options:
        yield (OPTION, text, "SYN") if syn else (MODIFIED, text, "packet")


def _option_changes(old: dict[int, bytes], new: dict[int, bytes]) -> Iterator[str]:
    for kind in sorted(old.keys() | new.keys()):
        name = f"the {_OPTIONS[kind]} option" if kind in _OPTIONS else f"TCP option {kind}"
        if kind not in new:
            yield f"{name} was removed from"
        elif kind not in old:
            yield f"{name} was added to"
        elif old[kind] != new[kind] and kind != _MSS:
            yield f"{name} changed in"


def _options(row: np.void, packet: bytes) -> dict[int, bytes]:
    end = int(row["length"]) - int(row["payload"])
    rest, found = packet[end - int(row["tcp_options"]) : end], {}
    while len(rest := rest.lstrip(b"\1")) >= 2 and rest[0] and rest[1] >= 2:
        found[rest[0]], rest = rest[2 : rest[1]], rest[rest[1] :]
    return found


def _first_difference(before: np.void, after: np.void, was: bytes, became: bytes) -> int | None:
    if (before["notes"] | after["notes"]) & Note.PIECE:
        return None  # its frame holds other segments too
    old, new = (
        packet[int(row["length"]) - int(row["payload"]) : int(row["length"])]
        for row, packet in ((before, was), (after, became))
    )
    size = min(len(old), len(new))
    differ = np.frombuffer(old[:size], np.uint8) != np.frombuffer(new[:size], np.uint8)
    return int(differ.argmax()) if differ.any() else None


def _ip_bytes(point: CaptureInput, parse_options: ParseOptions, rows: Rows) -> list[bytes]:
    """From each row's IP header on; nothing for a datagram that came in fragments."""
    found, before = [b""] * len(rows), 0
    numbers = np.where(rows["notes"] & np.uint8(Note.REASSEMBLED), 0, rows["number"])
    for frames in FilePass(point, parse_options).frames():
        for at in np.flatnonzero((numbers > before) & (numbers <= before + len(frames))):
            offset, size = frames.index[["offset", "captured"]][numbers[at] - before - 1].tolist()
            held = min(size, int(rows["ip_offset"][at]) + int(rows["length"][at]))
            found[at] = bytes(frames.data[offset + int(rows["ip_offset"][at]) : offset + held])
        if (before := before + len(frames)) >= numbers.max():
            break
    return found
