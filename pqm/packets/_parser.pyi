import numpy as np
from numpy.typing import NDArray

from pqm.packets.frames import Buffer

KEY_BYTES: int
LINK_TYPES: list[int]
MAX_BATCH: int
TUNNELS: list[tuple[int, int]]  # IP protocol, and UDP destination port or 0
VECTORS: str

def set_flow_ids(records: NDArray[np.void], /) -> None: ...

class CParser:
    """Its buffer holds the records of the present batch."""

    def __init__(
        self,
        src: bytes,
        dst: bytes,
        marker_prefix: bytes,
        snap: int,
        mss: int,
        control_port: int,
        min_ttl: int,
        nat: bool,
        tunnels: bool,
        keep_local: bool,
        tcp_payload: bool,
        check_header: bool,
        control_hosts: bytes,
        ignore: bytes,
        all_kinds: bool,
        unfinished: bool,
        headers_only: bool,
    ) -> None: ...
    def __buffer__(self, flags: int, /) -> memoryview: ...
    def parse(
        self, data: Buffer, index: NDArray[np.void], start: int, /
    ) -> tuple[int, bool, int, tuple[bytes, int, bytes, bytes] | None]:
        """The next frame, whether the last has pieces left, packets, and a marker if one follows.

        That comes with its time, source and destination.
        """

    def expire(self, now: int, everything: bool, /) -> int: ...
    def digest(
        self, data: Buffer, keys_and_outs: tuple[Buffer, ...], portable: bool, /
    ) -> None: ...
    def set_mss(self, sorted_flows: bytes, sizes: bytes, /) -> None: ...
    def favour(self, offset: int, tags: bytes, /) -> None: ...
    def counts(self) -> tuple[int, int, int, int]: ...
