"""Reading the config again after root is gone, when the key file may be root's alone.

The process is forked before the heavy imports, and stays small: each load has a child of its own.
"""

import os
import pickle
import socket
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from pqm.errors import PqmError
from router_agent.system import privileges

if TYPE_CHECKING:
    from router_agent.settings import AgentSettings


class ConfigHelper:
    """A child process that keeps the right to read files, and uses it on one config only.

    It holds no other descriptor, takes no input but a request, and ends when the agent does.
    """

    def __init__(self, file: Path) -> None:
        self._socket, theirs = socket.socketpair()
        self._child = os.fork()
        if self._child == 0:
            _serve(theirs, file)
        theirs.close()

    def load(self) -> "AgentSettings":
        """Blocks."""
        try:
            self._socket.sendall(b"?")
            with self._socket.makefile("rb") as answers:
                answer: AgentSettings | str = pickle.load(answers)
        except Exception:  # it was killed, or pqm was upgraded under the agent
            raise PqmError("the config cannot be read again: restart the agent") from None
        if isinstance(answer, str):
            raise PqmError(answer)
        return answer

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._socket.close()
            os.waitpid(self._child, 0)


def _serve(channel: socket.socket, file: Path) -> NoReturn:
    try:
        privileges.become_helper(channel.fileno(), privileges.CAP_DAC_READ_SEARCH)
        while channel.recv(1):
            if (child := os.fork()) == 0:
                channel.sendall(pickle.dumps(_settings_or_complaint(file)))
                os._exit(0)
            if os.waitpid(child, 0)[1]:
                channel.sendall(pickle.dumps(f"{file}: could not be read. Run `pqm check` on it"))
    finally:
        os._exit(1)


def _settings_or_complaint(file: Path) -> "AgentSettings | str":
    from router_agent.settings import load_settings

    try:
        return load_settings(file)
    except (PqmError, OSError) as error:
        return str(error)
