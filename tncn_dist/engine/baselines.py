"""The untrained rules that a model is set beside when it ranks sampled negatives."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

from tncn_dist.config.fields import RULE_PAIRS, Config, EngineConfig, ModelConfig, TrainConfig
from tncn_dist.data.shards import Shards
from tncn_dist.engine.group import Group
from tncn_dist.engine.replica import Replica

RULES = {
    "EdgeBank": ModelConfig(name="edgebank"),
    "Recency of the pair": ModelConfig(name="recency", recency_rule="pair"),
    "Recency of the destination": ModelConfig(name="recency", recency_rule="destination"),
}


def ready_rules(shards: Shards, config: Config, group: Group) -> Iterator[tuple[str, Replica]]:
    """One rule at a time, under the config's terms of evaluation, with the history before validation."""
    for name, model in RULES.items():
        own = Config(
            protocol=config.protocol,
            model=replace(model, max_pairs=max(config.model.max_pairs, RULE_PAIRS)),
            train=TrainConfig(holdout=config.train.holdout),
            eval=config.eval,
            engine=EngineConfig(capture=False, compile=False),
            faults=config.faults,
        )
        with closing(Replica(shards, own, group)) as replica:
            for events in replica.training.batches(replica.config.train.batch_size):
                if len(events):
                    replica.observe(events)
            yield name, replica
