"""Whether a flow was meant to pass both points: one decision for each, by the first that holds.

    seen at both points, or a group that the far side asked for   should cross
    on loopback, a broadcast, or to or from a NAT router itself   never meant to cross
    it works, though the far point lacks it                       went another way
    its hosts, subnet or next hop are those of flows that cross   should cross
    none of these                                                 unknown

Only a flow that should cross can lose packets. An unknown one that goes on trying without an answer
is a doubt, which makes the link inconclusive. So is any such flow once the far capture is known to
lack flows that work. The host pairs' treatments (align/selection.py) give the evidence on hosts and
subnets, and stand in for this decision on a link that is not examined. Traffic whose direction is
only a guess is no such evidence.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from pqm.compare.align.matching import SECOND, SIDES
from pqm.compare.align.plan import Label
from pqm.compare.align.selection import subnet_keys
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, highest, key_of, lowest, numbered
from pqm.compare.examine.answers import Answers
from pqm.compare.examine.groups import Groups
from pqm.compare.examine.pairing import Pairing
from pqm.compare.examine.rows import UDP, Examples, address_ends
from pqm.compare.examine.triage import TRYING_TIME
from pqm.compare.examine.window import RST, Window, address_keys, host_keys
from pqm.compare.read.scan import FileScan, on_loopback
from pqm.findings.finding import FEWEST_PACKETS
from pqm.packets.records import Note

_MOST_HELD = 20_000  # packets of unknown flows, of each kind
_MOST_KNOWN = 1 << 20  # keys of each kind of evidence
# A next hop leads across the link once flows to so many subnets took it there. With fewer, the far
# point may be one site among the many that the same gateway serves.
_GATEWAY_SUBNETS = 3
# UDP services that answer every request: DNS, Kerberos, NTP, SNMP, QUIC, IKE, RADIUS and STUN.
_ANSWERING_PORTS = (53, 88, 123, 161, 443, 500, 1812, 3478)


class Excuse(IntEnum):
    """Why a lone packet is no fault of the link."""

    NONE = 0
    PAUSED = 1  # the other capture holds nothing at all from that time
    ELSEWHERE = 2  # its connection went on without the other capture: a filter, or another route
    MISSED = 3  # the other capture dropped it
    NOT_JOINED = 4  # multicast that nobody downstream was asking for
    NEVER = 5  # it was never meant to cross


class _Known:
    """Keys that the windows so far have shown."""

    def __init__(self) -> None:
        self.keys: Keys = np.empty(0, np.uint64)

    def add(self, keys: Keys) -> None:
        self.keys = np.union1d(self.keys[:_MOST_KNOWN], keys)

    def has(self, keys: Keys) -> Mask:
        return np.isin(keys, self.keys)


class Crossing:
    """For one link. Give it each window in turn, then settle each side. Lists are by side."""

    def __init__(self, groups: Groups | None) -> None:
        """Without `groups`, the user has said that multicast should cross."""
        self._groups = groups
        self._flows, self._sources, self._services = _Known(), _Known(), _Known()  # that crossed
        self._translated, self._bypasses = _Known(), _Known()  # addresses; next hops
        self._routes = np.empty((0, 2), np.uint64)  # a next hop, and a subnet that it led to
        self._partial = [False, False]  # the other capture lacks whole flows that work
        self._held = [[Examples(most=_MOST_HELD) for _ in range(2)] for _ in SIDES]
        self.doubts = [Examples() for _ in SIDES]
        self.strangers = [0, 0]  # packets of suspect host pairs that no link should carry

    def absent(self, window: Window, pairing: Pairing) -> Mask:
        """The rows of flows that the other point has not seen. Learns from the rest."""
        rows = window.examples(pairing.certain)
        own, theirs = window.rows.take(rows), window.rows.take(pairing.partner[rows])
        for end in ("src", "dst"):
            moved = (own[end] != theirs[end]) & (own["version"] == theirs["version"])
            self._translated.add(key_of(address_keys(own, end), window.side[rows])[moved])
        seen = window.examples((pairing.partner >= 0) | pairing.repeat)
        self._flows.add(window.own_keys[0][seen])
        sent = window.rows.take(seen[window.outgoing[seen]])
        self._sources.add(address_keys(sent, "src"))
        self._services.add(_services(sent))
        routes = np.stack([_next_hops(sent), subnet_keys(sent, "dst")], 1)[sent["next_hop"] > 0]
        self._routes = np.unique(np.concatenate([self._routes[:_MOST_HELD], routes]), axis=0)
        flows = window.examples(window.judged)
        return window.of_flows(flows[~self._flows.has(window.own_keys[0][flows])]) & window.judged

    def decide(
        self, window: Window, pairing: Pairing, answers: Answers, absent: Mask, usual: Mask
    ) -> Numbers:
        """An `Excuse` for each row. `usual` rows arrived with the TTL of their sender's others."""
        never, refused = self._never(window, absent)
        works = _works(window, answers, absent & ~never, usual)
        for side in SIDES:
            lone = works & pairing.lone & (window.side == side)
            self._partial[side] |= np.sum(lone) >= FEWEST_PACKETS
        hidden = absent & ~never & ~works & np.array(self._partial)[window.side * 1]
        excuses = np.where(never, Excuse.NEVER, (works | hidden) * Excuse.ELSEWHERE)
        if self._groups:
            excuses[self._groups.not_joined(window, pairing)] = Excuse.NOT_JOINED
        unknown = window.has(Label.UNANSWERED)
        local = window.rows["notes"] & np.uint8(Note.LOCAL) != 0
        others = works | ((window.label > 0) & ~(window.judged | unknown | local))
        self._bypasses.add(_next_hops(window.rows.take(window.examples(others))))
        if (unknown | hidden | refused).any():
            silent = window.count(window.label > 0)[window.replies] == 0
            asks = (window.rows["proto"] == UDP) & np.isin(window.rows["dport"], _ANSWERING_PORTS)
            doubted = ((hidden & silent) | refused) & window.outgoing & answers.attempt
            attempt = answers.attempt | (asks & silent)
            for side in SIDES:
                own = window.core & (window.side == side)
                kinds = ((unknown & attempt) | doubted, unknown & ~attempt)
                for held, chosen in zip(self._held[side], kinds, strict=True):
                    held.add(window.rows, np.flatnonzero(own & chosen))
        return excuses

    def settle(self, side: int, overlap: NDArray[np.float64], beyond: Sequence[FileScan]) -> Rows:
        """The lost packets of flows that only all the windows could decide. Adds the doubts."""
        attempts, others = (self._unplaced(side, held.rows, beyond) for held in self._held[side])
        unknown = attempts["label"] & np.uint8(Label.UNANSWERED) != 0
        across = attempts["label"] & np.uint8(Label.BOUND_ACROSS) != 0
        across = unknown & (across | self._via_gateway(attempts)) & (not self._partial[side])
        lost = across & _go_on(attempts, host_keys(attempts))
        retried = _go_on(attempts, key_of(host_keys(attempts), _services(attempts)))
        self.doubts[side].add(attempts[retried & ~lost])
        self.doubts[side].add(others[self._via_gateway(others) & _go_on(others, host_keys(others))])
        # A dead flow's try at the very edge of the overlap fared no better than the others.
        near = (attempts["time"] >= overlap[0] - SECOND) & (attempts["time"] <= overlap[1] + SECOND)
        return np.asarray(attempts[lost & near])

    def _unplaced(self, side: int, rows: Rows, beyond: Sequence[FileScan]) -> Rows:
        """Less what a point further on saw, and what no link should carry."""
        for scan in beyond:
            rows = rows[~np.isin(host_keys(rows), host_keys(scan.iface_pairs))]
        stranger = self._translated.has(key_of(address_keys(rows, "dst"), np.full(len(rows), side)))
        stranger &= ~self._sources.has(address_keys(rows, "src"))
        stranger = (stranger & ~self._services.has(_services(rows))) | _broadcast(rows)
        suspect = np.uint8(Label.SUSPECT | Label.INSIDE)
        self.strangers[side] += int(np.sum(rows["label"][stranger] & suspect == suspect))
        return np.asarray(rows[~stranger])

    def _never(self, window: Window, absent: Mask) -> tuple[Mask, Mask]:
        """Also those of them that may have been for a service behind the NAT router."""
        flows = window.examples(absent)
        flows = flows[~self._flows.has(window.own_keys[1][flows])]  # a reply is meant to cross
        rows, outgoing = window.rows.take(flows), window.outgoing[flows]
        far_end = np.where(outgoing, address_keys(rows, "dst"), address_keys(rows, "src"))
        router = self._translated.has(key_of(far_end, window.side[flows]))
        router &= ~self._services.has(_services(rows)) | ~outgoing
        never = router | on_loopback(rows) | _broadcast(rows)
        return window.of_flows(flows[never]), window.of_flows(flows[router])

    def _via_gateway(self, rows: Rows) -> Mask:
        hops, subnets = np.unique(self._routes[:, 0], return_counts=True)
        own = _next_hops(rows)
        return np.isin(own, hops[subnets >= _GATEWAY_SUBNETS]) & ~self._bypasses.has(own)


def _broadcast(rows: Rows) -> Mask:
    """UDP to the last address of the sender's own /24, whatever the link header says."""
    last = (rows["version"] == 4) & (address_ends(rows, "dst") & 255 == 255)
    own = subnet_keys(rows, "src") == subnet_keys(rows, "dst")
    return np.asarray(last & own & (rows["proto"] == UDP))


def _services(rows: Rows) -> Keys:
    return key_of(address_keys(rows, "dst"), rows["dport"], rows["proto"])


def _next_hops(rows: Rows) -> Keys:
    return key_of(rows["next_hop"], rows["label"] & np.uint8(Label.REVERSE))


def _go_on(rows: Rows, keys: Keys) -> Mask:
    """The rows of those keys that went on trying while both captures ran."""
    inside = rows["label"] & np.uint8(Label.INSIDE) != 0
    return np.isin(keys, keys[inside][trying(keys[inside], rows["time"][inside])])


def trying(keys: Keys | Numbers, times: Numbers) -> Mask:
    """Whether each attempt is one of several with its key, over more than a round trip."""
    groups, count = numbered(keys)
    spans = highest(groups, times, count) - lowest(groups, times, count)
    return np.asarray(((np.bincount(groups) >= FEWEST_PACKETS) & (spans >= TRYING_TIME))[groups])


def _works(window: Window, answers: Answers, absent: Mask, usual: Mask) -> Mask:
    """Of the absent flows, those that were answered or that make progress."""
    if not absent.any():
        return absent
    own, replies, counted = window.sighting, window.replies, window.label > 0
    packets = window.count(counted)
    # A firewall that refuses a connection sends the reset itself, with a TTL of its own.
    genuine = window.count(counted & (usual | ~window.flagged(RST)))
    unseen = packets[replies ^ 1] == 0
    both = unseen & (genuine[own] > 0) & (genuine[replies] > 0)
    latest = highest(own, np.arange(window.size), window.sightings)
    first = lowest(own, np.arange(window.size), window.sightings)
    works = np.where(
        window.tcp,
        answers.steady[own] & answers.steady[replies] & (latest[replies] > first[own]),
        window.count(answers.answered)[own] > 0,
    )
    one_way = (packets[replies] > 0) & ~unseen & np.where(window.outgoing, works, genuine[own] > 0)
    direct = (packets[replies] == 0) & unseen & window.outgoing & answers.advances[own]
    return np.asarray(absent & (both | one_way | direct))
