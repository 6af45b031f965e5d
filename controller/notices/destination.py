"""What every kind of destination can do."""

from abc import ABC, abstractmethod
from typing import ClassVar

from controller.notices.notice import Failure, Notice

TIMEOUT = 10.0  # seconds for a service to answer


class Destination(ABC):
    """Its URL is a secret, so messages hold only its name."""

    resolves = False  # whether a closing ends the opening's alert, or is one more message
    repeat: ClassVar[float | None] = None  # seconds after which it must hear of an open one again

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    async def send(self, notice: Notice) -> Failure | None: ...
