import numpy as np
import pytest

from pqm.errors import InputError
from pqm.sketch.samples import SAMPLES, Sampler, TimedPackets

TOKENS = np.random.default_rng(1).integers(2**64, size=20_000, dtype=np.uint64)
TIMES = 10**15 + np.arange(len(TOKENS)) * 500_000


def sampled(tokens, times, batch=700):
    sampler = Sampler()
    for at in range(0, len(tokens), batch):
        sampler.add(tokens[at : at + batch], times[at : at + batch])
    return sampler


def test_two_points_time_the_same_packets_though_some_are_lost_and_workers_share_them():
    arrived = TOKENS % 10 > 0
    far = sampled(TOKENS[arrived][::2], TIMES[arrived][::2] + 7_000_000, 33)
    far.merge(sampled(TOKENS[arrived][1::2], TIMES[arrived][1::2] + 7_000_000))
    received = TimedPackets.from_bytes(far.packets().to_bytes(TIMES[-1]), TIMES[-1])
    ours, theirs = sampled(TOKENS, TIMES).packets().match(received)
    smallest = np.argsort(TOKENS)[:SAMPLES]
    assert ours.tolist() == sorted(TIMES[smallest[arrived[smallest]]])
    assert np.abs(theirs - ours - 7_000_000).max() < 2000


def test_a_packet_that_repeats_is_left_out_however_often():
    tokens = np.where(np.arange(len(TOKENS)) % 2, TOKENS, TOKENS.min())
    kept = sampled(tokens, TIMES).packets()
    assert len(kept.ids) == SAMPLES - 1 and TOKENS.min().astype(np.uint32) not in kept.ids


@pytest.mark.parametrize("data", [b"", bytes(5), b"\x63" + bytes(8), bytes(1 + 8 * (SAMPLES + 1))])
def test_malformed_samples_are_refused(data):
    with pytest.raises(InputError):
        TimedPackets.from_bytes(data, 0)
