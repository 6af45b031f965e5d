"""What the user asks of a comparison."""

from dataclasses import dataclass
from pathlib import Path

from pqm.packets.rules import Network


@dataclass(frozen=True, slots=True)
class Options:
    alpha: float = 0.005
    beta: float = 0.01
    nat: bool = False
    tunnels: bool = False
    src: tuple[Network, ...] = ()
    dst: tuple[Network, ...] = ()
    save_diff: Path | None = None
    ignore: str = ""  # packets to leave out, in tcpdump's words
    findings: bool = True  # a finding makes its link faulty under the threshold too
    thorough: bool = False  # examine each packet wherever any differ, however large the files

    @property
    def selects(self) -> bool:
        return bool(self.src or self.dst)
