import numpy as np
from numpy.typing import NDArray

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
    masks: NDArray[np.bool],
    /,
) -> int:
    """Mark the forward and the reverse packets. Gives the first record that lacked a token."""

def rule_counts(classifier: object, /) -> bytes:
    """The rules, with their counts."""
