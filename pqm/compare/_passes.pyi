import numpy as np
from numpy.typing import NDArray

from pqm.packets.frames import Buffer

def open_scan(low: int, iface_pairs: int, samples: int, streams: int, edge: int, /) -> object:
    """For the conversations ranked from `low` on, with that much room in each table."""

def scan_records(
    scan: object, records: NDArray[np.void], tokens: NDArray[np.uint64], /
) -> None: ...
def scan_results(
    scan: object, /
) -> tuple[tuple[bytes, bytes, bytes, bytes, bytes], tuple[int, int, int, int, int, int, int]]:
    """(interface pairs, samples, streams, head, tail), and
    (highest rank, highest token, packets, first time, last time, largest step back, snap).
    """

def open_classifier(
    rules: NDArray[np.void],
    edge_packets: NDArray[np.void],
    forward: tuple[int, int],
    reverse: tuple[int, int],
    /,
) -> object: ...
def classify(
    classifier: object,
    records: NDArray[np.void],
    start: int,
    tokens: NDArray[np.uint64] | None,
    masks: NDArray[np.uint8],
    /,
) -> int:
    """Mark the forward and the reverse packets, and label each in a third row. Gives the first
    record that lacked a token.
    """

def rule_counts(classifier: object, /) -> bytes:
    """The rules, with their counts."""

def checksums(records: NDArray[np.void], index: NDArray[np.void], data: Buffer, /) -> bytes:
    """Whether each packet's transport checksum is right, wrong or unknown, from its frame."""

def blank_rewrites(
    records: NDArray[np.void], index: NDArray[np.void], data: Buffer, sack: bool, /
) -> None:
    """Take the DF bit and TCP's sequence numbers out of the records, and perhaps SACK blocks."""
