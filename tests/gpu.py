"""A GPU's limits on a CPU. The given tensors count as on the device, and so does all that is computed from them."""

from functools import cache
from importlib.resources import files

import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

#: Each reads a value, or the size of its result depends on one.
WAITING = ("_local_scalar_dense", "nonzero", "is_nonzero", "equal", "masked_select")


@cache
def not_on_mps():
    """The operators that have a kernel for the CPU and none for MPS, by PyTorch's own table."""
    table = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry["func"].partition("(")[0]: entry for entry in yaml.load(table, yaml.CSafeLoader)}

    def kernels(entry):
        delegate = entries.get(entry.get("structured_delegate"), {})
        return {
            key.strip() for each in (entry, delegate) for keys in each.get("dispatch", ()) for key in keys.split(",")
        }

    found = {name: kernels(entry) for name, entry in entries.items()}
    lacking = {name for name, keys in found.items() if "CPU" in keys and "MPS" not in keys}
    return {name for name in lacking if not any(key.startswith("Composite") for key in found[name])}


class Gpu(TorchDispatchMode):
    """Counts how often the host waits. With `lacking`, it refuses those operators, and float64."""

    def __init__(self, monkeypatch, model, inputs, lacking=()):
        super().__init__()
        self.lacking, self.refused, self.waits, self.storages = lacking, set(), 0, {}
        self.place([*model.state_dict().values(), *inputs])
        tolist = torch.Tensor.tolist
        monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: self.fetched(tensor))
        monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: tolist(self.fetched(tensor)))

    def place(self, tensors):
        self.storages |= {each.untyped_storage()._cdata: each.untyped_storage() for each in tensors}

    def holds(self, tensor):
        return tensor.untyped_storage()._cdata in self.storages

    def fetched(self, tensor):
        self.waits += self.holds(tensor)
        copy = tensor.detach().clone()
        self.storages.pop(copy.untyped_storage()._cdata, None)
        return copy

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        given, made = ([each for each in tree_leaves(tree) if torch.is_tensor(each)] for tree in (arguments, result))
        if any(map(self.holds, given)):
            name = function.__name__.removesuffix(".default")
            if name in self.lacking or (self.lacking and any(each.dtype == torch.float64 for each in made)):
                self.refused.add(name)
                raise NotImplementedError(name)
            self.waits += name in WAITING
            self.place(made)
        return result
