import os
import signal

import pytest

from pqm.compare.read.workers import run_forked
from pqm.errors import InputError, PqmError


def nothing():
    pass


def test_results_come_back_in_order_from_other_processes():
    jobs = [lambda n=n: (n, bytes(200_000), os.getpid()) for n in range(12)]
    numbers, _, processes = zip(*run_forked(jobs, nothing, 1), strict=True)
    assert numbers == tuple(range(12))
    assert os.getpid() not in processes


def test_waiting_ticks():
    reading, writing = os.pipe()
    assert run_forked([lambda: os.read(reading, 1)], lambda: os.write(writing, b"!"), 0.01) == [
        b"!"
    ]
    os.close(reading)
    os.close(writing)


def test_an_error_ends_the_other_jobs():
    def fail():
        raise InputError("some.pcap: damaged")

    with pytest.raises(InputError, match="damaged"):
        run_forked([fail, signal.pause], nothing, 1)


def test_a_killed_worker_is_a_clear_error():
    with pytest.raises(PqmError, match="was killed"):
        run_forked([lambda: os.kill(os.getpid(), signal.SIGKILL)], nothing, 1)
