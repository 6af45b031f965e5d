"""The processes and threads of one simulation, none of which outlives it."""

import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from pqm.errors import PqmError

_PATIENCE = 5.0  # seconds between SIGTERM and SIGKILL
_LOG_LINES = 8

# The keeper leads the children's process group and waits on a pipe from the simulator, so it
# cleans up even after kill -9. PR_SET_PDEATHSIG would not do: giving up root clears it.
_KEEPER = 'trap "" TERM HUP; read _; kill -TERM 0; sleep "$2"; rm -rf -- "$1"; kill -KILL 0'


class SimulationError(PqmError):
    """The simulation could not be set up, or one of its parts stopped."""


class Supervisor:
    """Owns a scratch folder, child processes and threads. `stack` closes after they end."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="pqm-sim-"))
        self.stack = ExitStack()
        self.stopping = threading.Event()
        self.children: dict[str, subprocess.Popen[bytes]] = {}
        self._threads: list[threading.Thread] = []
        self._failures: list[tuple[str, Exception]] = []
        self._keeper = subprocess.Popen(
            ["sh", "-c", _KEEPER, "pqm-sim-keeper", self.folder, "0.3"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.stopping.set()
            self._end_children()
            for thread in self._threads:
                thread.join(_PATIENCE)
            self.stack.close()
        finally:
            self._keeper.communicate()

    def spawn(
        self, name: str, command: Sequence[str | Path], *, piped: bool = False
    ) -> subprocess.Popen[bytes]:
        """Start a program that is to run until the end. Its messages go to `log(name)`."""
        with self.log(name).open("ab") as log:
            self.children[name] = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE if piped else log,
                stderr=log,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"},
                process_group=self._keeper.pid,
            )
        return self.children[name]

    def thread(self, name: str, work: Callable[[], None]) -> None:
        """Run `work`, which must return soon after `stopping` is set."""

        def guarded() -> None:
            try:
                work()
            except Exception as error:
                self._failures.append((name, error))

        self._threads.append(threading.Thread(target=guarded, name=name, daemon=True))
        self._threads[-1].start()

    def log(self, name: str) -> Path:
        return self.folder / f"{name.replace(' ', '-')}.log"

    def check(self) -> None:
        """Raise if any part has stopped, so that a crash is never taken for a network fault."""
        for name, child in self.children.items():
            if child.poll() is not None:
                last = self.log(name).read_text(errors="replace").splitlines()[-_LOG_LINES:]
                raise SimulationError("\n  ".join([f"the {name} stopped ({child.poll()}):", *last]))
        for name, error in self._failures:
            raise SimulationError(f"the {name} stopped: {error}") from error

    def wait(self, what: str, done: Callable[[], bool], patience: float = 90.0) -> None:
        deadline = time.monotonic() + patience
        while not done():
            self.check()
            if time.monotonic() > deadline:
                raise SimulationError(f"waited {patience:g} seconds for {what}")
            time.sleep(0.03)

    def _end_children(self) -> None:
        for child in self.children.values():
            child.terminate()
        deadline = time.monotonic() + _PATIENCE
        for child in self.children.values():
            try:
                child.wait(max(0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
