"""Words for what an examination found besides loss: ICMP errors, resets, rewrites, artefacts."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from pqm.compare.align.matching import SECOND
from pqm.compare.arrays import Mask, Rows, key_of
from pqm.compare.examine.crossing import Excuse
from pqm.compare.examine.ladder import flow_name
from pqm.compare.examine.rows import Examples, address_ends
from pqm.compare.examine.tally import LinkTally
from pqm.compare.examine.window import SYN, address_keys
from pqm.compare.explain.clock import Clock
from pqm.compare.explain.patterns import attempts_text
from pqm.compare.read.scan import address_of
from pqm.findings.finding import Finding
from pqm.flows.key import PORTED
from pqm.formatting import count, endpoint, protocol

_MOST_SHOWN = 3
_ERROR_TIME = SECOND  # a router answers at once, but limits its errors to about one a second
_TOO_BIG = {(4, 3, 4): "fragmentation needed", (6, 2, 0): "packet too big"}
_UNREACHABLE = {4: ("network", "host", "protocol", "port"), 6: ("network", "", "", "host", "port")}
_PROHIBITED = {(4, 9), (4, 10), (4, 13), (6, 1), (6, 5), (6, 6)}


def icmp_remarks(errors: Rows, lost: Rows, clock: Clock) -> tuple[list[Finding], Mask]:
    """The errors that tell of lost packets, and the lost packets that were refused as too big."""
    refused, said = np.zeros(len(lost), bool), dict[str, list[int]]()
    if not (len(errors) and len(lost)):
        return [], refused
    senders = address_keys(lost, "src")
    hosts = key_of(senders, address_ends(lost, "dst"))
    told = address_keys(errors, "dst")
    for error, sender, quoted in zip(errors, told, key_of(told, errors["quoted"]), strict=True):
        meant = hosts == quoted if error["quoted"] else senders == sender
        meant &= np.abs(lost["time"] - error["clock"]) <= _ERROR_TIME
        if meant.any():
            text, mtu = _error_text(error)
            refused |= meant & (lost["length"] > mtu) & (mtu > 0)
            said.setdefault(f"{address_of(error, 'src')} answered: {text}", []).append(
                error["clock"]
            )
    remarks = [
        Finding(
            "icmp",
            f"{text} ({count(len(times), 'ICMP error')}, from {clock.at(int(times[0]))})",
            clock.unix(int(times[0])),
            clock.unix(int(times[-1])),
            len(times),
        )
        for text, times in sorted(said.items(), key=lambda item: -len(item[1]))[:_MOST_SHOWN]
    ]
    return remarks, refused


def _error_text(error: np.void) -> tuple[str, int]:
    """With the MTU that it names, or 0."""
    version, kind, code = (
        int(error["version"]),
        int(error["seq"]) >> 24,
        int(error["seq"]) >> 16 & 255,
    )
    if words := _TOO_BIG.get((version, kind, code)):
        mtu = int(error["ack"]) & (0xFFFF if version == 4 else 0xFFFFFFFF)
        return f"{words}, MTU {mtu}", mtu
    if kind == (11 if version == 4 else 3):
        return "reassembly timed out" if code else "TTL exceeded, as in a routing loop", 0
    if kind != (3 if version == 4 else 1):
        return "parameter problem", 0
    if (version, code) in _PROHIBITED:
        return "administratively prohibited", 0
    return f"{dict(enumerate(_UNREACHABLE[version])).get(code) or 'destination'} unreachable", 0


def forged_resets(tally: LinkTally, ends: tuple[str, str], clock: Clock) -> list[Finding]:
    if not len(rows := tally.resets.rows):
        return []
    start, end = int(rows["clock"][0]), int(rows["clock"][-1])
    text = (
        f"{ends[1]} got {count(tally.resets.count, 'TCP reset')} (RST) that {ends[0]} never saw, "
        f"forged on the way; the first was {flow_name(rows)} at {clock.at(start)}"
    )
    return [Finding("forged-reset", text, clock.unix(start), clock.unix(end), tally.resets.count)]


def tally_remarks(tally: LinkTally, ends: tuple[str, str]) -> Iterator[Finding]:
    for name, words in {
        "cleared": "the DF (don't fragment) bit was cleared in",
        "set": "the DF (don't fragment) bit was set in",
        "shifted": "a firewall shifted the TCP sequence numbers of",
    }.items():
        if packets := tally.rewrites[name]:
            text = f"{words} {count(packets, 'packet')}, which count as delivered"
            yield Finding("rewrite", text, packets=packets)
    if packets := tally.duplicates:
        text = f"{count(packets, 'packet')} arrived more often than sent (duplicates)"
        yield Finding("duplicates", text, packets=packets)
    if packets := tally.acknowledged:
        text = (
            f"{packets:,} of the missing packets were acknowledged and never resent. They count as "
            f"lost because {ends[1]}'s capture is otherwise whole; check that it dropped none"
        )
        yield Finding("acknowledged", text, packets=packets)


def artefact_remark(excuse: Excuse, examples: Examples, other: str, clock: Clock) -> Finding:
    """`other` is the point whose capture lacks the packets."""
    rows, packets = examples.rows, count(examples.count, "packet")
    start, end = int(rows["clock"].min()), int(rows["clock"].max())
    if excuse is Excuse.PAUSED:
        text = (
            f"{other}'s capture has a gap from {clock.at(start)}, in which it missed {packets} "
            "while traffic went on arriving"
        )
    elif excuse is Excuse.MISSED:
        text = f"{other}'s capture missed {packets} that the traffic shows were delivered"
    elif excuse is Excuse.NEVER:
        text = f"{packets} never had to cross: loopback, broadcast, or a NAT router's own"
    elif excuse is Excuse.NOT_JOINED:
        text = f"{packets} of multicast passed while {other}'s side had not joined the group"
    else:
        text = (
            f"{other} saw nothing of {packets} in connections that worked all the same"
            f"{_services(rows)}: a capture filter, or another route"
        )
    return Finding("capture", text, clock.unix(start), clock.unix(end), examples.count)


def unanswered_text(examples: Examples, point: str, other: str) -> str:
    rows = examples.rows
    attempts = attempts_text(rows["proto"], rows["flags"] & SYN != 0)
    goal = endpoint(address_of(rows[0], "dst"), int(rows["dport"][0]))
    return f"at {point}, {attempts} (the first to {goal}), and {other} saw none of them"


def _services(rows: Rows) -> str:
    """A connection's lower port is usually its service."""
    rows = rows[np.isin(rows["proto"], list(PORTED))]
    ports = np.minimum(rows["sport"], rows["dport"])
    services = Counter(zip(rows["proto"].tolist(), ports.tolist(), strict=True))
    names = [f"{protocol(proto)} port {port}" for (proto, port), _ in services.most_common()]
    more = ", ..." if names[_MOST_SHOWN:] else ""
    return f" ({', '.join(names[:_MOST_SHOWN])}{more})" if names else ""
