"""Every setting of a run, typed. docs/configuration.md lists them, and `loading` fills them in."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal

from tncn_dist.errors import UserError

MAX_HOP = 3
RULES = ("edgebank", "recency")
#: Shipped models that are written against the public protocol, as a user's would be.
BASELINES = {"jodie": "tncn_dist.baselines.jodie:JODIE", "dyrep": "tncn_dist.baselines.dyrep:DyRep"}
MODEL_NAMES = ("tncn", "tncn-plus", "tgn", *BASELINES, *RULES)
RULE_PAIRS = 2**27  # a rule holds little else, so it gets a larger pair table
HOP_RANGES = {"none": "", "1": "1,1", "0-1": "0,1 1,0 1,1", "0-2": "0,1 1,0 1,1 1,2 2,1 2,2"}
Switch = bool | Literal["auto"]
Signal = Literal["age", "pairs", "popularity", "debuts", "scaling", "next", "walks"]
#: The signals that each one reads. None comes before one that it needs.
SIGNALS_NEEDED = {"debuts": {"pairs", "popularity"}, "next": {"pairs", "popularity"}, "walks": {"next"}}


def parse_hops(text: str) -> tuple[tuple[int, int], ...]:
    """A named range, or pairs such as "0,1 1,1 1,3", as sorted (i, j)."""
    pairs = HOP_RANGES.get(text, text).replace(";", " ").split()
    if not text.strip("; ") or not all(re.fullmatch(f"[0-{MAX_HOP}],[0-{MAX_HOP}]", pair) for pair in pairs):
        raise UserError(
            f"model.cn_hops is {text!r}: use none, 1, 0-1, 0-2, or pairs of hops up to {MAX_HOP} "
            "such as '0,1 1,3'"
        )
    return tuple(sorted({(int(pair[0]), int(pair[2])) for pair in pairs}))


def features_read(setting: str, stored: int) -> int:
    """How many of a stream's `stored` features `model.edge_features` or `model.node_features` leaves in."""
    if not re.fullmatch(r"all|none|[0-9]+", setting):
        raise UserError(
            f"model.edge_features and model.node_features take all, none or a number, not {setting!r}"
        )
    return stored if setting == "all" else 0 if setting == "none" else min(int(setting), stored)


@dataclass(frozen=True)
class ModelConfig:
    #: One of MODEL_NAMES, or a class of the user's as `package.module:Class`.
    name: str = "tncn"
    #: Common neighbours: `none`, `1`, `0-1`, `0-2`, or pairs (i, j) such as `0,1 1,3`. `tgn` has none.
    cn_hops: str = "0-1"
    #: How they are extracted. Both give the same result.
    cn_backend: Literal["rows", "torch-sparse"] = "rows"
    #: A classic measure of closeness that `tgn` gives its head as well.
    heuristic: Literal["none", "cn", "ra", "aa", "ppr", "elph"] = "none"
    #: K, the latest events that each node keeps.
    neighbors: int = 10
    #: Width of a node's memory.
    memory_dim: int = 100
    #: Width of a node's embedding; a multiple of `heads`.
    embedding_dim: int = 100
    #: Width of the time encoding.
    time_dim: int = 100
    #: Width of the head's hidden layer.
    hidden_dim: int = 256
    #: Attention heads.
    heads: int = 2
    #: Dropout of the attention weights.
    dropout: float = 0.1
    #: Learn the cosine frequencies, as the authors do. Runs then depend on float rounding.
    learn_time: bool = False
    #: Standardise the edge features, or the node features, if one has a mean or deviation of 10 or more.
    scale_large_features: bool = True
    #: The edge features that the model reads: `all`, `none`, or a number N for the first N.
    edge_features: str = "all"
    #: The same for the node features.
    node_features: str = "all"
    #: The additions of `tncn-plus` that are on: `age`, `pairs`, `popularity`, `debuts`, `scaling`, `next`,
    #: `walks`.
    signals: tuple[Signal, ...] = ()
    #: Most slots of the pair table, at 44 bytes each. `edgebank` and `recency` default to four times as many.
    max_pairs: int = 2**25
    #: `edgebank` remembers this share of the training split's duration; 0 is unlimited.
    edgebank_window: float = 0.0
    #: `recency` ranks by the pair's last event, or by the destination's alone.
    recency_rule: Literal["pair", "destination"] = "pair"
    #: The fields of the model's own `Settings`, if it is a class of the user's or one of BASELINES.
    settings: dict[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class TrainConfig:
    #: Most passes over the training split.
    epochs: int = 10
    #: Stop after this many epochs without a better validation score.
    patience: int = 3
    #: Events of one optimiser step, over all workers together.
    batch_size: int = 200
    #: Inside a larger batch, neighbours and statistics advance every this many events; 0 is never.
    history_every: int = 0
    #: Adam's learning rate at batch 200.
    lr: float = 1e-4
    #: The rate grows, and Adam's averages shorten, with (batch_size / 200) to this power.
    lr_batch_power: float = 0.5
    #: Steps over which the rate rises from zero.
    warmup_steps: int = 0
    #: `cosine` lowers the rate to zero over `epochs`.
    schedule: Literal["constant", "cosine"] = "constant"
    #: Binary cross-entropy, or a softmax over each event's candidates.
    loss: Literal["bce", "softmax"] = "bce"
    #: Negatives an event, drawn from all destinations.
    uniform_negatives: int = 1
    #: Each of those has a random source too, as in the authors' script for average precision.
    random_sources: bool = False
    #: Negatives an event, drawn from its source's distinct past destinations.
    historical_negatives: int = 0
    #: Those destinations are as of a random moment in this latest share of the stream so far.
    historical_lag: float = 0.0
    #: The softmax weighs its negatives to stand for this many, up to ten of them historical; 0 does not.
    rank_among: int = 0
    #: Share of the nodes whose events are kept out of training, for inductive results.
    holdout: float = 0.0


@dataclass(frozen=True)
class EvalConfig:
    #: `mrr` ranks among many negatives; `ap` is average precision against one random negative.
    metric: Literal["mrr", "ap"] = "mrr"
    #: Rank against this many uniform negatives in place of the stored ones; 0 uses the stored ones.
    uniform_negatives: int = 0
    #: Events between updates of the history. TGB's protocol is 200.
    batch_size: int = 200
    #: Run the test split after training.
    test: bool = True


@dataclass(frozen=True)
class EngineConfig:
    #: How gradients are summed and applied.
    strategy: Literal["ddp", "deepspeed"] = "ddp"
    #: DeepSpeed's JSON config: a file, or `zero0`, `zero1` or `zero2` of `configs/`.
    deepspeed_config: str = "zero1"
    #: Precision of the matrix products; `tf32` is for CUDA. Weights, times, stored memory and a CPU's scoring
    #: keep theirs.
    precision: Literal["fp32", "tf32", "bf16"] = "fp32"
    #: `fixed` steps are static: one program that never waits for the device. `compact` ones do less
    #: arithmetic. `auto` is `fixed` on CUDA, with `capture` or `compile`, and for training in bf16.
    shapes: Literal["auto", "fixed", "compact"] = "auto"
    #: Record the static step once and replay it, on CUDA as a CUDA graph. `auto` is true on CUDA.
    capture: Switch = "auto"
    #: Fuse the static step's model with `torch.compile`. `auto` is true on CUDA if there is a compiler.
    compile: Switch = "auto"
    #: Evaluation batches that a static step takes at once; fewer if an event has over 20 negatives.
    eval_batches: int = 128


@dataclass(frozen=True)
class FaultConfig:
    #: Minutes between checkpoints inside an epoch; 0 is never.
    checkpoint_minutes: float = 10.0
    #: Batches between checkpoints inside an epoch; 0 is never.
    checkpoint_steps: int = 0
    #: Checkpoints that are kept.
    keep_checkpoints: int = 3
    #: Write an epoch's snapshots from a copy on the host while the run goes on. `auto` is true on CUDA.
    write_behind: Switch = "auto"
    #: Times that Ray restarts the workers after one has died or hung.
    max_restarts: int = 3
    #: Seconds that a worker waits for the others before it gives up.
    timeout_seconds: float = 300.0


@dataclass(frozen=True)
class Config:
    #: Seed of the weights, the negatives and the dropout.
    seed: int = 0
    #: `official` sees earlier batches only; `ns` also sees strictly earlier times of its own batch.
    protocol: Literal["official", "ns"] = "official"
    model: ModelConfig = field(default_factory=ModelConfig)
    train: TrainConfig = field(default_factory=TrainConfig)
    eval: EvalConfig = field(default_factory=EvalConfig)
    engine: EngineConfig = field(default_factory=EngineConfig)
    faults: FaultConfig = field(default_factory=FaultConfig)


@dataclass(frozen=True)
class Resources:
    """Where a run executes. None of this changes its result."""

    workers: int = 0  #: Ray workers; 0 runs in the calling process.
    use_gpu: bool = False
    threads: int = 0  #: CPU threads a worker; 0 is one under Ray, and PyTorch's choice without it.
    wait_seconds: float = 0.0  #: How long an autoscaler may take to supply the workers.
    side_by_side: int = 1  #: Runs that share the cluster, each with this many workers.
