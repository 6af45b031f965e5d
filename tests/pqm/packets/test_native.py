"""The C parser under sanitizers, and built for ARM. PQM_FUZZ_SECONDS lengthens the fuzzing."""

import os
import random
import subprocess
import time
from pathlib import Path

import pytest

from pqm.packets.frames import Frames
from pqm.packets.identity import Rules
from tests.support import needs
from tests.support.packets import KEY, digests, mutants, zoo

HERE = Path(__file__).parent
NATIVE = HERE.parents[2] / "pqm" / "packets" / "native"
SECONDS = float(os.environ.get("PQM_FUZZ_SECONDS", "0"))


def harness(folder, frames, compiler, *flags):
    subprocess.run(
        [compiler, *flags, "-I", NATIVE, HERE / "harness.c", "-o", folder / "harness"], check=True
    )
    inputs = {"key": KEY.tobytes(), "index": frames.index.tobytes(), "data": frames.data}
    for name, content in inputs.items():
        (folder / name).write_bytes(content)
    return [folder / name for name in ("harness", *inputs)]


@pytest.mark.timeout(SECONDS + 170)
def test_fuzzed_frames_under_sanitizers(tmp_path):
    frames = Frames.of([frame for _, frame in zoo()])
    frames.index["link"] = [link for link, _ in zoo()]
    flags = ("-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    command = harness(tmp_path, frames, needs.program("gcc"), *flags)
    end, seed = time.monotonic() + SECONDS, 0
    while seed == 0 or time.monotonic() < end:
        seed += 1
        result = subprocess.run(
            [*command, str(seed << 40), "200000"], capture_output=True, text=True
        )
        assert (result.returncode, result.stderr) == (0, ""), seed


@pytest.mark.parametrize("processor", needs.ARM)
def test_arm_gives_the_same_digests(processor, tmp_path):
    (compiler, emulator), frames = needs.cross_tools(processor), mutants(9, 3000)
    command = harness(tmp_path, frames, compiler, "-O3", "-static")
    result = subprocess.run([emulator, *command, "digest"], capture_output=True, check=True)
    assert result.stdout == b"".join(digests(frames, Rules(tunnels=True)))


def test_128_bit_arithmetic_is_right_on_32_bit_arm(tmp_path):
    compiler, emulator = needs.cross_tools("armv7")
    program = tmp_path / "wide"
    subprocess.run([compiler, "-O3", "-static", "-I", NATIVE, HERE / "wide.c", "-o", program])
    draw = random.Random(1)
    edges = [1, 2, 2**32 - 1, 2**32, 2**63 - 1, 2**63, 2**64 - 1]
    numbers = edges * 20 + [draw.getrandbits(bits) + 1 for bits in range(64)] * 2
    cases = [draw.choices(numbers, k=3) for _ in range(3000)]
    given = "".join(f"{a} {b} {c}\n" for a, b, c in cases)
    lines = subprocess.check_output([emulator, program], input=given, text=True).splitlines()
    for (a, b, c), line in zip(cases, lines, strict=True):
        x, signed = a << 64 | b, c - (c >> 63 << 64)
        expected = x + (b << 64 | c), b * c, x * signed, x // c
        assert [int(word, 16) for word in line.split()] == [n % 2**128 for n in expected]


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="about x86-64 builds")
def test_an_x86_without_avx2_gives_the_same_digests(tmp_path):
    emulator, frames = needs.program("qemu-x86_64", "qemu-user"), mutants(9, 1000)
    command = harness(tmp_path, frames, needs.program("gcc"), "-O3", "-static")
    result = subprocess.run(
        [emulator, "-cpu", "qemu64", *command, "digest"], capture_output=True, check=True
    )
    assert result.stdout == b"".join(digests(frames, Rules(tunnels=True)))
