"""What a client's bytes pass before amqtt reads them.

By itself amqtt 0.12 drops the session that a client names before it checks the login, sends wills
whatever the topic rules say, never enforces the keep-alive, and bounds no packet and no queue.
"""

import asyncio
import re
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from amqtt.adapters import BufferReader, ReaderAdapter, StreamWriterAdapter
from amqtt.errors import AMQTTError, CodecError, MQTTError, NoDataError
from amqtt.mqtt.connack import NOT_AUTHORIZED, UNACCEPTABLE_PROTOCOL_VERSION, ConnackPacket
from amqtt.mqtt.connect import ConnectPacket, ConnectPayload, ConnectVariableHeader
from amqtt.mqtt.packet import CONNECT, DISCONNECT, PINGREQ, PUBACK, PUBLISH, SUBSCRIBE, UNSUBSCRIBE

from pqm.errors import Refused

CONTROL_BYTES = 1024  # for any packet but PUBLISH
UNREAD_BYTES = 32 << 20  # that a client may leave unread
IDLE_SECONDS = 600.0  # for a client that asks for no keep-alive, or a longer one

_RETAIN, _QOS_2 = 0x01, 0x04
_LEVEL_3_1_1 = 4
_TOPIC = re.compile(rb"[^$+#\0][^+#\0]*")
# The longest body of each packet that a client may send. amqtt would take a surplus for packets.
_BODY_BYTES = {
    PUBACK: 2,
    PINGREQ: 0,
    DISCONNECT: 0,
    SUBSCRIBE: CONTROL_BYTES,
    UNSUBSCRIBE: CONTROL_BYTES,
}


@dataclass(frozen=True, slots=True)
class Hello:
    user: str
    idle_seconds: float
    packet: bytes  # a CONNECT for amqtt: a session of its own, clean, and without a will


@dataclass(slots=True)
class Allowance:
    """What one login may send, over all its connections. Past its rate it has to wait."""

    packet_bytes: int
    per_second: float
    _free_at: float = 0.0

    async def spend(self) -> None:
        now = time.monotonic()
        self._free_at = max(self._free_at, now - 1) + 1 / self.per_second
        if self._free_at > now:
            await asyncio.sleep(self._free_at - now)


async def greet(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, admits: Callable[[str, str], bool]
) -> Hello:
    packet = b"".join(await _read_packet(reader, {CONNECT: CONTROL_BYTES}))
    try:
        connect = await ConnectPacket.from_stream(BufferReader(packet))
    except (AMQTTError, CodecError, MQTTError, NoDataError, ValueError):
        raise Refused(
            "broker-protocol", "it is not MQTT 3.1.1. Is TLS on at one end only?"
        ) from None
    if (connect.proto_name, connect.proto_level) != ("MQTT", _LEVEL_3_1_1):
        writer.write(ConnackPacket.build(0, UNACCEPTABLE_PROTOCOL_VERSION).to_bytes())
        raise Refused("broker-protocol", "it speaks another version than MQTT 3.1.1")
    if not admits(connect.username or "", connect.password or ""):
        writer.write(ConnackPacket.build(0, NOT_AUTHORIZED).to_bytes())
        raise Refused("broker-login", "its user name or password is wrong")
    header = ConnectVariableHeader()
    header.clean_session_flag = header.username_flag = True
    payload = ConnectPayload(client_id=secrets.token_hex(10), username=connect.username)
    plain = ConnectPacket(variable_header=header, payload=payload).to_bytes()
    idle = min(1.5 * connect.keep_alive or IDLE_SECONDS, IDLE_SECONDS)
    return Hello(connect.username, idle, bytes(plain))


class CheckedReader(ReaderAdapter):  # type: ignore[misc]
    """Gives amqtt whole packets that are within the limits, and else the end of the stream."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        hello: Hello,
        allowance: Callable[[], Allowance],
        refuse: Callable[[Refused], None],
    ) -> None:
        self._reader, self._allowance, self._refuse = reader, allowance, refuse
        self._idle_seconds = hello.idle_seconds
        self._packet = memoryview(hello.packet)
        self._ended = False

    async def read(self, n: int = -1) -> bytes:
        if n == 1 and not self._packet and not self._ended:  # how amqtt starts on a packet
            self._packet = memoryview(await self._next_packet())
        if not 0 <= n <= len(self._packet):  # the end, or a length that points past its packet
            self.feed_eof()
            raise asyncio.IncompleteReadError(b"", n)
        data, self._packet = self._packet[:n], self._packet[n:]
        return bytes(data)

    def feed_eof(self) -> None:
        self._packet, self._ended = memoryview(b""), True

    async def _next_packet(self) -> bytes:
        try:
            await self._allowance().spend()
            async with asyncio.timeout(self._idle_seconds):
                limits = {**_BODY_BYTES, PUBLISH: self._allowance().packet_bytes}
                head, body = await _read_packet(self._reader, limits)
            return (_checked_publish(head, body) if head[0] >> 4 == PUBLISH else head) + body
        except Refused as refusal:
            self._refuse(refusal)
        except (OSError, EOFError):  # TimeoutError is among them
            pass
        return b""


class BoundedWriter(StreamWriterAdapter):  # type: ignore[misc]
    """Never waits for a client: amqtt would pile up a task for each packet that it owes."""

    def __init__(self, writer: asyncio.StreamWriter, abort: Callable[[], None]) -> None:
        super().__init__(writer)
        self._stream, self._abort = writer, abort

    def write(self, data: bytes) -> None:
        if not self._stream.is_closing():
            self._stream.write(data)
            if self._stream.transport.get_write_buffer_size() > UNREAD_BYTES:
                self._abort()

    async def drain(self) -> None:
        pass

    async def close(self) -> None:
        self._abort()


def _checked_publish(head: bytes, body: bytes) -> bytes:
    """Its head without the retain flag. amqtt never frees a session that sent a bad topic."""
    if head[0] & _QOS_2:
        raise Refused("broker-protocol", "QoS 2 is not offered")
    if not _TOPIC.fullmatch(body[2 : 2 + int.from_bytes(body[:2])]):
        raise Refused("broker-topic", "a topic that MQTT forbids")
    return bytes([head[0] & ~_RETAIN]) + head[1:]


async def _read_packet(
    reader: asyncio.StreamReader, limits: Mapping[int, int]
) -> tuple[bytes, bytes]:
    """Its size is checked before its body is read. MQTT 3.1.1, section 2.2.3."""
    head, length = await reader.readexactly(1), 0
    if (limit := limits.get(head[0] >> 4)) is None:
        raise Refused("broker-protocol", f"a packet of type {head[0] >> 4} is out of place")
    for shift in range(0, 28, 7):
        head += await reader.readexactly(1)
        length |= (head[-1] & 0x7F) << shift
        if head[-1] < 0x80:
            break
    else:
        raise Refused("broker-protocol", "a packet's length does not end")
    if length > limit:
        raise Refused("oversize", f"a packet of {length:,} bytes, over the limit of {limit:,}")
    return head, await reader.readexactly(length)
