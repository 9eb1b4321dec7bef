"""Runs a static step in the fastest form that fits the device, and that proves to equal the eager step."""

import gc
import math
import os
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tncn_dist.config.fields import EngineConfig
from tncn_dist.engine.group import Group, PeerError
from tncn_dist.engine.memory import free_on_gpu, free_on_host, gib
from tncn_dist.engine.static.backup import Backup
from tncn_dist.engine.static.capture import Step, capture, warm_up
from tncn_dist.engine.static.compiling import Compiler, has_compiler
from tncn_dist.model.protocol import Fuse, unfused
from tncn_dist.state.history import History

#: Steps that are taken both ways and compared. The first of them has the inputs of the recording, so only
#: the later ones can show that a recording has kept a number which should have changed.
TRIALS = 3
#: A program is in its final form after these: one eager step, and the trials.
FIRST_STEPS = 1 + TRIALS
#: How far a step's change of the state may be off, as a share of that change; its results get a tenth.
#: Adam's first steps turn the rounding of a gradient near zero into a whole step, hence the sizes.
TOLERANCES = {"fp32": 0.05, "tf32": 0.2, "bf16": 0.4}
#: GPU memory that a graph has to leave, for comparing and saving the state between steps.
SPARE_BYTES = 2**29
#: A graph may take this many times the memory of the eager step, since it cannot return blocks to CUDA.
GRAPH_SLACK = 1.25
Say = Callable[[str], None]


def copy_fits_gpu(state: int, step: float, free: int) -> bool:
    """Whether the guard's copy of the `state` leaves room for a graph, and for an eager `step` beside it."""
    return state + 2 * GRAPH_SLACK * step + SPARE_BYTES <= free


class Form(NamedTuple):
    captured: bool = False
    fused: bool = False

    def __str__(self) -> str:
        return " and ".join(name for name in self._fields if getattr(self, name)) or "eager"


def wanted_forms(engine: EngineConfig, on_cuda: bool, can_compile: bool) -> list[Form]:
    """The forms other than the eager one that the config asks for, best first."""
    captured = on_cuda if engine.capture == "auto" else engine.capture
    fused = on_cuda and can_compile if engine.compile == "auto" else engine.compile
    # An FX graph cannot hold compiled code, so a CPU gets one or the other.
    forms = [Form(captured and on_cuda, fused=True)] if fused else []
    return [*forms, Form(captured=True)] if captured else forms


class Forms:
    """What a worker's programs have in common: the forms that have not failed yet, and the device."""

    def __init__(self, engine: EngineConfig, group: Group, warn: Say, note: Say = lambda text: None) -> None:
        on_cuda = group.device.type == "cuda"
        can_compile = on_cuda and group.all_agree(has_compiler(group.device))
        self.untried = wanted_forms(engine, on_cuda, can_compile)
        self.warn, self.note, self.tolerance = warn, note, TOLERANCES[engine.precision]
        self.programs: list[StaticProgram] = []
        self.latest: StaticProgram | None = None  #: The one that took the latest step.

    def close(self) -> None:
        """NCCL cannot shut down while a graph holds its collectives."""
        for program in self.programs:
            program.drop_graph()
        self.programs, self.latest = [], None


class StaticProgram:
    """Calling this takes one step. Its results are valid until the next step of any program.

    The first step is eager, and shows how much memory a step needs. The next ones are taken twice from the
    same state, in the best form and eagerly. If any worker cannot build that form or gets another outcome
    from it, all keep the eager outcome and go on to the next form.

    A CUDA graph holds its memory between steps. Where the GPU has no room for another step beside it, the
    graph is dropped and later recorded again. So whatever fits eagerly, runs.
    """

    def __init__(
        self,
        step: Callable[[Fuse], tuple[Tensor, ...]],
        state: Callable[[], Mapping[str, Tensor]] | None,
        history: History,
        group: Group,
        forms: Forms,
    ) -> None:
        """
        Args:
            step: It applies its argument to the functions that may be compiled. Those must write no state,
                since compiled code may round differently on each worker.
            state: Every tensor that the step writes. Without that it cannot be guarded, and stays eager.
        """
        self.step, self.state, self.history, self.group, self.forms = step, state, history, group, forms
        self.form = Form()
        self._run: Step = partial(step, unfused)  # in `form`, but for the recording
        self._replay: Step | None = None
        self._trials, self._bytes = TRIALS, math.inf
        self._on_cuda = group.device.type == "cuda"
        self._stream = torch.cuda.Stream(group.device) if self._on_cuda and state else None
        forms.programs.append(self)

    def __call__(self) -> tuple[Tensor, ...]:
        if self.forms.latest is not self:
            self.forms.latest = self
            if self._replay is None:
                self._make_room()
        if self._bytes == math.inf:
            return self._first_step()
        if self.state is not None and self._trials and (any(self.form) or self.forms.untried):
            return self._trial(self.state())
        if self.form.captured and self._replay is None and (cause := self._on_all(self._record)):
            self._warn([self._give_up(cause)])
        return (self._replay or self._run)()

    def drop_graph(self) -> None:
        if self._on_cuda:
            self._replay = None

    def _first_step(self) -> tuple[Tensor, ...]:
        if not self._on_cuda:
            self._bytes = 0
            return self._run()
        self._free_bytes()
        before, results = torch.cuda.memory_reserved(self.group.device), self._run()
        self._bytes = torch.cuda.memory_reserved(self.group.device) - before
        return results

    def _trial(self, state: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        failures, backup = [], self._back_up(state)
        while backup is not None and not any(self.form) and self.forms.untried:
            if not (cause := self._build(backup)):
                self._trials = TRIALS if any(self.form) else 0
                break
            failures.append(self._give_up(cause))
        if self.form.captured and self._replay is None and (cause := self._on_all(self._record)):
            failures.append(self._give_up(cause))
        if backup is None or not any(self.form):
            self._warn(failures)
            return self.step(unfused)

        found = (self._replay or self._run)()
        self.group.wait_for()
        found, changes = tuple(result.clone() for result in found), backup.changes()
        backup.restore()
        self._make_room()
        results = self.step(unfused)
        differing = backup.first_difference(changes, self.forms.tolerance)
        if not all(map(self._is_close, found, results)):
            differing = "its results"

        self._trials -= 1
        cause = self._on_all(lambda: differing and f"it differs from the eager step in {differing}")
        if not cause and self.form.captured and self._replay is None:
            cause = self._on_all(self._record)  # now, so that the next trial has other inputs
        self._warn([*failures, self._give_up(cause)] if cause else failures)
        return results

    def _back_up(self, state: Mapping[str, Tensor]) -> Backup | None:
        """On the GPU if that has ample room, and else on the host. Without room, no form can be checked."""
        size, place = sum(tensor.nbytes for tensor in state.values()), torch.device("cpu")
        if self._on_cuda and copy_fits_gpu(size, self._bytes, self._free_bytes()):
            place = self.group.device
        free, workers = free_on_host(), int(os.getenv("LOCAL_WORLD_SIZE", "1"))
        if self.group.all_agree(place.type == "cuda" or free is None or workers * size < free):
            return Backup(state, place)
        if not any(self.form):
            self.form = self.forms.untried[0]
        self.forms.untried = []
        self._warn([self._give_up(f"no memory is left for the copy of {gib(size)} that checks it")])
        return None

    def _build(self, backup: Backup) -> str | None:
        """Make the best form that is left. Returns why that failed on any worker."""
        self.form, compiler = self.forms.untried[0], Compiler()
        self._run = partial(self.step, compiler if self.form.fused else unfused)
        if self.form.fused:
            self.forms.note("compiling a step, which can take minutes; engine.compile=false skips this")

        cause = self._on_all(partial(warm_up, self._run, self.group, self._stream))
        if self.form.fused and not cause and not self.group.all_agree(compiler.has_run):
            self.form, self._run = self.form._replace(fused=False), partial(self.step, unfused)
        backup.restore()
        if self.form.captured and not cause:
            cause = self._on_all(self._record)
            backup.restore()
        return cause

    def _record(self) -> str | None:
        self._free_bytes()
        self._replay = capture(self._run, self.group, self._stream)
        if self._on_cuda and (free := torch.cuda.mem_get_info(self.group.device)[0]) < SPARE_BYTES:
            return f"its graph leaves only {gib(free)} of the GPU's memory"
        return None

    def _on_all(self, work: Callable[[], str | None]) -> str | None:
        """Each worker does the work alone, however long that takes. Returns the first worker's complaint."""

        def attempt() -> str | None:
            try:
                return work()
            except Exception as error:  # only its text is kept, since its traceback holds the step's tensors
                inner = error.__cause__ if isinstance(error, PeerError) else error
                first_line = str(inner).strip().partition("\n")[0]
                return f"{type(inner).__name__}: {textwrap.shorten(first_line, 240, placeholder='...')}"

        return self.group.each_alone(attempt, lambda: self.forms.note("a step is still being compiled"))

    def _give_up(self, cause: str) -> str:
        failed, self.form, self._trials = self.form, Form(), TRIALS
        self.forms.untried = [
            form for form in self.forms.untried if form not in (failed, failed._replace(fused=True))
        ]
        self._run, self._replay = partial(self.step, unfused), None
        gc.collect()  # a failed step leaves cycles that hold its tensors
        self._make_room()
        return f"{failed} ({cause})"

    def _warn(self, failures: list[str]) -> None:
        if failures:
            following = self.form if any(self.form) else next(iter(self.forms.untried), Form())
            self.forms.warn(
                f"the step cannot run {', or '.join(failures)}. All workers go on with the {following} step, "
                "which is slower; nothing is lost"
            )

    def _make_room(self) -> None:
        """Drop the graphs, if any worker might not fit a step of this program beside them."""
        needed = GRAPH_SLACK * self._bytes + SPARE_BYTES
        if self._on_cuda and not self.group.all_agree(self._free_bytes() >= needed):
            for program in self.forms.programs:
                program.drop_graph()
            self._free_bytes()

    def _free_bytes(self) -> int:
        if not self._on_cuda:
            return 0
        self.group.wait_for()
        self.history.discard_batch()
        return free_on_gpu(self.group.device)

    def _is_close(self, result: Tensor, expected: Tensor) -> bool:
        if result.equal(expected) or (self.form.fused and not result.is_floating_point()):
            return True  # fused code rounds in other ways, which may turn a near tie and so change a rank
        error, size = (result.double() - expected.double()).norm(), expected.double().norm()
        return bool(error <= self.forms.tolerance / 10 * size)
