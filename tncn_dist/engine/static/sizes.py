"""What the shapes of static steps depend on, beside the config and the model's `StreamInfo`."""

from typing import NamedTuple

from tncn_dist.config.fields import RULES, Config
from tncn_dist.data.shards import Shards
from tncn_dist.data.splits import most_touched


class Sizes(NamedTuple):
    evaluated: int  #: Events of the longer of the validation and test splits.
    negatives: int  #: The most that are stored for an event.
    #: The most distinct nodes in a batch of each kind. None makes room for batches in which none repeats.
    touched_in_training: int | None = None
    touched_in_evaluation: int | None = None

    @classmethod
    def of(cls, shards: Shards) -> "Sizes":
        """From the manifest alone."""
        return cls(max(len(shards.manifest.split(s)) for s in ("val", "test")), shards.most_negatives())

    @classmethod
    def measured(cls, shards: Shards, config: Config, for_training: bool = True) -> "Sizes":
        """With the distinct nodes, which take a pass over the stream. No rule's step depends on them."""
        if config.model.name in RULES:
            return cls.of(shards)
        splits = ("val", "test") if config.eval.test else ("val",)
        training = most_touched(shards, "train", config.train.batch_size) if for_training else None
        evaluation = max(most_touched(shards, split, config.eval.batch_size) for split in splits) or None
        return cls.of(shards)._replace(touched_in_training=training, touched_in_evaluation=evaluation)
