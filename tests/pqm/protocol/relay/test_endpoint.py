import heapq
import itertools
import math
import random
from collections import Counter
from pathlib import Path

import pytest

from pqm.errors import Refused
from pqm.protocol.keys import PathKeys
from pqm.protocol.onion import onion_limit
from pqm.protocol.relay import datagrams
from pqm.protocol.relay.datagrams import CHUNK_BYTES, Ack, Chunk, MessageType, Transfer
from pqm.protocol.relay.endpoint import Relay, in_flight_limit, lifetime
from pqm.protocol.spec import PathSpec

SPEC = PathSpec("p", ("a", "b", "c", "d", "e"))
KEYS = PathKeys.generate(5, 1)
ONION = random.Random(0).randbytes(min(100_000, onion_limit(SPEC, 1)))
SAMPLE = Path(__file__).parents[3] / "formats" / "relay-v1.bin"


def relay(hop, discards=None, spec=SPEC):
    return Relay(spec, hop, {1: KEYS.for_hop(hop)}, ([] if discards is None else discards).append)


def cross(message, loss=0.0, seed=0, delay=0.005, jitter=0.0, message_type=MessageType.ONION):
    """Over the link from 0 to 1: when the message was delivered, and the datagrams it took."""
    chance, order = random.Random(seed), itertools.count()
    ends, wire, now, sent, arrivals = [relay(0), relay(1)], [], 0.0, 0, []
    ends[message_type is MessageType.ONION].send(message_type, 1, 7, 9, message, now)
    while now < math.inf:
        while wire and wire[0][0] <= now:
            outgoing = heapq.heappop(wire)[2]
            if delivery := ends[outgoing.hop].receive(outgoing.datagram, now):
                assert delivery.message == message
                arrivals.append(now)
        for outgoing in (*ends[0].poll(now), *ends[1].poll(now)):
            sent += 1
            assert len(outgoing.datagram) + 48 <= 1280
            if chance.random() >= loss:
                arrival = now + delay + jitter * chance.random()
                heapq.heappush(wire, (arrival, next(order), outgoing))
        now = min(ends[0].deadline, ends[1].deadline, wire[0][0] if wire else math.inf)
    assert len(arrivals) <= 1
    return (arrivals[0] if arrivals else math.inf), sent


def chunk(
    interval=9, link=1, size=1, message_type=MessageType.ONION, key=None, generation=1, path=SPEC.id
):
    body = Chunk(1, size, 0, bytes(min(size, CHUNK_BYTES)))
    transfer = Transfer(message_type, link, generation, 7, interval)
    return datagrams.encode(path, key or KEYS.relay_keys[link], transfer, body)


def refusal(end, datagram):
    with pytest.raises(Refused) as caught:
        end.receive(datagram, 0.0)
    return caught.value.reason


@pytest.mark.parametrize("size", [1, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, len(ONION)])
def test_a_clean_link_carries_each_chunk_once(size):
    took, sent = cross(ONION[:size])
    assert took < 0.05
    assert sent <= 1.3 * math.ceil(size / CHUNK_BYTES) + 1


def test_a_marker_goes_the_other_way():
    assert cross(b"marker", 0.3, message_type=MessageType.MARKER)[0] < SPEC.hop_timeout / 2


@pytest.mark.parametrize("loss, share_of_timeout", [(0.05, 0.25), (0.3, 1.0)])
@pytest.mark.parametrize("size", [500, len(ONION)])
def test_a_lossy_link_delivers_within_the_hop_timeout(loss, share_of_timeout, size):
    slowest = max(cross(ONION[:size], loss, seed)[0] for seed in range(100))
    assert slowest < SPEC.hop_timeout * share_of_timeout


def test_reordering_and_a_long_round_trip_cost_little():
    chunks = len(ONION) / CHUNK_BYTES
    took, sent = cross(ONION, delay=0.1)
    assert took < 0.6 and sent < 2 * chunks
    took, sent = cross(ONION, jitter=0.01)
    assert took < 0.2 and sent < 6 * chunks


def test_an_absent_neighbour_is_sent_little_and_given_up():
    discards, now, sent = [], 0.0, 0
    end = relay(1, discards)
    end.send(MessageType.ONION, 1, 7, 9, ONION, now)
    while (now := end.deadline) < math.inf:
        sent += len(end.poll(now))
    assert discards == ["unacknowledged"]
    assert sent < 100 * (SPEC.onion_timeout(0) + SPEC.hop_timeout)


def test_several_intervals_cross_at_once():
    up, down, got = relay(0), relay(1), {}
    for interval in range(4):
        down.send(MessageType.ONION, 1, 7, interval, bytes([interval]) * 5000, 0.0)
    datagrams = [each.datagram for each in down.poll(0.0)]
    for datagram in random.Random(1).sample(datagrams * 2, 2 * len(datagrams)):
        if delivery := up.receive(datagram, 0.0):
            assert delivery.transfer.interval not in got
            got[delivery.transfer.interval] = delivery.message
    assert got == {interval: bytes([interval]) * 5000 for interval in range(4)}


def test_each_refusal_names_its_reason():
    end = relay(1)
    assert refusal(end, b"") == refusal(end, chunk() + bytes(2000)) == "malformed"
    assert refusal(end, b"pqm\x02" + chunk()[4:]) == "version"
    assert refusal(end, chunk(link=2, path=bytes(8))) == "unknown-path"
    assert refusal(end, chunk(link=2, generation=2)) == "unknown-key"
    assert refusal(end, chunk(link=2, key=KEYS.relay_keys[1])) == "forged"
    assert refusal(end, chunk(link=3)) == "wrong-link"
    assert refusal(end, chunk(link=2, size=onion_limit(SPEC, 2) + 1)) == "oversize"
    assert refusal(end, chunk(link=2, size=0)) == "malformed"


def test_a_neighbour_cannot_send_what_belongs_to_the_other_side():
    assert refusal(relay(1), chunk(link=1)) == "wrong-link"
    assert refusal(relay(1), chunk(link=2, message_type=MessageType.MARKER)) == "wrong-link"
    assert refusal(relay(4), chunk(link=4)) == "wrong-link"


def test_no_changed_or_cut_datagram_is_accepted():
    datagram, end = chunk(size=20), relay(0)
    for at in range(len(datagram)):
        refusal(end, datagram[:at])
        refusal(end, datagram[:at] + bytes([datagram[at] ^ 1]) + datagram[at + 1 :])
    assert end.receive(datagram, 0.0).message == bytes(20)


def test_a_neighbour_with_the_key_and_wild_numbers_is_only_ever_refused():
    chance, end, reasons = random.Random(2), relay(1), Counter()
    numbers = [0, 1, 2, 31, 1023, 1024, CHUNK_BYTES, 2 * CHUNK_BYTES, 50_000, 2**32 - 1]
    for step in range(5000):
        now, (a, b, c) = step / 1000, chance.choices(numbers, k=3)
        if step % 500 == 0:
            end.send(MessageType.ONION, 1, 7, 0, ONION, now)
        data = bytes(chance.choice([1, CHUNK_BYTES]))
        body = chance.choice([Chunk(a, b, c, data), Ack(a, b, chance.getrandbits(c % 1025))])
        transfer = Transfer(chance.choice(list(MessageType)), chance.choice([1, 2]), 1, 7, a % 3)
        datagram = datagrams.encode(SPEC.id, KEYS.relay_keys[transfer.link], transfer, body)
        try:
            end.receive(datagram, now)
        except Refused as refused:
            reasons[refused.reason] += 1
        assert all(each.hop in (0, 2) for each in end.poll(now))
        assert end.deadline > now
    assert reasons.keys() == {"malformed", "wrong-link", "oversize"}


def test_the_inbox_is_bounded_and_old_replays_displace_nothing():
    discards, limit = [], in_flight_limit(SPEC)
    end = relay(0, discards)
    for interval in range(100, 101 + limit):
        end.receive(chunk(interval, size=5000), 0.0)
    assert discards == ["receive-queue-full"]
    assert refusal(end, chunk(50)) == "stale"
    end.poll(0.0)
    end.poll(lifetime(SPEC))
    assert end.receive(chunk(50), lifetime(SPEC))


def test_the_send_queue_is_bounded():
    discards = []
    end = relay(1, discards)
    for interval in range(2 * in_flight_limit(SPEC) + 3):
        end.send(MessageType.ONION, 1, 7, interval, b"x", 0.0)
    assert discards == ["send-queue-full"] * 3


def test_an_echo_is_answered_and_leaves_nothing_behind():
    end = relay(1)
    answer = end.receive(chunk(message_type=MessageType.ECHO), 0.0).message
    assert datagrams.decode(SPEC.id, {1: KEYS}, answer)[1] == Ack(1, 1, 0)
    assert end.poll(0.0) == []
    assert end.receive(answer, 0.0) is None


def test_the_first_format_still_opens():
    keyring = {3: PathKeys(3, {}, {1: bytes(range(32))}, bytes(32))}
    transfer, body = datagrams.decode(SPEC.id, keyring, SAMPLE.read_bytes())
    assert (transfer, body) == (Transfer(MessageType.ONION, 1, 3, 7, 9), Chunk(1, 5, 0, b"onion"))
