"""Finding Mininet, which the system installs outside any virtual environment."""

import os
import shutil
import sys
import warnings
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

from sim.supervisor import SimulationError

_SYSTEM_PACKAGES = ["/usr/lib/python3/dist-packages"]
_ADMIN_FOLDERS = ("/usr/sbin", "/sbin")
_PROGRAMS = ("mnexec", "ifconfig", "ip", "nft")
_INSTALL = "sudo apt-get install mininet nftables iproute2"


def load_mininet() -> ModuleType:
    """Make `import mininet` work, and keep it from tuning the whole host's kernel settings.

    Only that package is loaded: the system's others would shadow the environment's own.
    """
    if os.geteuid() != 0:
        raise SimulationError("Mininet needs root. Run this with sudo, or use --backend local")
    folders = os.environ.get("PATH", os.defpath).split(os.pathsep)
    os.environ["PATH"] = os.pathsep.join(dict.fromkeys([*folders, *_ADMIN_FOLDERS]))
    if missing := [name for name in _PROGRAMS if not shutil.which(name)]:
        raise SimulationError(f"the lab needs {', '.join(missing)}. Run: {_INSTALL}")
    if not find_spec("mininet"):
        _load_from_system()
    try:
        with warnings.catch_warnings(action="ignore"):  # it still uses distutils
            net = import_module("mininet.net")
    except ModuleNotFoundError as error:
        package = "setuptools" if error.name == "distutils" else error.name
        raise SimulationError(f"Mininet needs {error.name}. Run: pip install {package}") from None
    net.Mininet.inited = True
    return sys.modules["mininet"]


def _load_from_system() -> None:
    spec = PathFinder.find_spec("mininet", _SYSTEM_PACKAGES)
    if not spec or not spec.loader:
        raise SimulationError(f"Mininet is not installed. Run: {_INSTALL}")
    sys.modules["mininet"] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules["mininet"])
