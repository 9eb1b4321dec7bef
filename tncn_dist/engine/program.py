"""Runs a static step in the fastest form that proves to equal the eager one."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tncn_dist.config.fields import EngineConfig
from tncn_dist.engine.backup import Backup
from tncn_dist.engine.capture import Step, capture, has_compiler
from tncn_dist.engine.group import Group, PeerError

#: Steps that are taken both ways and compared. The first has the recording's inputs, and so proves least.
TRIALS = 3
#: How far a step's change of the state may be off, as a share of that change; its results get a tenth.
#: Adam's first steps turn the rounding of a gradient near zero into a whole step, hence the sizes.
TOLERANCES = {"fp32": 0.05, "tf32": 0.2, "bf16": 0.4}
Say = Callable[[str], None]


class Form(NamedTuple):
    captured: bool = False
    fused: bool = False

    def __str__(self) -> str:
        return " and ".join(name for name in self._fields if getattr(self, name)) or "eager"


class Forms:
    """The forms that a worker may still try, best first. Its programs share this, so each fails only once."""

    def __init__(self, engine: EngineConfig, group: Group, warn: Say, note: Say = lambda text: None) -> None:
        on_cuda = group.device.type == "cuda"
        captured = engine.capture is True or (engine.capture == "auto" and on_cuda)
        fused = engine.compile is True
        if engine.compile == "auto" and on_cuda:
            present = torch.tensor([has_compiler(group.device)], dtype=torch.int64, device=group.device)
            fused = all(row[0] for row in group.gather(present))
        # An FX graph cannot hold compiled code, so a CPU gets one or the other.
        wanted = [Form(captured and on_cuda, True)] * fused + [Form(captured=True)] * captured
        self.untried, self.warn, self.tolerance = wanted, warn, TOLERANCES[engine.precision]
        self.note = note


class StaticProgram:
    """Calling this takes one step. Its results are valid until the next.

    The first steps are taken twice from the same state, eagerly and in the best form. If any worker cannot
    build that form or gets another outcome from it, all restore their state and go on to the next form.
    """

    def __init__(
        self,
        step: Step,
        state: Callable[[], Mapping[str, Tensor]],
        fusable: tuple[Any, list[str]],
        group: Group,
        forms: Forms,
    ) -> None:
        """
        Args:
            state: Every tensor that the step writes.
            fusable: An object and the names of its methods that may be compiled. Those must write no
                state, since compiled code may round differently on each worker.
        """
        self.step, self.state, self.fusable, self.group = step, state, fusable, group
        self.forms = forms
        self.form, self._trials = Form(), TRIALS
        self._replay: Step | None = None

    def __call__(self) -> tuple[Tensor, ...]:
        if self._trials and (self._replay is not None or self.forms.untried):
            return self._trial()
        return (self._replay or self.step)()

    def close(self) -> None:
        """NCCL cannot shut down while a graph holds its collectives."""
        self._replay, self._trials = None, 0

    def _trial(self) -> tuple[Tensor, ...]:
        backup, failures = Backup(self.state(), self.group.device), []
        expected = [result.clone() for result in self.step()]
        changes, results = backup.changes(), None
        while results is None and (self._replay is not None or self.forms.untried):
            backup.restore()
            cause = self._build(backup) if self._replay is None else None
            if cause is None and self._replay is not None:
                results = self._replay()
                self.group.wait_for()
                differing = backup.first_difference(changes, self.forms.tolerance)
                if not all(map(self._is_close, results, expected)):
                    differing = "its results"
                cause = self.group.first_message(
                    differing and f"it differs from the eager step in {differing}"
                )
            if cause is not None:
                failures.append(f"{self.form} ({cause})")
                self.forms.untried = [form for form in self.forms.untried if form != self.form]
                self.form, self._replay, self._trials, results = Form(), None, TRIALS, None
        if results is None:
            backup.restore()
            results = self.step()
        self._trials -= 1
        if failures:
            self.forms.warn(
                f"the step cannot run {', or '.join(failures)}. All workers go on with the {self.form} step, "
                "which is slower; nothing is lost"
            )
        return results

    def _build(self, backup: Backup) -> str | None:
        """Make the best form that is left. Returns why that failed on any worker."""
        self.form, cause = self.forms.untried[0], None
        self._replay = self.step
        record: Callable[[Step], Step] = partial(capture, group=self.group)
        for stage in [self._fuse] * self.form.fused + [record] * self.form.captured:
            try:
                self._replay = stage(self._replay)
            except Exception as error:
                inner = error.__cause__ if isinstance(error, PeerError) else error
                cause = f"{type(inner).__name__}: {next(iter(str(inner).strip().splitlines()), '')}"
            backup.restore()
            if (cause := self.group.first_message(cause)) is not None:
                break
        return cause

    def _fuse(self, step: Step) -> Step:
        self.forms.note("compiling a step, which can take minutes; engine.compile=false skips this")
        owner, names = self.fusable
        methods = {name: torch.compile(getattr(owner, name), dynamic=False, fullgraph=True) for name in names}

        def fused() -> tuple[Tensor, ...]:
            vars(owner).update(methods)
            try:
                return step()
            finally:
                for name in names:
                    del vars(owner)[name]

        with self.group.muted():
            fused()
        return fused

    def _is_close(self, result: Tensor, expected: Tensor) -> bool:
        if self.form.fused and not result.is_floating_point():  # other rounding may turn a near tie
            return True
        error, size = ((result.double() - expected.double()).norm(), expected.double().norm())
        return bool(error <= self.forms.tolerance / 10 * size)
