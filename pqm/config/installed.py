"""Where the Debian packages keep each program's files, and how its service is started."""

import os
import pwd
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from pqm.errors import PqmError

_UNIT_FOLDERS = ("/etc/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system")


class Installed(NamedTuple):
    unit: str
    account: str
    folder: Path

    def start(self, files: Iterable[Path]) -> bool:
        """Gives the files to the service's user and starts it, as far as this machine has them."""
        try:
            account = pwd.getpwnam(self.account)
        except KeyError:
            return False
        if os.geteuid() != 0:
            return False
        for file in files:
            os.chown(file, account.pw_uid, account.pw_gid, follow_symlinks=False)
        has_unit = any(Path(each, self.unit).exists() for each in _UNIT_FOLDERS)
        if not (has_unit and Path("/run/systemd/system").is_dir()):
            return False
        for action in ("enable", "restart"):
            done = subprocess.run(["systemctl", action, self.unit], capture_output=True, text=True)
            if done.returncode:
                raise PqmError(
                    f"the files are written, but `systemctl {action} {self.unit}` failed: "
                    f"{done.stderr.strip()}"
                )
        return True


AGENT = Installed("pqm-agent.service", "pqm", Path("/etc/pqm"))
CONTROLLER = Installed("pqm-controller.service", "pqm-controller", Path("/etc/pqm-controller"))
