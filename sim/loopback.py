"""A slice of 127.0.0.0/8 for one simulation, so that runs side by side never share a port."""

import errno
import secrets
import socket

from sim.supervisor import SimulationError, Supervisor
from sim.tamper import CONTROL_PORT

_TRIES = 20


class Loopback:
    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        for _ in range(_TRIES):
            self._prefix = f"127.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}"
            try:
                self.listen(CONTROL_PORT)  # holding it claims the slice
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            else:
                return
        raise SimulationError(f"another program holds UDP port {CONTROL_PORT} on every address")

    @property
    def own(self) -> str:
        return self.host(253)

    def host(self, number: int) -> str:
        return f"{self._prefix}.{number + 1}"

    def listen(self, port: int = 0) -> socket.socket:
        opened = self._supervisor.stack.enter_context(
            socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        )
        opened.bind((self.own, port))
        return opened

    def free_tcp_address(self) -> tuple[str, int]:
        with socket.socket() as probe:
            probe.bind((self.own, 0))
            return self.own, probe.getsockname()[1]
