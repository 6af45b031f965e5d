"""How the files must be parsed to be comparable, and what the user should be told of it.

A packet must get the same token in every file. So all files are cut to the shortest snap length,
and TSO and GRO frames are cut back into the segments that crossed the wire. Files do not record
the segment size: it comes from the handshake's MSS where the frames bear that out, and otherwise
is the size that divides most frames evenly. Sizes count payload and options, as an MSS does.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pqm.compare.arrays import Rows, highest
from pqm.compare.options import Options
from pqm.compare.read.file_pass import ParseOptions
from pqm.compare.read.inputs import CaptureInput
from pqm.compare.read.scan import MAX_STREAMS, FileScan
from pqm.packets.rules import Rules

ETHERNET_MSS = 1460  # an MTU of 1,500, less the IPv4 and TCP headers

_ETHERNET_DATAGRAM = 1472  # the same, less the IPv4 and UDP headers
_SMALLEST_MSS = 536  # TCP's default over IPv4; a smaller offer is ignored
_SMALLEST_GUESS = 1180  # what IPv6's least MTU leaves inside a tunnel
_JUMBO_MSS = range(8900, 9177)  # MTUs from about 9,000 to 9,216, less headers
# Among frames of odd sizes, one or two fit some divisor by chance. Most of them do not.
_EXPLAINED_SHARE = 0.5
_OPTIONS_RANGE = 256  # native/scan.h packs a frame's size as payload << 8 | options


def plain_parse_options(options: Options) -> ParseOptions:
    return ParseOptions(
        Rules(nat=options.nat, tunnels=options.tunnels, keep_local=True, ignore=options.ignore)
    )


def common_parse_options(options: Options, scans: Sequence[FileScan]) -> ParseOptions:
    """The options that suit every file, from scans made with the plain ones."""
    snap = min((scan.snap for scan in scans if scan.snap), default=0)
    segments = wire_segments(scans)
    unlisted = bool(segments) and any(len(scan.streams) == MAX_STREAMS for scan in scans)
    rules = replace(
        plain_parse_options(options).rules,
        snap=snap,
        tcp_payload=not (snap and segments),
        mss=ETHERNET_MSS if unlisted else 0,
    )
    numbered = any(scan.timeless for scan in scans)
    return ParseOptions(rules, tuple(segments.items()), numbered)


def wire_segments(scans: Sequence[FileScan]) -> dict[int, int]:
    """By flow id, for the streams in which some file holds frames larger than the wire's."""
    streams = np.concatenate([scan.streams for scan in scans])
    keys, numbers = np.unique(streams["key"], return_inverse=True)
    promised = np.where(streams["peer_mss"] >= _SMALLEST_MSS, streams["peer_mss"], ETHERNET_MSS)
    oversize = streams["largest"] > np.minimum(promised, ETHERNET_MSS)
    suspect = np.flatnonzero(highest(numbers, oversize, len(keys))[numbers])
    suspect = suspect[np.argsort(numbers[suspect], kind="stable")]
    sizes = {}
    for group in np.split(suspect, np.flatnonzero(np.diff(numbers[suspect])) + 1):
        if len(group) and (size := _wire_size(streams[group])):
            sizes[int(streams["flow"][group].max())] = size
    return sizes


def _wire_size(sightings: Rows) -> int:
    """From one stream as each file saw it; 0 where no frame needs cutting."""
    largest = [size for size in sightings["largest"].tolist() if size]
    frames: Counter[tuple[int, int]] = Counter()
    for size, count in zip(sightings["sizes"].flat, sightings["counts"].flat, strict=True):
        if count:
            frames[divmod(int(size), _OPTIONS_RANGE)] += int(count)
    if sightings["udp"].any():
        return _datagram_size(sightings, frames, largest)
    agreed = _agreed(sightings)
    if agreed and (
        agreed in largest or _explained(frames, agreed) > _EXPLAINED_SHARE * frames.total()
    ):
        size = agreed
    else:
        size = _likeliest(frames, largest, agreed or ETHERNET_MSS)
    return size if size < max(largest) else 0


def _datagram_size(sightings: Rows, frames: Counter[tuple[int, int]], largest: list[int]) -> int:
    """Large UDP frames may be what they seem, so cut them only where another file has smaller ones.

    Those must divide the large ones, or else outnumber them, as the datagrams of a frame do.
    """
    if min(largest) == max(largest):
        return 0
    size = _likeliest(frames, largest, _ETHERNET_DATAGRAM)
    large = Counter({frame: n for frame, n in frames.items() if frame[0] > min(largest)})
    counts = sightings["counts"][np.argsort(sightings["largest"])].sum(axis=1)
    divides = _explained(large, size) > _EXPLAINED_SHARE * large.total()
    return size if divides or (size in largest and counts[0] > counts[-1]) else 0


def _agreed(sightings: Rows) -> int:
    """What the handshake allows, or 0. A router may lower the MSS on its way to the sender."""
    offers = [*sightings["peer_mss"].tolist(), int(sightings["own_mss"].max())]
    return min((int(mss) for mss in offers if mss >= _SMALLEST_MSS), default=0)


def _explained(frames: Counter[tuple[int, int]], size: int) -> int:
    """How many of the frames hold a whole number of such segments."""
    return sum(n for (payload, options), n in frames.items() if payload % (size - options) == 0)


def _likeliest(frames: Counter[tuple[int, int]], largest: list[int], usual: int) -> int:
    """A size that is too small but divides the true one still cuts all files alike."""
    # The largest frame of a file that has no offloads is a wire segment.
    on_wire = [size for size in largest if size <= usual]
    fallback = max((size for size in on_wire if size >= _SMALLEST_GUESS), default=usual)
    divisors = {
        payload // pieces + options
        for payload, options in frames
        for pieces in range(1, payload // (_SMALLEST_GUESS - options) + 1)
        if payload % pieces == 0
    }
    plausible = [size for size in divisors if size <= usual or size in _JUMBO_MSS]
    best = max([fallback, *on_wire, *plausible], key=lambda size: (_explained(frames, size), size))
    needed = 1 if best in largest else _EXPLAINED_SHARE * frames.total()
    return (
        best if _explained(frames, best) > max(needed, _explained(frames, fallback)) else fallback
    )


def parse_notes(parse_options: ParseOptions, scans: Sequence[FileScan]) -> list[str]:
    notes = [note for scan in scans if (note := scan.point.note)]
    if snap := parse_options.rules.snap:
        shortest = next(scan.point.name for scan in scans if scan.snap == snap)
        payload = "" if parse_options.rules.tcp_payload else ", less any TCP payload,"
        notes.append(
            f"{shortest} was cut by a snap length, so only each packet's length and first {snap} "
            f"IP bytes{payload} were compared."
        )
    if parse_options.segments:
        notes.append("TSO and GRO frames were cut into wire segments, which the counts are of.")
    cut = [flow for flow, _ in parse_options.segments]
    if any(np.isin(scan.streams["flow"][scan.streams["udp"]], cut).any() for scan in scans):
        notes.append("UDP offload (GSO or GRO) put several datagrams in a frame; each counts.")
    if parse_options.numbered:
        notes.append("A file has no timestamps, so the order of packets stood in for their times.")
    return notes


def copy_notes(points: Sequence[CaptureInput], mirrored: Sequence[Sequence[int]]) -> list[str]:
    """`mirrored` has, by link and side, how many copies of each packet a capture holds, or 0."""
    copies = {
        points[link + side].name: number
        for link, ends in enumerate(mirrored)
        for side, number in enumerate(ends)
        if number
    }
    return [
        f"{name} holds its packets {'twice' if number == 2 else 'several times'}, as a mirror "
        "port or pktmon does. The copies were left out."
        for name, number in copies.items()
    ]


def file_warnings(scans: Sequence[FileScan]) -> list[str]:
    warnings = []
    for scan in scans:
        capture, file = scan.capture, scan.point.file
        if capture.cut_short:
            warnings.append(
                f"{file}: the last record is cut short; kept {capture.frames:,} whole frames"
            )
        if capture.unknown_links:
            warnings.append(
                f"{file}: skipped any frames of link type {', '.join(capture.unknown_links)}"
            )
        if dropped := capture.description.dropped:
            warnings.append(
                f"{file}: the capturing program says that it missed {dropped:,} packets"
            )
    return list(dict.fromkeys(warnings))
