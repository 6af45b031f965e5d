"""Whatever the files hold, the result is a verdict or a clear error."""

import os
import random
import time
from itertools import count
from pathlib import Path

import pytest

from pqm.compare.options import Options
from pqm.compare.output.as_json import document
from pqm.compare.output.text import render
from pqm.compare.run import compare
from pqm.errors import InputError
from pqm.packets.frames import LinkType
from tests.support.recordings import between, in_order, path, talk, transfer

SECONDS = float(os.environ.get("PQM_FUZZ_SECONDS", "0"))


def damaged(data, dice):
    """Mostly in the headers of records and packets, where the sizes and times are."""
    data, starts = bytearray(data), [24]
    while (end := starts[-1] + 16 + int.from_bytes(data[starts[-1] + 8 :][:4], "little")) < len(
        data
    ):
        starts.append(end)
    for start in dice.sample(starts, dice.choice([0, 1, 3, len(starts) // 2])):
        place = start + dice.choice([*range(8), *range(12, 60)])
        data[place] = dice.choice([0, 4, 255, dice.randrange(256)])
    return data[: dice.choice([len(data), len(data), *dice.sample(starts, 1)])]


@pytest.mark.timeout(SECONDS + 170)
def test_fuzzed_captures(bench, tmp_path):
    packets = in_order(between(talk(), 0, 0.1), transfer([3, 1, 2.5])[0])
    files = bench.files(path(packets, 3), [LinkType.ETHERNET, LinkType.SLL, LinkType.SLL2])
    originals = [Path(file).read_bytes() for file in files]
    outcomes, end = set(), time.monotonic() + SECONDS
    for seed in count():
        dice = random.Random(seed)
        for file, original in zip(files, originals, strict=True):
            Path(file).write_bytes(damaged(original, dice))
        options = Options(nat=seed % 3 == 0, save_diff=tmp_path / "diff" if seed % 2 else None)
        try:
            result = compare(dice.sample(files, 3), options)
        except InputError as error:
            assert "hop" in str(error), seed
        else:
            assert document(result)["reason"] in render(result, colour=False), seed
            outcomes.add(result.status)
        if seed >= 25 and time.monotonic() >= end:
            break
    assert outcomes >= {"ok", "inconclusive"}
