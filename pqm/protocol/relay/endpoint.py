"""One hop's two ends of the relay on one path: datagrams and the time in, datagrams out.

The problem: an onion of up to megabytes must cross the very link that is losing packets, within a
time-out, between neighbours that do not trust each other. TCP would back off for longer than the
time-out, and anyone on the link could reset it.

The method: a message is cut into chunks, each with a MAC under the link's key (datagrams.py). The
receiver's acks name the chunks that it lacks, and the sender repeats those (transfer.py).

What always holds: a message is delivered whole and at most once while it is remembered; nothing is
kept for a datagram that fails its MAC; and each neighbour has a quota of transfers and bytes, so
neither can use up the other's.
"""

import math
from collections.abc import Callable

import msgspec

from pqm.errors import Refused
from pqm.protocol.keys import Keyring
from pqm.protocol.onion import onion_limit
from pqm.protocol.relay import datagrams
from pqm.protocol.relay.datagrams import CHUNK_BYTES, Ack, Chunk, MessageType, Transfer
from pqm.protocol.relay.transfer import Receiver, Sender
from pqm.protocol.spec import PathSpec

RETRIES_PER_TIMEOUT = 30


class Outgoing(msgspec.Struct, frozen=True):
    hop: int  # the neighbour that it is for
    datagram: bytes


class Delivery(msgspec.Struct, frozen=True):
    """A whole message. That of an ECHO is the datagram to return to its sender."""

    transfer: Transfer
    message: bytes


def lifetime(spec: PathSpec) -> float:
    """Seconds after which no hop can still be waiting for a message."""
    return spec.onion_timeout(0) + spec.hop_timeout + spec.interval


def in_flight_limit(spec: PathSpec) -> int:
    """Intervals that one hop keeps messages for: twice what an honest path needs."""
    return 2 * math.ceil(lifetime(spec) / spec.interval) + 4


class Relay:
    """`discard(reason)` hears of each transfer that is given up. `keyring` may be replaced."""

    def __init__(
        self,
        spec: PathSpec,
        hop: int,
        keyring: Keyring,
        discard: Callable[[str], None],
    ) -> None:
        self.keyring = keyring
        self._spec = spec
        self._hop = hop
        self._discard = discard
        self._limits = {(MessageType.MARKER, hop): CHUNK_BYTES} if hop else {}
        if hop + 1 < len(spec.points):
            self._limits[MessageType.ONION, hop + 1] = onion_limit(spec, hop + 1)
        self._senders: dict[Transfer, tuple[Sender, float]] = {}
        self._receivers: dict[Transfer, tuple[Receiver, float]] = {}

    def send(
        self,
        message_type: MessageType,
        generation: int,
        run: int,
        interval: int,
        message: bytes,
        now: float,
    ) -> None:
        """Start an onion on its way to the hop before, or a marker to the hop after."""
        link = self._hop if message_type is MessageType.ONION else self._hop + 1
        if len(self._senders) >= 2 * in_flight_limit(self._spec):
            del self._senders[next(iter(self._senders))]
            self._discard("send-queue-full")
        sender = Sender(message, now, self._spec.hop_timeout / RETRIES_PER_TIMEOUT)
        give_up = now + self._spec.onion_timeout(0) + self._spec.hop_timeout
        self._senders[Transfer(message_type, link, generation, run, interval)] = (sender, give_up)

    def receive(self, datagram: bytes, now: float) -> Delivery | None:
        """Raises Refused. Call `poll` after the last datagram at hand: acks are sent from there."""
        transfer, body = datagrams.decode(self._spec.id, self.keyring, datagram)
        if isinstance(body, Chunk) and transfer.message_type is MessageType.ECHO:
            return Delivery(transfer, self._address(transfer, Ack(body.serial, 1, 0)).datagram)
        if isinstance(body, Chunk):
            message = self._receiver(transfer, body.size, now).add(body)
            return None if message is None else Delivery(transfer, message)
        if transfer in self._senders:  # else it is a spare copy of the last ack
            sender, _ = self._senders[transfer]
            sender.acknowledge(body)
            if sender.done:
                del self._senders[transfer]
        return None

    def poll(self, now: float) -> list[Outgoing]:
        due: list[tuple[Transfer, Chunk | Ack]] = []
        for transfer, (receiver, forget) in list(self._receivers.items()):
            if receiver.owes_ack:
                due += ((transfer, ack) for ack in receiver.acks())
            elif now >= forget:
                del self._receivers[transfer]
        for transfer, (sender, give_up) in list(self._senders.items()):
            if now >= give_up or transfer.generation not in self.keyring:
                del self._senders[transfer]
                self._discard("unacknowledged")
            else:
                due += ((transfer, chunk) for chunk in sender.poll(now))
        return [self._address(*each) for each in due if each[0].generation in self.keyring]

    @property
    def deadline(self) -> float:
        """When `poll` next has something to send, if no datagram comes first."""
        return min((sender.deadline for sender, _ in self._senders.values()), default=math.inf)

    def _receiver(self, transfer: Transfer, size: int, now: float) -> Receiver:
        if transfer in self._receivers:
            return self._receivers[transfer][0]
        limit = self._limits.get((transfer.message_type, transfer.link))
        if limit is None:
            raise Refused("wrong-link")
        if size > limit:
            raise Refused("oversize")
        self._make_room(transfer)
        receiver = Receiver(size)
        self._receivers[transfer] = (receiver, now + lifetime(self._spec))
        return receiver

    def _make_room(self, transfer: Transfer) -> None:
        """Each neighbour has its own quota, and a replay of old chunks displaces nothing newer."""
        held = [other for other in self._receivers if other.message_type is transfer.message_type]
        if len(held) < in_flight_limit(self._spec):
            return
        oldest = min(held, key=lambda other: other.interval)
        if transfer.interval <= oldest.interval:
            raise Refused("stale")
        del self._receivers[oldest]
        self._discard("receive-queue-full")

    def _address(self, transfer: Transfer, body: Chunk | Ack) -> Outgoing:
        key = self.keyring[transfer.generation].relay_keys[transfer.link]
        neighbour = self._hop - 1 if transfer.link == self._hop else self._hop + 1
        return Outgoing(neighbour, datagrams.encode(self._spec.id, key, transfer, body))
