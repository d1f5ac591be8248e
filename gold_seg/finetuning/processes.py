"""The processes that `torchrun` starts, and the workers that read for each. One alone needs none of it."""

import io
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from gold_seg.errors import UserError

T = TypeVar("T")
MOST_WORKERS = 8
#: The others wait while the first process looks through the drives.
LONGEST_WAIT = timedelta(days=1)


@dataclass(frozen=True)
class Processes:
    rank: int = 0
    size: int = 1

    @property
    def first(self) -> bool:
        return self.rank == 0

    def by_first(self, work: Callable[[], T]) -> T:
        """The first process does the `work`, and all get its result or its `UserError`."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None]
        try:
            outcome = [work()] if self.first else outcome
        except UserError as error:
            outcome = [error]
        dist.broadcast_object_list(outcome, 0, device=torch.device("cpu"))
        if isinstance(outcome[0], UserError):
            raise outcome[0]
        return outcome[0]

    def add_up(self, tensors: Iterable[Tensor]) -> None:
        """Each becomes the sum over all processes."""
        if self.size > 1:
            parts = list(tensors)
            dist.all_reduce(flat := torch.cat([each.flatten() for each in parts]))
            for each, total in zip(parts, flat.split([each.numel() for each in parts]), strict=True):
                each.copy_(total.view(each.shape))

    def agree(self, tensors: Iterable[Tensor]) -> None:
        """Each gets the first process's values."""
        if self.size > 1:
            parts = [each.detach() for each in tensors]
            self.add_up(each if self.first else each.zero_() for each in parts)

    def wait(self) -> None:
        self.add_up([torch.zeros(1)])

    def device(self, name: str) -> str:
        """Each process takes a GPU of its own."""
        if self.size == 1 or name not in ("auto", "cuda") or not torch.cuda.is_available():
            return name
        torch.cuda.set_device(index := int(os.environ.get("LOCAL_RANK", self.rank)) % torch.cuda.device_count())
        return f"cuda:{index}"


ALONE = Processes()


@contextmanager
def joined() -> Iterator[Processes]:
    """Meanwhile the first process alone shows its progress."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield ALONE
        return
    if own := not dist.is_initialized():
        with_nccl = torch.cuda.is_available() and dist.is_nccl_available()
        dist.init_process_group("cpu:gloo,cuda:nccl" if with_nccl else "gloo", timeout=LONGEST_WAIT)
    try:
        with redirect_stderr(io.StringIO()) if dist.get_rank() else nullcontext():
            yield Processes(dist.get_rank(), dist.get_world_size())
    finally:
        if own:
            dist.destroy_process_group()


def workers_for(device: torch.device) -> int:
    """On a CPU, the cores have the network to compute. Workers are forked, since a stream can't be pickled."""
    if device.type == "cpu" or sys.platform != "linux":
        return 0
    return min(MOST_WORKERS, len(os.sched_getaffinity(0)) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


def loaded(dataset: Dataset[T], workers: int, indices: Iterable[int] | None = None) -> Generator[T, None, None]:
    """The items as they are, prepared ahead by so many workers. No random number of the caller's is drawn."""
    options: dict[str, Any] = {"num_workers": workers, "multiprocessing_context": "fork"} if workers else {}
    yield from DataLoader(
        dataset, None, sampler=indices, collate_fn=lambda item: item, generator=torch.Generator(), **options
    )
