"""Prints pip constraints that hold each of pqm's dependencies at its lowest declared version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = [
    needs for name, needs in project["optional-dependencies"].items() if name not in ("test", "dev")
]
for requirement in (each for needs in (project["dependencies"], *extras) for each in needs):
    if bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
    elif not requirement.startswith("pqm["):
        raise SystemExit(f"pyproject.toml: {requirement} has no lower bound")
