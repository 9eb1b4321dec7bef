"""This project as one of the systems of peers.py: one worker, stepped as the training loop steps it."""

import time

import numpy as np
import torch

from tncn_dist.config.fields import Config
from tncn_dist.data.events import Events
from tncn_dist.engine.group import Group
from tncn_dist.engine.metrics import UNIT
from tncn_dist.engine.replica import Replica

CLOCKS = ("wall", "cpu")
FEED_BATCHES = 25


def now() -> np.ndarray:
    """Seconds on each of CLOCKS."""
    return np.array([time.perf_counter(), time.process_time()])


class Ours:
    """A shard is checked and decoded whole, so its cost would fall on whichever batch came first.

    Both splits are therefore read ahead, and `reading` holds the seconds an event, for the caller to add.
    """

    def __init__(self, data: str, config: Config) -> None:
        self.replica = replica = Replica(data, config, Group(torch.device("cpu")))
        assert replica.trainer is not None
        self.trainer, self.evaluator, self.steps = replica.trainer, replica.evaluator("val"), 0
        manifest, started = replica.shards.manifest, now()
        self.training = list(replica.training.batches(config.train.batch_size))
        halfway = now()
        self.validation = list(self.evaluator.batches())
        self.reading = {
            "train": (halfway - started) / len(manifest.split("train")),
            "eval": (now() - halfway) / len(manifest.split("val")),
        }

    def feed(self, batches: range) -> None:
        """Many batches at a time: the tables have fixed widths, and get the same neighbours either way."""
        for first in batches[::FEED_BATCHES]:
            self.replica.observe(Events.join(self.training[first : min(first + FEED_BATCHES, batches.stop)]))

    def train(self, batches: range) -> float:
        total = 0.0
        for number in batches:
            events = self.training[number]
            total += self.trainer.step(events, 1, self.steps).item() / len(events)
            self.steps += 1
        return total

    def finish_training(self) -> None:
        self.replica.model.finish_epoch(self.replica.history)

    def evaluate(self, batches: range) -> float:
        outcomes = [self.evaluator.step(*self.validation[number]) for number in batches]
        return sum(int(outcome[0][1]) for outcome in outcomes if outcome is not None) / UNIT
