"""Runs the checks: the quick ones before every training, and all of them for `tncn check`."""

import contextlib
from collections.abc import Callable, Container, Iterator

import torch

from tncn_dist.config.fields import MODEL_NAMES, Config
from tncn_dist.config.user_models import ModelError, described
from tncn_dist.conformance.bench import NODES, Bench, Broken, trained_weights
from tncn_dist.conformance.scores import check_leaks, check_purity, check_state
from tncn_dist.conformance.static import check_static
from tncn_dist.conformance.structure import check_structure
from tncn_dist.conformance.workers import check_workers
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.shards import stream_info
from tncn_dist.engine.messages import Record, note, warning
from tncn_dist.errors import TncnError
from tncn_dist.model.build import model_class

#: Edge features and node features of the made-up stream, when no shards say how many there are.
FEATURES = 3, 2


def try_model(config: Config, manifest: Manifest) -> list[Record]:
    """Refuse a user's model that cannot be trained, and say which of its weights would not be."""
    name = config.model.name
    if name in MODEL_NAMES:
        return []
    bench = _bench(config, manifest)
    with _naming_faults(name):
        if idle := check_structure(bench):
            return [warning(f"{name} {_untrained(idle)}")]
        return (
            [] if trained_weights(bench.model()) else [note(f"{name} has no weights: it is only evaluated")]
        )


def check_model(
    config: Config, manifest: Manifest | None, show: Callable[[str], None], only: Container[str] | None = None
) -> dict[str, str]:
    """Each check's outcome. If any has failed, one error names them all."""
    name, bench = config.model.name, _bench(config, manifest)
    with _naming_faults(name):
        idle = check_structure(bench)

    def check_gradients(bench: Bench) -> None:
        if idle:
            raise Broken(_untrained(idle))

    checks: dict[str, Callable[[Bench], str | None]] = {
        "gradients": check_gradients,
        "pair purity": check_purity,
        "no leaks": check_leaks,
        "worker agreement": check_workers,
        "checkpoints and new nodes": check_state,
        "static step": check_static,
    }
    outcomes, failures = {}, []
    for title, check in checks.items():
        if only is not None and title not in only:
            continue
        try:
            with _naming_faults("it"):
                skipped = check(bench)
            outcomes[title] = f"skipped: {skipped}" if skipped else "passed"
        except ModelError as error:
            outcomes[title] = "FAILED"
            failures.append(f"\n  {title}: {error}")
        show(f"{title:<27}{outcomes[title]}")
    if failures:
        raise ModelError(f"{name} breaks the model protocol{''.join(failures)}")
    return outcomes


def _bench(config: Config, manifest: Manifest | None) -> Bench:
    model_class(config.model.name)
    if manifest is None:
        return Bench(config, *FEATURES)
    info = stream_info(manifest, config.model)
    return Bench(config, info.edge_dim, info.node_dim)


def _untrained(names: list[str]) -> str:
    listed = ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)
    return (
        f"gives no gradient to {listed}, which would stay untrained. A table's update runs without "
        "gradients, so `forward` has to replay it. Freeze with requires_grad_(False) what is meant to stay"
    )


@contextlib.contextmanager
def _naming_faults(subject: str) -> Iterator[None]:
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            yield
    except Broken as error:
        raise ModelError(f"{subject} {error}") from error.__cause__
    except TncnError:
        raise
    except Exception as error:
        raise ModelError(
            f"{subject} fails on a made-up stream of {NODES} nodes: {described(error)}"
        ) from error
