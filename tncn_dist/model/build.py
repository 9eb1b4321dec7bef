"""The model that a config names."""

import torch

from tncn_dist.config.fields import RULES, Config
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.fast.tncn import TunedTGN, TunedTNCN, TunedTNCNPlus
from tncn_dist.model.protocol import LinkModel
from tncn_dist.model.rules import Rule

MODELS: dict[str, type[LinkModel]] = {
    "tncn": TunedTNCN,
    "tncn-plus": TunedTNCNPlus,
    "tgn": TunedTGN,
    **dict.fromkeys(RULES, Rule),
}


def build_model(config: Config, info: StreamInfo, device: torch.device) -> LinkModel:
    """Weights are drawn on the CPU from the seed, so every worker and device starts with the same."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        model = MODELS[config.model.name](info, config.model)
    model.bf16 = config.engine.precision == "bf16"
    return model.to(device).eval()
