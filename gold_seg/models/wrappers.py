"""What is put around a model for inference, and adaptation has to get past: compiling, and switching off autograd."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import MethodType
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from gold_seg.core.classifier import LAYERS
from gold_seg.core.network import overridden
from gold_seg.errors import UserError

_DECORATOR = torch.no_grad()(lambda: None).__code__
#: The results of `torch.compile` that were handed to us. A model doesn't know what wraps it.
_COMPILE_WRAPPERS: WeakSet[nn.Module] = WeakSet()


def unwrapped(model: nn.Module) -> nn.Module:
    """The model inside `torch.compile` and the data-parallel wrappers."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    if _wraps_compiled(model):
        _COMPILE_WRAPPERS.add(model)
        return unwrapped(model.get_submodule("_orig_mod"))
    return model


def compile_wrappers(model: nn.Module) -> list[nn.Module]:
    """Those that `unwrapped` has taken off this model."""
    return [wrapper for wrapper in list(_COMPILE_WRAPPERS) if unwrapped(wrapper) is model]


def without_compile_wrappers(model: nn.Module) -> nn.Module:
    """For a model that is ours to change. Its weights get back the names that checkpoints have."""
    if _wraps_compiled(model):
        return without_compile_wrappers(model.get_submodule("_orig_mod"))
    for name, child in model.named_children():
        if (inner := without_compile_wrappers(child)) is not child:
            setattr(model, name, inner)
    return model


def require_layers(model: nn.Module) -> None:
    """Refuse the forms in which a model is deployed."""
    for module in model.modules():
        if isinstance(module, torch.jit.ScriptModule):
            cause = "TorchScript hides its layers"
        elif isinstance(module, torch.fx.GraphModule) and module.graph.find_nodes(op="get_attr") and _is_flat(module):
            cause = "torch.export has dissolved its layers"
        elif type(module).__module__.startswith("torch.ao.") and hasattr(module, "_weight_bias"):
            cause = "its quantised layers have no gradients"
        else:
            continue
        raise UserError(f"{type(model).__name__} can't be adapted: {cause}. Use the module that it was made from.")


def replace_inference_tensors(model: nn.Module) -> None:
    """Autograd refuses tensors that were made under `inference_mode`. Ordinary copies take their place, for good."""
    copies: dict[Tensor, Tensor] = {}
    with torch.inference_mode(False):
        for module in model.modules():
            holders: list[dict[str, Any]] = [module._parameters, module._buffers, vars(module)]
            for tensors in holders:
                for name, tensor in tensors.items():
                    if isinstance(tensor, Tensor) and tensor.is_inference():
                        twin = tensor.data.clone()
                        twin = nn.Parameter(twin, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else twin
                        tensors[name] = copies.setdefault(tensor, twin)


def copied(model: nn.Module) -> nn.Module:
    """A deep copy, also where weight norm or pruning has left a computed weight, which `deepcopy` refuses."""
    held = (each for module in model.modules() for each in vars(module).values() if isinstance(each, Tensor))
    return copy.deepcopy(model, {id(each): each.detach().clone() for each in held if not each.is_leaf})


def undecorated(forward: Callable[..., Any]) -> Callable[..., Any]:
    """`forward` without `@torch.no_grad()` or `@torch.inference_mode()`."""
    function: Any = getattr(forward, "__func__", forward)
    if getattr(function, "__code__", None) is not _DECORATOR:
        return forward
    context = getattr(inspect.getclosurevars(function).nonlocals.get("ctx_factory"), "__self__", None)
    if not isinstance(context, torch.no_grad | torch.inference_mode | torch.set_grad_enabled):
        return forward
    inner = function.__wrapped__
    return undecorated(MethodType(inner, forward.__self__) if isinstance(forward, MethodType) else inner)


class Bypass:
    """Runs a model as it was written. Compiled code would miss our hooks, and decorators would cut off gradients."""

    def __init__(self, model: nn.Module) -> None:
        self.compiled = any(map(is_compiled, model.modules()))
        self._decorated = [each for each in model.modules() if undecorated(each.forward) != each.forward]

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.compiled:
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            for module in self._decorated:
                stack.enter_context(overridden(module, "forward", undecorated(module.forward)))
            yield


def is_compiled(module: nn.Module) -> bool:
    forward = module.forward
    marked = hasattr(forward, "_torchdynamo_orig_callable") and not hasattr(forward, "_torchdynamo_disable")
    return marked or module._compiled_call_impl is not None or _wraps_compiled(module)


@contextmanager
def watching_autograd(model: nn.Module) -> Iterator[Callable[[], bool]]:
    """Around a pass. What it yields tells whether the model's own code left autograd fit to learn with."""
    modes: list[tuple[bool, bool]] = []

    def note(*_: object) -> None:
        modes.append((torch.is_grad_enabled(), torch.is_inference_mode_enabled()))

    with ExitStack() as stack, torch.enable_grad():
        # So the pass builds no graph.
        for parameter in model.parameters():
            stack.callback(setattr, parameter, "requires_grad", parameter.requires_grad)
            parameter.requires_grad = False
        for layer in model.modules():
            if isinstance(layer, LAYERS):
                stack.enter_context(layer.register_forward_pre_hook(note))
        yield lambda: not modes or (any(on for on, _ in modes) and not any(inference for _, inference in modes))


def _wraps_compiled(module: nn.Module) -> bool:
    return "_orig_mod" in getattr(module, "_modules", ())


def _is_flat(module: torch.fx.GraphModule) -> bool:
    return not any(isinstance(each, LAYERS) for each in module.modules())
