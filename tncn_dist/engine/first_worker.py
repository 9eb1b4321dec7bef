"""What worker 0 does with the run's folder on behalf of all, at once or in the background."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import torch
from torch import Tensor

from tncn_dist.data.storage import Folder
from tncn_dist.engine.group import Group
from tncn_dist.errors import DataError, RunError, TncnError
from tncn_dist.runs.folder import writing_to

Write = Callable[[Mapping[str, Tensor]], None]


class HostCopy:
    """Tensors that later steps do not change, and that a thread can read without a call into CUDA.

    Its memory serves again for the next copy of the same names, since new pages cost more than copying.
    """

    def __init__(self) -> None:
        self._held: dict[str, Tensor] = {}

    def of(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        for name, tensor in tensors.items():
            if name not in self._held or self._held[name].shape != tensor.shape:
                self._held[name] = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu")
        return {name: self._held[name].copy_(tensor.detach()) for name, tensor in tensors.items()}


class FirstWorker:
    """Every worker makes the same calls, in the same order, but for `close`."""

    def __init__(self, group: Group, folder: Folder) -> None:
        self.group, self.folder = group, folder
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="saving")
        self._latest: Future[None] | None = None
        self._afterwards: list[Callable[[], None]] = []

    @property
    def is_writing(self) -> bool:
        return self._latest is not None and not self._latest.done()

    def do(self, action: Callable[[], int | None]) -> int:
        """Worker 0 acts, and all get its number or its error, so that none is left waiting."""
        number, failure = 0, b""
        if self.group.rank == 0:
            try:
                with writing_to(self.folder):
                    number = action() or 0
            except TncnError as error:
                failure = bytes([isinstance(error, DataError)]) + str(error).encode(errors="replace")
        number = self.group.from_rank_zero(-len(failure) if failure else number)
        if number >= 0:
            return number
        sent = torch.tensor(list(failure.ljust(-number)), device=self.group.device)
        is_data, *message = self.group.gather(sent)[0]
        raise (DataError if is_data else RunError)(bytes(message).decode())

    def write(
        self, write: Write, tensors: Mapping[str, Tensor], then: Callable[[], None], behind: HostCopy | None
    ) -> None:
        """Worker 0 writes the tensors, and all call `then` once they know that it has.

        Writes end in the order of these calls, and none follows one that failed. If `behind` is given, this
        one goes on in the background, from that copy, which is then in use until `settle`.
        """
        if behind is None:
            self.settle()
            self.do(partial(write, tensors))
            return then()
        self._afterwards.append(then)
        if self.group.rank == 0:
            self._latest = self._thread.submit(_after, self._latest, write, behind.of(tensors))

    def settle(self) -> None:
        """Wait for the writes in the background, and raise their error on every worker."""
        latest, afterwards, self._latest, self._afterwards = self._latest, self._afterwards, None, []
        if afterwards:
            self.do(lambda: None if latest is None else latest.result())
        for then in afterwards:
            then()

    def close(self) -> None:
        """Let those writes end. It meets no other worker, so a run that has failed still keeps them."""
        self._thread.shutdown()


def _after(earlier: Future[None] | None, write: Write, tensors: Mapping[str, Tensor]) -> None:
    if earlier is not None:
        earlier.result()
    write(tensors)
