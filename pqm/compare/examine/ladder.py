"""The packets of a connection around its first loss, as both ends saw them."""

import numpy as np

from pqm.compare.align.matching import SECOND
from pqm.compare.arrays import Mask, Rows
from pqm.compare.examine.pairing import Pairing
from pqm.compare.examine.rows import TCP, icmp_types
from pqm.compare.examine.window import ACK, FIN, PSH, RST, SYN, Window
from pqm.compare.result import Ladder, LadderStep
from pqm.flows.key import address_text, keys_of
from pqm.formatting import count, endpoint, protocol

_BEFORE, _AFTER = 6, 12  # packets shown; what follows a loss tells more than what led to it
_FLAGS = {SYN: "SYN", FIN: "FIN", RST: "RST", PSH: "PSH", ACK: "ACK"}
_ECHOES = {8: "echo request", 128: "echo request", 0: "echo reply", 129: "echo reply"}


def flow_name(rows: Rows) -> str:
    """Of the first of the rows."""
    key = keys_of(rows[:1])[0]
    sport = key.sport if key.dport else 0  # ping's id stands there
    src, dst = endpoint(address_text(key.src), sport), endpoint(address_text(key.dst), key.dport)
    return f"{protocol(key.proto)} {src} → {dst}"


def draw_ladder(window: Window, pairing: Pairing, differs: Mask, first: int) -> Ladder:
    """`differs` has the rows that count against the link, of which `first` is one."""
    paired = pairing.matched | pairing.modified
    shown = (window.connection == window.connection[first]) & (window.label > 0)
    rows = np.flatnonzero(shown & (~paired | ~window.side) | (np.arange(window.size) == first))
    if paired[first] and window.side[first]:
        rows = rows[rows != pairing.partner[first]]
    when = np.where(window.side, pairing.there, window.time)
    rows = rows[np.argsort(when[rows], kind="stable")]
    at = int(np.flatnonzero(rows == first)[0])
    steps = []
    for row in rows[max(at - _BEFORE, 0) : at + _AFTER].tolist():
        frames: list[int | None] = [None, None]
        for each in [row, pairing.partner[row]] if paired[row] else [row]:
            frames[int(window.side[each] != window.reverse[first])] = int(
                window.rows["number"][each]
            )
        if not differs[row]:
            fate = "delivered" if paired[row] else "not judged"
        else:
            fate = "modified" if paired[row] else "lost" if window.outgoing[row] else "unexpected"
        back = bool(window.flow[row] != window.flow[first])
        label = _label(window.rows[row : row + 1])
        steps.append(
            LadderStep(float(when[row] / SECOND), back, label, (frames[0], frames[1]), fate)
        )
    return Ladder(flow_name(window.rows[first : first + 1]), tuple(steps))


def _label(rows: Rows) -> str:
    row, size = rows[0], count(int(rows["payload"][0]), "byte")
    if row["proto"] == TCP:
        flags = " ".join(name for bit, name in _FLAGS.items() if row["flags"] & bit)
        ack = f", ack {row['ack']}" if row["flags"] & ACK else ""
        return f"{flags}, seq {row['seq']}{ack}, {size}"
    if echo := _ECHOES.get(int(icmp_types(rows)[0])):
        return f"{echo} {row['ack'] & 0xFFFF}"
    return f"{protocol(int(row['proto']))}, {size}"
