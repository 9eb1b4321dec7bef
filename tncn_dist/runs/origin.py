"""Where a run's first weights came from, if not from its seed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tncn_dist.data.events import Scales

if TYPE_CHECKING:
    from tncn_dist.runs.weights import Weights


@dataclass(frozen=True)
class Origin:
    run: str  #: Where the earlier run or saved model lay. Only a resumption that lost its copy looks there.
    weights: str  #: Their checksum.
    #: The time of the last event that they were trained on, in this or any run before. None if that run's
    #: stream shares no node with the present one.
    trained_until: int | None
    scales: Scales  #: Those of the first run of the line.

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Origin":
        scales: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in content["scales"].items()
        }
        return cls(**{**content, "scales": Scales(**scales)})


@dataclass(frozen=True)
class Replay:
    """An evaluation on a longer stream: the weights build their history anew, and score what follows."""

    weights: "Weights"
    first_scored: int  #: The number of the first event that they were not trained on and that has negatives.
