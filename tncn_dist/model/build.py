"""The model that a config names."""

import inspect

import torch

from tncn_dist.config import own_settings
from tncn_dist.config.fields import RULES, Config
from tncn_dist.config.user_models import ModelError, class_of, require_given
from tncn_dist.data.events import StreamInfo
from tncn_dist.model.plus import TNCNPlus
from tncn_dist.model.protocol import LinkModel, has_embeddings
from tncn_dist.model.rules import Rule
from tncn_dist.model.tgn import TGN
from tncn_dist.model.tncn import TNCN

MODELS: dict[str, type[LinkModel]] = {
    "tncn": TNCN,
    "tncn-plus": TNCNPlus,
    "tgn": TGN,
    **dict.fromkeys(RULES, Rule),
}


def model_class(name: str) -> type[LinkModel]:
    """Refuses all that breaks the protocol and shows without an instance."""
    require_given(name)
    cls = MODELS.get(name) or class_of(name)
    if cls is None or not issubclass(cls, LinkModel):
        raise ModelError(f"{name} is not a subclass of tncn_dist.nn.LinkModel")
    calls: dict[str, tuple[str, ...]] = {
        "__init__": ("info", "settings"),
        "tables": (),
        "forward": ("history", "query", "noise"),
    }
    if cls.forward is LinkModel.forward and has_embeddings(cls):
        del calls["forward"]
        calls["embed"] = "history", "nodes", "cutoff", "noise"
        calls["decode_pairs"] = "history", "query", "z_u", "z_v"
    for method, arguments in calls.items():
        call = f"{method}({', '.join(('self', *arguments))})"
        if method != "__init__" and getattr(cls, method) is getattr(LinkModel, method, None):
            raise ModelError(f"{name} does not define {call}")
        try:
            inspect.signature(getattr(cls, method)).bind(None, *arguments)
        except TypeError as error:
            raise ModelError(f"{name} cannot be called as {call}: {error}") from None
    return cls


def build_model(config: Config, info: StreamInfo, device: torch.device) -> LinkModel:
    """Weights are drawn on the CPU from the seed, so every worker and device starts with the same."""
    cls = model_class(config.model.name)
    settings = config.model if config.model.name in MODELS else own_settings.instance(config.model, cls)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        model = cls(info, settings)
    model.bf16, model.is_managed = config.engine.precision == "bf16", True
    return model.to(device).eval()
