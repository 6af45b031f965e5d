"""The folder that holds the agent's state."""

import contextlib
import fcntl
import os
from pathlib import Path

from pqm.errors import PqmError


class StateDir:
    """Held open, so that it stays in reach when the agent gives up root, and locked."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        except OSError as error:
            raise PqmError(
                f"{path}: {error.strerror}; set state_dir to a writable folder"
            ) from None
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise PqmError(
                f"{path}: another agent is using it; give each its own state_dir"
            ) from None

    def give_to(self, uid: int, gid: int) -> None:
        os.fchown(self._descriptor, uid, gid)
        for name in self.names():
            # A second name could be a link that the last owner made to somebody else's file.
            if os.stat(name, dir_fd=self._descriptor, follow_symlinks=False).st_nlink == 1:
                os.chown(name, uid, gid, dir_fd=self._descriptor, follow_symlinks=False)

    def names(self) -> list[str]:
        return os.listdir(self._descriptor)

    def size(self, name: str) -> int:
        return os.stat(name, dir_fd=self._descriptor).st_size

    def open(self, name: str, flags: int) -> int:
        try:
            return os.open(name, flags | os.O_NOFOLLOW, 0o600, dir_fd=self._descriptor)
        except OSError as error:
            error.filename = self.path / name
            raise

    def read(self, name: str, most: int = -1) -> bytes:
        with open(name, "rb", buffering=0, opener=self.open) as file:
            return file.read(most)

    def write(self, name: str, data: bytes) -> None:
        try:
            with open(name, "wb", buffering=0, opener=self.open) as file:
                while data:
                    data = data[file.write(data) :]
        except OSError:
            self.remove(name)
            raise

    def replace(self, name: str, data: bytes) -> None:
        """Whole or not at all, even if the power fails."""
        self.remove(new := f"{name}.new")
        with open(new, "xb", opener=self.open) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(new, name, src_dir_fd=self._descriptor, dst_dir_fd=self._descriptor)

    def remove(self, name: str) -> None:
        with contextlib.suppress(OSError):
            os.unlink(name, dir_fd=self._descriptor)

    def close(self) -> None:
        os.close(self._descriptor)
