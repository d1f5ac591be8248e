"""The recipe, the cache and the trainer's state of `finetune` in 0.2.0, whose plan came from the clock."""

import ast
import json
from pathlib import Path
from typing import Any

from gold_seg.storage import load_tree


def upgraded_recipe(settings: dict[str, Any], version: int) -> dict[str, Any]:
    """Its `minutes` were a default that nobody chose, and its `steps` say what they came to."""
    return settings | {"minutes": None} if version == 1 and "cache" in settings else settings


def upgraded_cache(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """What it did not record comes from the files beside it, as far as they are there."""
    if "basis" in content:
        return content
    basis, plan, run = {"model": content["model"], "--height": "None", "--class-map": "None"}, {}, folder.parent
    if (folder / "mentor.safetensors").exists():
        basis["mentor"] = load_tree(folder / "mentor.safetensors", "mentor")["fingerprint"]
    if (run / "finetune.json").exists() and json.loads((run / "finetune.json").read_bytes()).get("misfed"):
        basis["preprocessing"] = "misfed"
    if (run / "training.safetensors").exists():
        plan["steps"] = load_tree(run / "training.safetensors", "progress")["trainer"]["planned"]
    if (run / "recipe.py").exists():
        lines = (each for each in ast.parse((run / "recipe.py").read_bytes()).body if isinstance(each, ast.Assign))
        values = {ast.unparse(each.targets[0]): each.value for each in lines}
        plan["seed"] = ast.literal_eval(values["seed"])
        basis["--mentor-weight"] = str(float(ast.literal_eval(values["finetune"])["mentor_weight"]))
    entries = [_entry(**each) for each in content["entries"]]
    lacking = [at for at, each in enumerate(entries) if not (folder / each["file"]).exists()]
    added = [[at for at in lacking if entries[at]["clean"] == clean] for clean in (True, False)]
    kept = {key: content[key] for key in ("drives", "run")}
    return kept | {"basis": basis, "entries": entries, "plan": plan, "added": added}


def _entry(labelled: bool, aside: bool, **others: Any) -> dict[str, Any]:
    return others | {"label": "unknown" if labelled else "", "held_out": aside, "of_drives": not others["clean"]}


def upgraded_trainer(state: dict[str, Any]) -> dict[str, Any]:
    """It averaged up to three runs from the old weights. One run goes on from the mean of those that had ended."""
    if "run_ends" not in state:
        return state
    kept = {key: state[key] for key in ("optimizer", "least", "rate", "steps")}
    return kept | {"weights": state["mean"] or state["weights"], "amp": False, "replay_weight": 1.0, "watched": []}
