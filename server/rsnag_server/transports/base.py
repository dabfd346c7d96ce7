"""The interface that every transport meets."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any, NamedTuple


class EventKind(Enum):
    OPENED = auto()
    """A new connection; the data is the worker's first message."""
    MESSAGE = auto()
    CLOSED = auto()
    """The worker died, froze or was cut off. The connection must still be dropped."""


class Event(NamedTuple):
    kind: EventKind
    connection: int
    data: bytes = b""
    unfinished: int = 0
    """On CLOSED: the bytes that had arrived of a message that never came whole."""


class Transport(ABC):
    """Carries whole messages, in order, over numbered connections. A number is never used twice."""

    owns_workers = True
    """Whether it starts its workers, so that none can be expected from elsewhere."""
    awaited = ""
    """What keeps its workers from starting just now, in a sentence, if it knows."""
    warnings: tuple[str, ...] = ()
    """About where its workers run."""

    @abstractmethod
    def receive(self, timeout: float) -> Event | None:
        """The next event, or None after `timeout` seconds."""

    @abstractmethod
    def send(self, connection: int, data: bytes) -> None:
        """Queue a message without waiting for the worker. A dead connection swallows it."""

    @abstractmethod
    def drop(self, connection: int) -> None:
        """End a connection, after whatever was queued on it."""

    def revive(self, name: str) -> None:  # noqa: B027
        """Start the named worker afresh, if this transport can. It will open a new connection."""

    def certificate(self, connection: int) -> str:
        """A fingerprint of the certificate that the worker showed, if it showed one."""
        return ""

    def measurements(self) -> dict[str, Any]:
        """Entries for the report about what this transport saw for itself."""
        return {}

    @abstractmethod
    def close(self) -> None:
        """Release everything, and leave no process behind."""
