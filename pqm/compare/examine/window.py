"""One window's rows as columns, with their flows numbered alike at both ends."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pqm.compare.align.plan import Label
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, find, highest, key_of, numbered, total
from pqm.compare.examine.rows import ICMP, ICMP6, TCP, icmp_types
from pqm.packets.records import Form

FIN, SYN, RST, PSH, ACK = 1, 2, 4, 8, 16


def address_keys(rows: Rows, end: str) -> Keys:
    return key_of(*np.ascontiguousarray(rows[end]).view("<u8").reshape(-1, 2).T)


def host_keys(rows: Rows) -> Keys:
    return key_of(address_keys(rows, "src"), address_keys(rows, "dst"))


class Window:
    """Side 0's rows come first, each side's in the order of its file."""

    def __init__(self, rows: Rows, first_side: int, core: Mask) -> None:
        self.rows, self.core, self.size = rows, core, len(rows)
        self.side = np.arange(len(rows)) >= first_side
        self.time, self.label = rows["time"].copy(), rows["label"].copy()
        self.reverse = self.has(Label.REVERSE)
        self.outgoing = self.side == self.reverse
        self.judged = self.has(Label.JUDGED)
        self.inside = self.has(Label.INSIDE)
        self.admitted = np.zeros(len(rows), bool)  # judged, though the plan left it out as local
        self.tcp = (rows["proto"] == TCP) & (rows["form"] == Form.PARSED)
        self.flags = rows["flags"] * self.tcp
        # Side 1's are changed to side 0's where a firewall shifts them.
        self.seq, self.ack = (rows[name].astype(np.uint32) for name in ("seq", "ack"))
        self._kind, kinds = numbered(rows["flow"])  # a flow as one end's addresses have it
        example = np.zeros(kinds, np.int64)
        example[self._kind] = np.arange(len(rows))
        self._keys, self._opposite_keys, self._sources = _flow_keys(rows.take(example))
        # Its flow's key and its replies', by the addresses on its own side of any NAT.
        self.own_keys = self._keys[self._kind], self._opposite_keys[self._kind]
        self._number_flows()

    def has(self, label: Label) -> Mask:
        return np.asarray(self.label & np.uint8(label) != 0)

    def flagged(self, flags: int) -> Mask:
        """TCP segments with any of those flags."""
        return np.asarray(self.flags & flags != 0)

    @cached_property
    def echoes(self) -> tuple[Mask, Mask]:
        """Ping's requests, and its replies."""
        types = icmp_types(self.rows)  # neither version uses the other's numbers for anything
        return (types == 8) | (types == 128), (types == 0) | (types == 129)

    @property
    def source(self) -> Keys:
        return self._sources[self._kind]

    @property
    def flow_key(self) -> Keys:
        """The same in every window."""
        return self._keys[self._kind]

    def count(self, values: NDArray[Any]) -> Numbers:
        """By sighting, the sum of a value of each row."""
        return total(self.sighting, values, self.sightings)

    def last(self, chosen: Mask) -> Numbers:
        """By sighting, the last of the chosen rows, or -1."""
        rows = np.flatnonzero(chosen)
        return highest(self.sighting[rows], rows + 1, self.sightings) - 1

    def examples(self, chosen: Mask) -> Numbers:
        """One of the chosen rows for each sighting that has any."""
        return (last := self.last(chosen))[last >= 0]

    def of_flows(self, rows: Numbers) -> Mask:
        """All the rows of those rows' sightings."""
        return np.asarray(np.bincount(self.sighting[rows], None, self.sightings)[self.sighting] > 0)

    def translate(self, here: Numbers, there: Numbers) -> None:
        """Rows that are one packet on side 0 and on side 1 show which flows NAT makes of which."""
        ours, theirs = self._kind[here], self._kind[there]
        ours, theirs = ours[ours != theirs], theirs[ours != theirs]
        old = np.concatenate([self._keys[theirs], self._opposite_keys[theirs]])
        new = np.concatenate([self._keys[ours], self._opposite_keys[ours]])
        for keys in (self._keys, self._opposite_keys):
            found = find(old, keys)
            keys[found >= 0] = new[found[found >= 0]]
        self._number_flows()

    def _number_flows(self) -> None:
        """A *sighting* is a flow as one side saw it: `flow * 2 + side`, so `^ 1` changes sides."""
        numbers, self.flows = numbered(np.concatenate([self._keys, self._opposite_keys]))
        self.flow, self.opposite = (each[self._kind] for each in numbers.reshape(2, -1))
        self.connection = np.minimum(self.flow, self.opposite)
        self.sightings = 2 * self.flows
        self.sighting = 2 * self.flow + self.side
        self.replies = 2 * self.opposite + self.side  # the sighting of its replies, on its side


def _flow_keys(flows: Rows) -> tuple[Keys, Keys, Keys]:
    """Of each flow, of its opposite, and of its source. Ping has one id both ways."""
    src, dst = address_keys(flows, "src"), address_keys(flows, "dst")
    sport, proto = flows["sport"], flows["proto"]
    dport = np.where((proto == ICMP) | (proto == ICMP6), sport, flows["dport"])
    return key_of(src, sport, dst, dport, proto), key_of(dst, dport, src, sport, proto), src
