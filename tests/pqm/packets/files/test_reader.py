import bz2
import gzip
import lzma
import os
import random
import struct
import subprocess
import sys
from importlib import import_module

import lz4.block
import lz4.frame
import pytest
from scapy.utils import RawPcapWriter

from pqm.errors import InputError
from pqm.packets.files.reader import CaptureFile
from pqm.packets.files.stream import FrameStream
from pqm.packets.files.writer import CaptureWriter
from tests.support import needs, pcapng

zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")

FRAMES = [b"first", b"", bytes(range(200))]
START = pcapng.section() + pcapng.interface()


def listed(batches, *fields):
    return [
        (
            bytes(frames.data[int(entry["offset"]) : int(entry["offset"] + entry["captured"])]),
            *(int(entry[field]) for field in fields),
        )
        for frames in batches
        for entry in frames.index
    ]


def pcap(frames, magic=0xA1B2C3D4, link=1, extra=b""):
    records = (struct.pack("<4I", 1, 2, len(f), len(f)) + extra + f for f in frames)
    return struct.pack("<IHHiIII", magic, 2, 4, 0, 0, 0, link) + b"".join(records)


@pytest.fixture
def capture(tmp_path):
    def holding(data):
        (tmp_path / "some.pcap").write_bytes(data)
        return CaptureFile(tmp_path / "some.pcap")

    return holding


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("nano", "tick"), [(False, 1000), (True, 1)])
def test_pcap_in_either_byte_order_and_resolution(tmp_path, order, nano, tick):
    with RawPcapWriter(str(tmp_path / "f"), linktype=101, endianness=order, nano=nano) as writer:
        writer.write_header(None)
        for frame in FRAMES:
            writer.write_packet(frame, 4_000_000_000, 123_456, wirelen=500)
    time = 4 * 10**18 + 123_456 * tick
    found = listed(CaptureFile(tmp_path / "f"), "time", "length", "link")
    assert found == [(frame, time, 500, 101) for frame in FRAMES]


def test_pcap_with_long_record_headers_or_checksum_bits(capture):
    expected = [(frame, 1) for frame in FRAMES]
    assert listed(capture(pcap(FRAMES, magic=0xA1B2CD34, extra=bytes(8))), "link") == expected
    assert listed(capture(pcap(FRAMES, link=0x24000001)), "link") == expected


def test_pcapng_with_sections_interfaces_and_resolutions(capture):
    offset = pcapng.option(14, struct.pack(">q", -1), ">")
    leaving = pcapng.option(1, b"a comment") + pcapng.option(2, struct.pack("<I", 2))
    file = capture(
        pcapng.section()
        + pcapng.interface(1, snap=4)
        + pcapng.simple_packet(b"simp", length=90)
        + pcapng.interface(113, options=pcapng.option(9, b"\x09"))
        + pcapng.packet(b"micro", 2**40, options=leaving)
        + pcapng.block(0x40000BAD, b"to be skipped")
        + pcapng.packet(b"nano", 2**40, interface=1, length=70)
        + pcapng.statistics(2)
        + pcapng.statistics(5)
        + pcapng.section(">")
        + pcapng.interface(0, options=pcapng.option(9, b"\x88", ">") + offset, order=">")
        + pcapng.interface(101, options=pcapng.option(9, b"\x0c", ">"), order=">")
        + pcapng.old_packet(b"binary", 3 * 256 + 64, order=">")
        + pcapng.packet(b"pico", 7_000, interface=1, order=">")
        + pcapng.statistics(10, order=">")
    )
    assert listed(file, "time", "length", "link", "interface", "packet_type") == [
        (b"simp", 0, 90, 1, 0, 255),
        (b"micro", 2**40 * 1000, 5, 1, 0, 4),
        (b"nano", 2**40, 70, 113, 1, 255),
        (b"binary", 2_250_000_000, 6, 0, 2, 255),
        (b"pico", 7, 4, 101, 3, 255),
    ]
    assert (file.frames, file.cut_short, file.description.dropped) == (5, False, 15)


@pytest.mark.parametrize("data", [pcap(FRAMES), START + b"".join(map(pcapng.packet, FRAMES))])
@pytest.mark.parametrize("step", [1, 7, 1000])
def test_a_stream_may_come_in_pieces_of_any_size(data, step):
    stream = FrameStream("feed")
    pieces = (data[at : at + step] for at in range(0, len(data), step))
    assert listed(f for piece in pieces for f in stream.feed(piece)) == [(f,) for f in FRAMES]
    assert (stream.frames, stream.pending) == (3, 0)


def large_frames():
    dice = random.Random(1)
    sizes = [dice.choice([0, 60, 61, 1514]) for _ in range(9000)] + [900_000] * 7 + [64] * 9000
    return [bytes([number % 251]) * size for number, size in enumerate(sizes)]


@pytest.mark.parametrize("pack", [bytes, lambda data: gzip.compress(data, 1)])
def test_files_larger_than_any_buffer(capture, pack):
    frames = large_frames()
    blocks = [START, *map(pcapng.packet, frames)]
    blocks.insert(5000, pcapng.block(10, bytes(9 << 20)))
    for data in (pcap(frames), b"".join(blocks)):
        file = capture(pack(data))
        assert [frame for (frame,) in listed(file)] == frames
        assert not file.cut_short
        file = capture(pack(data[:-9]))
        assert (sum(map(len, file)), file.cut_short) == (len(frames) - 1, True)


def test_a_file_that_shrinks_under_the_reader_is_an_error(capture):
    file = capture(pcap(large_frames()))
    with pytest.raises(InputError, match=r"some\.pcap: the file shrank"):
        for frames in file:
            os.truncate(file.path, 0)
            listed([frames])


@pytest.mark.parametrize("module", [gzip, bz2, lzma, zstd, lz4.frame])
def test_compressed_files(capture, module):
    data = pcap(FRAMES)
    assert len(listed(capture(module.compress(data[:50]) + module.compress(data[50:])))) == 3
    damaged = bytearray(module.compress(data))
    damaged[6:26] = b"\xff" * 20
    with pytest.raises(InputError, match=r"some\.pcap: damaged"):
        listed(capture(damaged))


@pytest.mark.parametrize("module", [gzip, zstd, lz4.frame])
def test_a_compressed_file_cut_short_keeps_what_came_before(capture, module):
    frames = [random.Random(number).randbytes(100) for number in range(10_000)]
    packed = module.compress(pcap(frames))
    file = capture(packed[: len(packed) * 9 // 10])
    found = [frame for (frame,) in listed(file)]
    assert file.cut_short
    assert len(found) > 7800
    assert found == frames[: len(found)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "the file is empty"),
        (b"\xd4\xc3\xb2\xa1", "too short"),
        (b"12:00:00.000 IP 10.0.0.1 > 10.0.0.2: UDP\n", "looks like text"),
        (b"PK\3\4" + bytes(30), "zip archive"),
        (b"\x7fELF" + bytes(30), "starts with 7f 45 4c 46"),
        (pcap([])[:4] + b"\x09" + pcap([])[5:], "pcap version 9.4"),
        (pcap(FRAMES[:1]) + b"\xff" * 40, "after frame 1, at byte 45, has an impossible length"),
        (pcapng.section(major=2), "pcapng version 2.0"),
        (START + pcapng.packet(b"x", interface=1), "does not describe"),
        (START + pcapng.section() + pcapng.simple_packet(b"x"), "does not describe"),
        (START + pcapng.packet(b"x")[:-1] + b"\x01", "impossible length"),
        (START + pcapng.block(1, b""), "too short for its type"),
        (START + pcapng.interface(options=pcapng.option(9, b"\x7f")), "time resolution"),
        (START + pcapng.interface() * 65_536, "more than 65,536 interfaces"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_the_cause(capture, data, cause):
    with pytest.raises(InputError, match=rf"some\.pcap: .*{cause}"):
        listed(capture(data))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pcap([]), "holds no packets"),
        (pcap(FRAMES), "none of its 3 frames carries IPv4 or IPv6"),
        (pcap(FRAMES, link=127), "If the Wi-Fi network is encrypted"),
        (pcap(FRAMES, link=10), r"link type 10 \(FDDI\)"),
        (pcap(FRAMES, link=999), "link type 999;"),
    ],
    ids=["empty", "no IP", "radio", "named", "unnamed"],
)
def test_a_file_without_ip_says_why(capture, data, cause):
    file = capture(data)
    listed(file)
    with pytest.raises(InputError, match=cause):
        file.require_ip(0)


def test_wireshark_reads_what_is_written(tmp_path):
    with (tmp_path / "out.pcapng").open("wb") as file:
        writer = CaptureWriter(file)
        writer.write(bytes(15), 1, 1_700_000_000_123_456_789, 60, "a comment")
        writer.write(bytes(22), 101, 5, 22)
    fields = ("time_epoch", "cap_len", "len", "interface_id", "comment")
    command = [needs.program("tshark"), "-r", tmp_path / "out.pcapng", "-Tfields"]
    command += [f"-eframe.{field}" for field in fields]
    assert subprocess.run(command, capture_output=True, text=True).stdout.splitlines() == [
        "1700000000.123456789\t15\t60\t0\ta comment",
        "0.000000005\t22\t22\t1\t",
    ]


def test_zstd_with_a_long_window(capture):
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 31})
    assert len(listed(capture(packer.compress(pcap(FRAMES)) + packer.flush()))) == 3


def test_the_legacy_format_of_lz4(capture):
    data = pcap(FRAMES)
    blocks = [lz4.block.compress(part, store_size=False) for part in (data[:50], data[50:])]
    packed = b"\2\x21\x4c\x18" + b"".join(len(b).to_bytes(4, "little") + b for b in blocks)
    assert len(listed(capture(packed))) == 3
    file = capture(packed[:-5])
    assert (len(listed(file)), file.cut_short) == (1, True)
    with pytest.raises(InputError, match="damaged"):
        listed(capture(packed[:8] + b"\xff" * (len(packed) - 8)))
