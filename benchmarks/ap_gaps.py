"""Re-scores the test split of a run with `eval.metric=ap` under the terms that other papers use.

This explains gaps to published figures. The `leak` row shows a model what the protocol hides, and is no
result.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tncn_dist.engine.evaluation import rank_events
from tncn_dist.engine.group import Group
from tncn_dist.engine.metrics import classification_metrics
from tncn_dist.engine.replica import Replica
from tncn_dist.runs.folder import MODEL, TRAINED, StoredRun
from tncn_dist.runs.tensor_file import TensorFile
from tncn_dist.state.batch import Query, Visibility


def rescore(run: StoredRun, random_source: bool, leak: bool) -> str:
    replica = Replica(run.data, run.config, Group(torch.device("cpu")), for_training=False)
    TensorFile(run.folder / MODEL, TRAINED).read_into(replica.snapshot())
    manifest, size, rng = run.manifest, run.config.eval.batch_size, np.random.default_rng(0)
    for events in replica.shards.events(manifest.split("val"), size):
        replica.observe(events)
    evaluator, history, scores = replica.evaluator("test"), replica.history, []
    for events, _ in evaluator.batches():
        batch = history.open(events, Visibility(run.config.protocol))
        if leak:
            batch.cutoff = torch.arange(len(events))
        groups = torch.ones(len(events), 1, dtype=torch.bool)
        both = rank_events(run.config, replica.model, history, batch, slice(None), None, groups).scores
        if random_source:
            src = torch.tensor(rng.integers(0, manifest.num_sources or manifest.num_nodes, len(events)))
            dst = torch.tensor(rng.integers(manifest.min_dst, manifest.max_dst + 1, (len(events), 1)))
            false = replica.model.score(history, Query(src, dst, batch.t, batch.cutoff))
            both = torch.cat([both[:, :1], false], 1)
        scores.append(both.numpy())
        history.commit()
    everything = np.concatenate(scores)
    parts = everything, everything[~evaluator.familiar[:, 0]]
    return " / ".join(f"{100 * (classification_metrics(part, size)['ap'] or 0):.2f}" for part in parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+")
    torch.set_num_threads(1)
    for location in parser.parse_args().runs:
        run = StoredRun.open(location)
        terms = [run.manifest.name, run.config.model.name, run.config.protocol]
        terms += ["trained with random sources"] * run.config.train.random_sources
        print(f"{location} ({', '.join(terms)}): transductive / inductive")
        print("  as run:", rescore(run, False, False))
        print("  a random source too:", rescore(run, True, False))
        print("  and a leak of earlier rows with the same time:", rescore(run, True, True))


if __name__ == "__main__":
    main()
