"""usage: licences.py SITE_PACKAGES DOC_FOLDER

Writes a Debian package's `copyright`, which lists the libraries that it bundles, and copies their
licences to `licences/` beside it. It fails if a library has none.
"""

import json
import re
import shutil
import subprocess
import sys
from importlib.metadata import Distribution, distributions
from pathlib import Path

HEADING = """\
pqm's own licence is not yet chosen.

This package bundles the libraries below. The copyright notices and licences of
each are in the folder of its name, under licences/ beside this file. The full
texts of the Apache, GPL, LGPL and MPL licences are in /usr/share/common-licenses:
Apache-2.0, GPL-2, GPL-3, LGPL-2.1, LGPL-3 and MPL-2.0.
"""
LICENCE_FILE = re.compile(r"\.dist-info/licenses/|/(LICEN[CS]E|COPYING|NOTICE)[^/]*$")
# The C libraries that a wheel links statically, and whose licences it leaves out.
LINKED_IN = {"cffi": "libffi", "cryptography": "libssl", "lz4": "liblz4"}


def main(site_packages: Path, doc: Path) -> None:
    libraries = {each.name.lower(): each for each in distributions(path=[str(site_packages)])}
    libraries.pop("pqm", None)
    lines = [HEADING]
    for name, library in sorted(libraries.items()):
        folder = doc / "licences" / name
        texts = copy_own_licences(library, folder)
        lines.append(f"{name} {library.version}: {licence_name(library)}")
        for part in c_libraries(library):
            if part not in texts:
                shutil.copyfile(debian_copyright(part), folder / part)
            lines.append(f"  with {part}")
        lines += [f"  with {part}" for part in rust_libraries(library)]
    (doc / "copyright").write_text("\n".join(lines) + "\n", "utf-8")


def copy_own_licences(library: Distribution, folder: Path) -> str:
    """Gives their texts."""
    files = [file for file in library.files or () if LICENCE_FILE.search(str(file))]
    if not files:
        sys.exit(f"licences.py: {library.name} comes with no licence")
    for file in files:
        copy = folder / re.sub(r"^.*\.dist-info/(licenses/)?", "", str(file))
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(file.read_binary())
    return "".join(file.read_binary().decode(errors="replace") for file in files)


def licence_name(library: Distribution) -> str:
    fields = library.metadata
    names = [*fields.get_all("License-Expression", []), *fields.get_all("License", [])]
    classifiers = fields.get_all("Classifier", [])
    names += [each.rpartition(" :: ")[2] for each in classifiers if each.startswith("License")]
    return next((name for name in names if "\n" not in name), "see its folder")


def c_libraries(library: Distribution) -> list[str]:
    shared = (file.name for file in library.files or () if file.parts[0].endswith(".libs"))
    names = {re.split(r"(64_)?[-.]", name)[0] for name in shared}
    linked = LINKED_IN.get(library.name.lower())
    return sorted(names | {linked} if linked else names)


def rust_libraries(library: Distribution) -> list[str]:
    """From the wheel's bills of materials, which name each licence but do not hold its text."""
    bills = (json.loads(file.read_text()) for file in library.files or () if "sboms" in file.parts)
    return sorted(
        f"{part['name']} {part['version']}: {licence['expression']}"
        for bill in bills
        for part in bill.get("components", ())
        for licence in part.get("licenses", ())
        if "expression" in licence
    )


def debian_copyright(c_library: str) -> Path:
    """That of this machine's package of the same library."""
    patterns = f"*/{c_library}.so.*", f"*/{c_library}-[0-9]*.so.*"
    found = subprocess.run(["dpkg-query", "--search", *patterns], capture_output=True, text=True)
    for package in re.findall(r"^(lib[^:, ]+)", found.stdout, re.MULTILINE):
        if (file := Path("/usr/share/doc", package, "copyright")).exists():
            return file
    sys.exit(f"licences.py: install Debian's package of {c_library}, for its licence")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
