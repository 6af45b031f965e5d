"""The parts of `make packages` that need no build. `make check-packages` tries the packages."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import needs

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("machine", "processors", "compilers"),
    [
        ("x86_64", ["x86_64"], []),
        ("x86_64", ["x86_64", "aarch64"], ["gcc-aarch64-linux-gnu"]),
        ("aarch64", ["aarch64"], []),
        ("aarch64", ["x86_64"], ["gcc-x86-64-linux-gnu"]),
    ],
)
def test_only_another_processor_needs_a_cross_compiler(tmp_path, machine, processors, compilers):
    # A machine with no package, and a user who is only told what to install.
    for name, line in {"uname": f"echo {machine}", "id": "echo 1", "dpkg-query": "false"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    command = [ROOT / ".ci/system-packages", "packages", *processors]
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    words = subprocess.check_output(command, env=path, text=True).split()
    assert "gcc" in words
    assert [word for word in words if word.startswith("gcc-")] == compilers


def gather_licences(folder, *files):
    """Of one library, which has these files. Each holds its own name."""
    info = folder / "site/wire-1.0.dist-info"
    for file in files:
        (path := folder / "site" / file).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(path.name)
    info.mkdir(parents=True, exist_ok=True)
    (info / "METADATA").write_text("Name: wire\nVersion: 1.0\nLicense-Expression: MIT\n")
    (info / "RECORD").write_text("".join(f"{file},,\n" for file in files))
    command = [sys.executable, ROOT / "packaging/licences.py", folder / "site", folder / "doc"]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_librarys_licence_is_shipped_and_so_is_that_of_a_c_library_inside_it(tmp_path):
    needs.program("dpkg-query", "dpkg")
    gather_licences(tmp_path, "wire-1.0.dist-info/licenses/terms", "wire.libs/liblz4-0a1b.so.1")
    assert "wire 1.0: MIT\n  with liblz4\n" in (tmp_path / "doc/copyright").read_text()
    assert (tmp_path / "doc/licences/wire/terms").read_text() == "terms"
    assert "Yann Collet" in (tmp_path / "doc/licences/wire/liblz4").read_text()


def test_a_library_without_a_licence_stops_the_build(tmp_path):
    result = gather_licences(tmp_path, "wire/__init__.py")
    assert (result.returncode, result.stderr) == (1, "licences.py: wire comes with no licence\n")
