"""A batch of captured frames, from a file or a ring. The layout is that of native/layout.h."""

from enum import IntEnum
from mmap import mmap
from typing import Self, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

Buffer: TypeAlias = bytes | bytearray | memoryview | mmap | NDArray[np.uint8]

FRAME = np.dtype(
    [
        ("offset", "<u8"),
        ("time", "<i8"),
        ("captured", "<u4"),
        ("length", "<u4"),
        ("link", "<u2"),
        ("segment", "<u2"),
        ("offload", "u1"),
        ("packet_type", "u1"),
        ("interface", "<u2"),
    ]
)

SWITCHED = 3  # Linux's PACKET_OTHERHOST: it arrived for another MAC address, and a bridge has it
OUTGOING = 4
FLOODED = 8  # a further copy of a frame that a bridge sends out by several ports
UNKNOWN_PACKET_TYPE = 255


class LinkType(IntEnum):
    """Names for pcap's LINKTYPE_ numbers. `identity.LINK_TYPES` says which ones are read."""

    NULL = 0
    ETHERNET = 1
    PPP = 9
    RAW_BSD = 12
    RAW_OPENBSD = 14
    PPP_HDLC = 50
    RAW = 101
    CISCO_HDLC = 104
    WIFI = 105
    LOOP = 108
    ENC = 109
    SLL = 113
    RADIOTAP = 127
    PKTAP_MACOS = 149
    JUNIPER_ETHERNET = 178
    IPV4 = 228
    IPV6 = 229
    NFLOG = 239
    PKTAP = 258
    SLL2 = 276


class Offload(IntEnum):
    NONE = 0
    TCP = 1
    UDP = 2


class Frames(msgspec.Struct, frozen=True):
    data: Buffer
    index: NDArray[np.void]

    def __len__(self) -> int:
        return len(self.index)

    @classmethod
    def of(cls, frames: list[bytes], link: int = LinkType.ETHERNET, time: int = 0) -> Self:
        """Whole frames, all seen at one time."""
        index = np.zeros(len(frames), FRAME)
        sizes = np.fromiter(map(len, frames), np.uint64, len(frames))
        index["offset"] = np.cumsum(sizes) - sizes
        index["captured"] = index["length"] = sizes
        index["link"], index["time"], index["packet_type"] = link, time, UNKNOWN_PACKET_TYPE
        return cls(b"".join(frames), index)
