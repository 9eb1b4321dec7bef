"""How a worker talks to whatever started it."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from tncn_dist.data.storage import Folder
from tncn_dist.engine.group import Group
from tncn_dist.runs.folder import Job

Record = dict[str, Any]
Listener = Callable[[Record], None]


def note(message: str) -> Record:
    return {"event": "note", "message": message}


def warning(message: str) -> Record:
    return {"event": "warning", "message": message}


#: Worker 0 says this if the run ends during a write. Whatever started it should then let it finish.
STILL_SAVING = note("waiting for a checkpoint that is still being written")


class Channel(Protocol):
    def emit(self, record: Record) -> None:
        """Pass on a line of the run's log. Only worker 0 is heard."""

    def stop_requested(self) -> bool:
        """Whether the run should save and stop."""

    def checkpointed(self, folder: Folder) -> None:
        """Every worker calls this once a checkpoint is complete."""


#: What every worker of a group runs.
Task = Callable[[Job, Group, Channel], Any]


@dataclass
class DirectChannel:
    """For a worker in the caller's own process."""

    listener: Listener = lambda record: None
    stop: threading.Event = field(default_factory=threading.Event)

    def emit(self, record: Record) -> None:
        self.listener(record)

    def stop_requested(self) -> bool:
        return self.stop.is_set()

    def checkpointed(self, folder: Folder) -> None:
        pass
