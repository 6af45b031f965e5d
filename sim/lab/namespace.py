"""Working inside the network namespace of one Mininet node."""

import ctypes
import os
import socket
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sim.supervisor import SimulationError

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


@dataclass(frozen=True, slots=True)
class Namespace:
    name: str
    pid: int  # of the node's shell

    @property
    def launcher(self) -> list[str]:
        """What to put before a command so that it runs here."""
        return ["mnexec", "-a", str(self.pid)]

    @property
    def is_ours(self) -> bool:
        """Whether the simulator itself is in it."""
        return Path(f"/proc/{self.pid}/ns/net").samefile("/proc/thread-self/ns/net")

    def run(self, *command: str, feed: str = "") -> str:
        done = subprocess.run(
            [*self.launcher, *command], input=feed, capture_output=True, text=True, check=False
        )
        if done.returncode:
            problem = (done.stderr or done.stdout).strip()
            raise SimulationError(f"`{' '.join(command)}` failed on {self.name}: {problem}")
        return done.stdout

    def ip(self, lines: Iterable[str]) -> None:
        self.run("ip", "-batch", "-", feed="".join(f"{line}\n" for line in lines))

    def nft(self, script: str) -> None:
        self.run("nft", "-f", "-", feed=script)

    def tune(self, settings: Mapping[str, int]) -> None:
        """Set values under /proc/sys/net, which each namespace has to itself."""
        with self.entered():
            for name, value in settings.items():
                Path("/proc/sys/net", name).write_text(str(value))

    def setting(self, name: str) -> str | None:
        """A value under /proc/sys/net, if this kernel has it."""
        with self.entered():
            file = Path("/proc/sys/net", name)
            return file.read_text().strip() if file.exists() else None

    def socket(self, family: int, kind: int) -> socket.socket:
        """A socket that stays in this namespace, whichever thread uses it."""
        with self.entered():
            return socket.socket(family, kind)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Move the calling thread here for a moment."""
        with (
            Path("/proc/thread-self/ns/net").open("rb") as home,
            Path(f"/proc/{self.pid}/ns/net").open("rb") as here,
        ):
            try:
                _set_namespace(here.fileno())
                yield
            finally:
                _set_namespace(home.fileno())


def _set_namespace(descriptor: int) -> None:
    if _libc.setns(descriptor, _CLONE_NEWNET):  # os.setns needs Python 3.12
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
