"""Peak memory as the bytes of live tensors, which means the same on every device."""

import gc
import types
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

#: These lead to everything in the process.
_NOT_FOLLOWED = (type, types.ModuleType, types.FunctionType, types.MethodType, types.FrameType)


class PeakMemory(TorchDispatchMode):
    """After `with PeakMemory(method) as memory:`, `memory.peak` is the most bytes that were alive at once.

    It counts the tensors that `owners` hold at the start, such as weights and optimiser state, and all that the block
    creates. A kernel's own scratch space and an allocator's cache are left out. It slows the block: don't time that.
    """

    def __init__(self, *owners: object) -> None:
        super().__init__()
        self.live = self.peak = 0
        self._storages: dict[int, tuple[weakref.ref[Any], int]] = {}
        for tensor in _held_tensors(owners):
            self._count(tensor)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            if isinstance(leaf, Tensor):
                self._count(leaf)
        return result

    def _count(self, tensor: Tensor) -> None:
        if tensor.is_meta or tensor.layout != torch.strided:
            return
        # Views share a storage, whose Python object lives for as long as its memory does.
        storage = tensor.untyped_storage()
        key = id(storage)
        reference, counted = self._storages.get(key) or (weakref.ref(storage, lambda _: self._release(key)), 0)
        self._storages[key] = reference, storage.nbytes()
        self.live += storage.nbytes() - counted
        self.peak = max(self.peak, self.live)

    def _release(self, key: int) -> None:
        self.live -= self._storages.pop(key)[1]


def _held_tensors(owners: tuple[object, ...]) -> Iterator[Tensor]:
    seen: dict[int, object] = {}
    waiting = list(owners)
    while waiting:
        each = waiting.pop()
        if id(each) in seen or issubclass(type(each), _NOT_FOLLOWED):
            continue
        seen[id(each)] = each
        if issubclass(type(each), Tensor):
            assert isinstance(each, Tensor)
            yield each
            waiting.append(each.grad if each.is_leaf else None)
        else:
            waiting.extend(gc.get_referents(each))
