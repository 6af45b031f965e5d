"""UDP frames that hold several datagrams."""

import random

import pytest

from pqm.compare.options import Options
from pqm.compare.run import compare
from tests.support import pcapng
from tests.support.packets import UDP, ether, ip


def capture(path, bursts, per_frame, lost=()):
    blocks = [pcapng.section(), pcapng.interface()]
    for number, burst in enumerate(bursts):
        for at in range(0, len(burst), per_frame):
            frame = ether() / ip() / UDP(sport=5, dport=443) / burst[at : at + per_frame]
            if (number, at) not in lost:
                blocks.append(pcapng.packet(bytes(frame), 10**15 + number * 20_000))
    path.write_bytes(b"".join(blocks))
    return str(path)


@pytest.mark.parametrize(("burst", "far"), [(4800, 1200), (4000, 1200), (4800, 2400)])
def test_frames_are_cut_into_datagrams(tmp_path, burst, far):
    bursts = [random.Random(number).randbytes(burst) for number in range(40)]
    lost = {(number, 0) for number in range(15, 20)}
    files = [capture(tmp_path / "a", bursts, burst), capture(tmp_path / "b", bursts, far, lost)]
    assert compare(files, Options()).reason.startswith(f"a → b dropped {5 * far // 1200} of 160 ")


def test_jumbo_datagrams_that_are_lost_stay_whole(tmp_path):
    bursts = [random.Random(n).randbytes(1300 if n % 10 != 5 else 8000) for n in range(100)]
    lost = {(number, 0) for number in range(5, 100, 10)}
    files = [capture(tmp_path / "a", bursts, 9000), capture(tmp_path / "b", bursts, 9000, lost)]
    assert compare(files, Options()).reason.startswith("a → b dropped 10 of 100 ")
