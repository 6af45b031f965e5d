"""Skipping where a system component is absent. With CI=true its absence is a failure."""

import os
import shutil
from pathlib import Path

import pytest

SHARED_CAPTURES = Path(__file__).resolve().parents[3] / "shared" / "captures"
# The compiler's prefix, Debian's name for the processor, and qemu's.
ARM = {
    "aarch64": ("aarch64-linux-gnu", "arm64", "aarch64"),
    "armv7": ("arm-linux-gnueabihf", "armhf", "arm"),
}


def absent(what, remedy):
    message = f"needs {what}: {remedy}"
    if os.environ.get("CI") == "true":
        pytest.fail(message)
    pytest.skip(message)


def program(name, package=None, also=""):
    """The full path of a program from a Debian package."""
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin:{also}".rstrip(":"))
    return found or absent(name, f"sudo apt-get install {package or name}")


def cross_tools(processor):
    """The C compiler and the emulator for one of `ARM`."""
    prefix, debian, qemu = ARM[processor]
    compiler = program(f"{prefix}-gcc", f"gcc-{prefix} libc6-dev-{debian}-cross")
    return compiler, program(f"qemu-{qemu}", "qemu-user")


def root():
    if os.geteuid() != 0:
        absent("root, for network namespaces", "sudo make test")


def shared_captures():
    """Captures with known answers. They are kept outside the project, so this always skips."""
    if not SHARED_CAPTURES.is_dir():
        pytest.skip("no captures with known answers beside the project")
    return SHARED_CAPTURES
