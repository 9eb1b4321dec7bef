"""The model that a config names."""

import torch

from tncn_dist.config.fields import RULES, Config
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.protocol import LinkModel
from tncn_dist.model.rules import Rule
from tncn_dist.model.tncn import TNCN


def build_model(config: Config, info: StreamInfo, device: torch.device) -> LinkModel:
    """Weights are drawn on the CPU from the seed, so every worker and device starts with the same."""
    if config.model.name in RULES:
        return Rule(config.model, info)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        model = TNCN(config.model, info, bf16=config.engine.precision == "bf16")
    if config.engine.compile:
        model.encoder.fuse()
    return model.to(device)
