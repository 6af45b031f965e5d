"""Builds each `_name.c` in the packages as an abi3 extension; the rest is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

PACKAGES = ("pqm", "router_agent")
HEADERS = sorted(header for package in PACKAGES for header in Path(package).rglob("*.h"))

setup(
    ext_modules=[
        Extension(
            ".".join(source.with_suffix("").parts),
            sources=[source.as_posix()],
            depends=[header.as_posix() for header in HEADERS],
            include_dirs=["pqm/packets/native"],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=[
                "-O3",
                "-std=gnu11",
                "-Wall",
                "-Wextra",
                "-Wno-unused-parameter",
                "-ffp-contract=off",
            ],
            py_limited_api=True,
        )
        for package in PACKAGES
        for source in sorted(Path(package).rglob("_*.c"))
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
