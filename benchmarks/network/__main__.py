"""A whole network: a long run on Linux routers, error rates, and what 500 routers cost.

Name the parts to run, of fabric (which needs root), rates, scale, agent and disk. The default
is all.
"""

import argparse
import os

from benchmarks.network.disk import disk
from benchmarks.network.fabric import fabric
from benchmarks.network.rates import rates
from benchmarks.network.scale import agent, scale
from benchmarks.table import print_table


def main() -> None:
    parts = {part.__name__: part for part in (fabric, rates, scale, agent, disk)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--quick", action="store_true", help="a short run, with rougher figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    chosen = arguments.parts or [name for name in parts if name != "fabric" or not os.geteuid()]
    print_table([row for name in chosen for row in parts[name](arguments.quick)])


if __name__ == "__main__":
    main()
