"""What the driver and the workers say to each other. It imports nothing heavy, so its actor starts fast."""

from dataclasses import dataclass
from typing import Any

from tncn_dist.errors import TncnError


@dataclass(frozen=True)
class Outcome:
    result: Any = None
    error: TncnError | None = None


class Mailbox:
    """Carries records and the outcome from the workers to the driver, and a request to stop back."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.outcome: Outcome | None = None
        self.stopping = False

    def post(self, record: dict[str, Any]) -> None:
        self.records.append(record)

    def conclude(self, outcome: Outcome) -> None:
        """The first outcome stands."""
        self.outcome = self.outcome or outcome

    def is_concluded(self) -> bool:
        return self.outcome is not None

    def should_stop(self) -> bool:
        return self.stopping or self.is_concluded()

    def collect(self, stopping: bool) -> tuple[list[dict[str, Any]], Outcome | None]:
        records, self.records, self.stopping = self.records, [], stopping
        return records, self.outcome
