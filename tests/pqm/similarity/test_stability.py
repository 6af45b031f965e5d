"""A seed gives the same sketch on every machine and in every release."""

import hashlib
import subprocess
import sysconfig
from pathlib import Path

import pytest

from pqm import similarity
from pqm.errors import InputError
from pqm.similarity import (
    BCWS,
    CWS,
    AngleSketch,
    DoubleCWS,
    FlowMix,
    JaccardSketch,
    Match,
    MinHash,
    RedGreen,
    SetIndex,
    SuperBit,
)
from tests.support import needs

FORMATS = Path(__file__).parents[2] / "formats"
IDS = [pow(3, i, 2**64) for i in range(200)]
WEIGHTS = [1 + i * i % 97 for i in range(200)]
SETS = {"north": [[0, 1, 0], [1, 5, -1]], 7: [[3, -1, 2]]}
SKETCHES = {
    "jaccard": (JaccardSketch, BCWS(16, 8, seed=2**64 - 1).sketch(IDS, WEIGHTS)),
    "angle": (AngleSketch, SuperBit(200, 100, 50).sketch([w - 40 for w in WEIGHTS])),
    "flow-mix": (FlowMix, FlowMix.of(IDS, WEIGHTS, [w * 576 for w in WEIGHTS])),
}
C_DIGESTS = """\
darts 85fd1c79ae376217
scores 671ceb754d4d1ba5
samples 88784ce5db6be5db
planes 79026f1f2b0a199d
signs 56bfb5a810d4e44a
"""


def digest(sketch):
    return hashlib.sha256(sketch.values).hexdigest()[:16]


def test_every_method_gives_its_pinned_samples():
    methods = [BCWS(300, 256, scheme) for scheme in ("rs", "rsre", "den", "denre")]
    methods += [BCWS(64, 50_000), CWS(), DoubleCWS(), RedGreen(IDS, [100] * 200)]
    sketches = [*(method.sketch(IDS, WEIGHTS) for method in methods), MinHash().sketch(IDS)]
    assert [digest(sketch) for sketch in sketches] == [
        "78a4e65bc0cc9088",
        "312d5a11ba0faba3",
        "6d7de06b59f3fa12",
        "1a732a81ea0fb336",
        "01bb72136fd20fa4",
        "d8eb3cfedd72496b",
        "2dd04c67d2b75795",
        "cc5cdaf05656ff6b",
        "50f56403b3713f01",
    ]


@pytest.mark.parametrize("name", SKETCHES)
def test_stored_sketches_open_and_equal_new_ones(name):
    kind, sketch = SKETCHES[name]
    stored = (FORMATS / f"{name}-sketch-v1.bin").read_bytes()
    assert kind.from_bytes(stored) == sketch
    assert sketch.to_bytes() == stored


def test_a_stored_index_opens_and_knows_its_vectors():
    index = SetIndex.load(FORMATS / "set-index-v1.bin")
    for key, vectors in SETS.items():
        assert index.search(vectors, top=1, candidates=1) == [Match(key, 1)]


@pytest.mark.parametrize("name", SKETCHES)
def test_short_long_and_newer_data_are_refused(name):
    kind, sketch = SKETCHES[name]
    stored = sketch.to_bytes()
    for bad in (*(stored[:length] for length in range(len(stored))), stored + b"\0"):
        with pytest.raises(InputError):
            kind.from_bytes(bad)
    with pytest.raises(InputError, match="version 9; this release reads 1"):
        kind.from_bytes(stored.replace(b"\x01", b"\x09", 1))


def test_any_damage_to_an_index_names_the_file(tmp_path):
    stored = (FORMATS / "set-index-v1.bin").read_bytes()
    for at in range(0, len(stored), 3):
        (tmp_path / "bad").write_bytes(stored[:at] + bytes([stored[at] ^ 4]) + stored[at + 1 :])
        with pytest.raises(InputError, match=r"bad: .*set index"):
            SetIndex.load(tmp_path / "bad")


@pytest.mark.parametrize("target", ["this processor", *needs.ARM])
def test_the_c_rounds_alike_where_the_compiler_could_fuse(target, tmp_path):
    if target in needs.ARM:
        gcc, emulator = needs.cross_tools(target)
        compiler, runner = [gcc, "-static"], [emulator]
    else:
        compiler, runner = [needs.program("gcc"), "-march=native"], []
    # The C functions' Python wrappers are never called, so the linker drops them.
    flags = ["-O3", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
    flags += ["-I", Path(similarity.__file__).parent, "-I", sysconfig.get_path("include")]
    source, program = Path(__file__).with_name("portable.c"), tmp_path / "portable"
    subprocess.run([*compiler, *flags, source, "-o", program, "-lm"], check=True)
    assert subprocess.check_output([*runner, program], text=True) == C_DIGESTS
