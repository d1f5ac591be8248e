"""Test-time adaptation for mmseg models and image classifiers. docs/api.md lists the public surface."""

import importlib
from typing import TYPE_CHECKING, Any

from mmengine.registry import HOOKS

from gold_seg.errors import UserError

if TYPE_CHECKING:
    from gold_seg.adaptation import Adaptation, GOLDHook, adapt
    from gold_seg.export.modules import export_onnx
    from gold_seg.finetuning.job import finetune
    from gold_seg.methods.base import Method
    from gold_seg.models.loading import load_model

__all__ = ["Adaptation", "GOLDHook", "Method", "UserError", "adapt", "export_onnx", "finetune", "load_model"]

# Imported at first use, because torch takes seconds.
_HOMES = {
    "Adaptation": "adaptation",
    "GOLDHook": "adaptation",
    "adapt": "adaptation",
    "export_onnx": "export.modules",
    "finetune": "finetuning.job",
    "Method": "methods.base",
    "load_model": "models.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gold_seg' has no attribute '{name}'")
    return getattr(importlib.import_module(f"gold_seg.{_HOMES[name]}"), name)


@HOOKS.register_module("GOLDHook", force=True)
def _build_hook(**keywords: Any) -> Any:
    return __getattr__("GOLDHook")(**keywords)
