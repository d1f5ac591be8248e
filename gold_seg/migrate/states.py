"""The states of runs and of `Adaptation`, from formats 1 and 2. Those numbers tell little, so it goes by the keys."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from gold_seg.errors import UserError
from gold_seg.gated.classification.method import ClassificationGold
from gold_seg.gated.segmentation import SegmentationGold
from gold_seg.gold.adapter import SubspaceAdapter
from gold_seg.gold.folding import fold_adapter
from gold_seg.methods.base import Method
from gold_seg.migrate.wrappers import unwrapped
from gold_seg.storage import TREE_FORMAT

Tree = dict[str, Any]
#: The digest of the calibration that shipped until 0.2.0. A run that used it goes on with today's.
SHIPPED_CALIBRATION = "6f6329ddbbe03670d392e61795974635372e6e59145413d8c79441b119deae94"


def is_older(state: Tree) -> bool:
    return state.get("format", 1) in (1, 2)


def python_state(state: Tree, method: Method, weights: str) -> Tree:
    """What `Adaptation.state_dict` gave. `method` is fresh or not, and `weights` is the hash of its source model."""
    if not is_older(state) or state.get("method") != method.name:
        return state
    with method.source_weights():
        state = unwrapped(state, state.get("weights"), method.network.model, weights)
    if state["weights"] != weights:
        return state
    cameras = {name: method_state(each, method) for name, each in state.get("camera_states", {}).items()}
    upgraded = {"format": TREE_FORMAT, "state": method_state(state["state"], method), "camera_states": cameras}
    return {"cameras": None} | state | upgraded


def run_state(state: Tree, model: nn.Module, weights: str) -> Tree:
    """A run's state.safetensors, but for its method's part, which `run_methods` takes once the method is set up."""
    if not is_older(state):
        return state
    state = unwrapped(state, state["identity"]["weights"], model, weights)
    state["identity"].pop("audit", None)
    state["identity"]["clean"] = None
    state["export"]["trained_on"] = []
    if state["identity"].get("calibration") == SHIPPED_CALIBRATION:
        del state["identity"]["calibration"]
    for tally in (state["run"]["adapted"], state["run"]["source"]):
        for each in (tally, *tally.setdefault("cameras", {}).values()):
            if state["identity"]["task"] == "segmentation":
                # The labelled pixels were not always counted. The union then stands for them.
                each["metric"]["counts"] = [(*part, table[[0, 1, -1]]) for *part, table in each["metric"]["counts"]]
    return state


def run_methods(state: Tree, method: Method) -> Tree:
    if not is_older(state):
        return state
    cameras = [(name, method_state(each, method)) for name, each in state.get("cameras", ())]
    return state | {"run": state["run"] | {"method": method_state(state["run"]["method"], method)}, "cameras": cameras}


def method_state(state: Tree, method: Method) -> Tree:
    if isinstance(method, SegmentationGold):
        return _segmentation_gold(state, method)
    fresh = method.initial_state
    match state.get("subspace"), fresh.get("subspace"):
        case {"agop": {"gram": _}, "adapter": {"scale": scale}}, {"agop": {"class_weights": _}} if not scale.any():
            # The classifier was not found, as in a model that slices its logits. Its adapter starts now.
            state = state | {"subspace": fresh["subspace"]}
    if not isinstance(method, ClassificationGold):
        return state
    if "teacher" not in (state["learner"] or {}):
        # It had no learner, or that of segmentation. Its weights and statistics carry over.
        trained = {name: state["trained"].get(name, value) for name, value in fresh["trained"].items()}
        state = state | {"trained": trained, "learner": fresh["learner"], "optimizer": fresh["optimizer"]}
    learner = fresh["learner"] | state["learner"]
    learner["teacher_statistics"] = fresh["learner"]["teacher_statistics"] | learner["teacher_statistics"]
    return state | {"learner": learner, "statistics": fresh["statistics"] | state["statistics"]}


def _segmentation_gold(state: Tree, method: SegmentationGold) -> Tree:
    """The statistics go on. What was learnt in other ways becomes weights that stand in while the gate is open."""
    old, fresh = state["statistics"], method.initial_state
    parts = {name: part for name, part in old.get("parts", {}).items() if name == "hold"}
    camera = {key: old.get(key, 0.0) for key in ("current", "running", "images", "jump", "shift", "gate")}
    camera |= {"parts": parts, "weights": _stand_ins(state, method)}
    kept = {key: state[key] for key in ("random_state", "steps", "checked") if key in state}
    return fresh | kept | {"statistics": fresh["statistics"] | camera}


def _stand_ins(state: Tree, method: SegmentationGold) -> dict[str, Tensor]:
    """The norm layers that backward passes trained, and the classifier with the adapter of that time folded in."""
    own = {name: each.detach() for name, each in method.network.model.named_parameters()}
    source = own | (method.lesson if state["statistics"]["gate"] == 1 else {})
    weights = source | {name: each.to(own[name]) for name, each in state["trained"].items()}
    adapter = state["subspace"]["adapter"]
    basis, scale = adapter["basis"], adapter["scale"]
    if (stepped := state["statistics"].get("parts", {}).get("adapter")) is not None:
        scale = stepped[: scale.numel()].view_as(scale)
    change = basis @ scale @ basis.T + (adapter["up"] @ adapter["down"] if "up" in adapter else 0)
    if change.any():
        whole = SubspaceAdapter(
            torch.eye(len(change), device=method.network.device), scale=change.to(method.network.device)
        )
        # Such an adapter could not be exported either, and it fades within some frames.
        with suppress(UserError):
            fold_adapter(weights, method.network, whole)
    return {
        name: torch.empty_like(own[name]).copy_(each)
        for name, each in weights.items()
        if not torch.equal(each, source[name])
    }
