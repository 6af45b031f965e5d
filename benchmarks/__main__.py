"""Run every benchmark, or the ones named, and print their tables."""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

UNPRIVILEGED = (
    "hashing",
    "wire_sizes",
    "compare",
    "guarantee",
    "flows",
    "similarity",
    "similarity_sets",
    "similarity_plot",
    "controller_scale",
    "network",
    "pages",
)
PRIVILEGED = (
    "live_capture",
    "many_paths",
    "agent_memory",
    "overhead",
    "causes",
    "gateway",
    "delay",
    "rivals",
    "soak",
)


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.machine()
    versions = f"Linux {platform.release()}, Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores, {versions}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    everything = UNPRIVILEGED + PRIVILEGED
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(everything))
    parser.add_argument("--quick", action="store_true", help="short runs, with rougher figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(everything):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    print(hardware())
    failed = []
    for name in arguments.names or everything:
        print(f"\n## {name}\n", flush=True)
        if name in PRIVILEGED and os.geteuid():
            print("Skipped: it needs root, for network namespaces.")
            continue
        command = [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * arguments.quick]
        if subprocess.run(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}).returncode:
            failed.append(name)
    if failed:
        print(f"\nDid not finish: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
