"""Read weights without running code from their file, and fit them to a model."""

import copy
import hashlib
import json
import logging
import os
import pickle
import re
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import torch
from torch import Tensor, nn

from gold_seg.errors import UserError, unknown_name
from gold_seg.models import subnormals
from gold_seg.models.files import origin, weight_sets
from gold_seg.models.files.restricted_pickle import load_restricted, plain

logger = logging.getLogger(__name__)
_DAMAGED = "is cut off or damaged. Download or copy it again"


class Checkpoint(NamedTuple):
    state_dict: dict[str, Tensor]
    meta: dict[str, Any]
    #: All that the file holds. The tensors of `state_dict` are the very objects in it.
    content: Any = None
    #: That of a file in safetensors, and otherwise None.
    metadata: dict[str, str] | None = None
    #: What `finetune` recorded of its frames, if it made these weights or those that they came from.
    trained_on: Any = None


def split_checkpoint(given: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """FILE:KEY names one of several sets of weights in a file. A folder may be written as hf:FOLDER."""
    path, (file, _, key) = Path(given).expanduser(), str(given).rpartition(":")
    if not path.exists() and str(given).startswith("hf:") and Path(str(given)[3:]).expanduser().is_dir():
        return Path(str(given)[3:]).expanduser(), None
    named = file and not path.exists() and Path(file).expanduser().is_file()
    return (Path(file).expanduser(), key) if named else (path, None)


def read_checkpoint(path: str | os.PathLike[str], *, trust: bool = False) -> Checkpoint:
    """Read a PyTorch or safetensors file, or a folder from `save_pretrained`, onto the CPU.

    Only `trust` lets it run code, as plain pickle does.
    """
    if "://" in str(path):
        raise UserError(f"The checkpoint {path} is an address. Download it, and give the file.")
    path, key = split_checkpoint(path)
    if not path.exists():
        raise UserError(f"The checkpoint {path} does not exist.")
    content, metadata = _read_folder(path, trust) if path.is_dir() else _read_file(path, trust)
    if metadata is not None:
        notes = {name: _parse_json(text) for name, text in metadata.items() if name != origin.KEY}
        content = {"state_dict": content, "meta": notes}
    record = metadata.get(origin.KEY) if metadata else _record_in(content)
    weights = _chosen_weights(content, path, key)
    if not weights:
        found = f"the keys {_some(list(map(str, content)))}" if isinstance(content, Mapping) else type(content).__name__
        raise UserError(f"The checkpoint {path} holds no state dict, only {found}.")
    weights = {name.replace("_orig_mod.", ""): tensor for name, tensor in weights.items()}  # torch.compile's
    while all(name.startswith("module.") for name in weights):
        weights = _without_prefix(weights, "module.")
    meta = plain(content["meta"]) if isinstance(content, Mapping) and isinstance(content.get("meta"), Mapping) else {}
    return Checkpoint(weights, meta, content, metadata, origin.read_record(record, path))


def with_record(content: Any, trained_on: Any) -> Any:
    """For `torch.save`. Each dict of tensors gets the record beside its layers' versions, where no loader minds it."""
    if not isinstance(content, dict):
        return content
    marked: Any = copy.copy(content)
    marked.update({key: with_record(each, trained_on) for key, each in content.items() if isinstance(each, dict)})
    versions = OrderedDict(getattr(content, "_metadata", None) or {})
    stale = versions.pop(origin.KEY, None)
    if trained_on is not None and any(
        isinstance(k, str) and "." in k and isinstance(v, Tensor) for k, v in content.items()
    ):
        versions[origin.KEY] = {"record": origin.record_text(trained_on)}
        marked = OrderedDict(marked)
    if stale or origin.KEY in versions:
        marked._metadata = versions
    return marked


def load_weights(
    model: nn.Module, state_dict: Mapping[str, Tensor], path: str | os.PathLike[str], quiet: bool = False
) -> dict[str, Tensor]:
    """Load all the weights that predictions depend on, or none. Returns those tensors, by the model's names.

    `path` is for messages. A model that also takes another project's key names has a method `rename_key(name)`.
    """
    wanted = model.state_dict()
    parameters = dict(model.named_parameters(remove_duplicate=False))
    # A loss that the model holds has constants, such as class weights, which no prediction needs.
    spared = {
        name for name in wanted if weight_sets.of_a_loss(name) and name not in parameters and "running_" not in name
    }
    needed = [name for name in wanted if _matters(name) and name not in spared]
    rename = getattr(model, "rename_key", str)
    # Training wrappers keep the network in an attribute, and so may the model.
    readings = {
        (prefix, own): {
            rename(own + key.removeprefix(prefix)): key
            for key in sorted(state_dict, key=lambda key: key.startswith(prefix))
            if key.startswith(prefix) or key in wanted
        }
        for prefix, own in weight_sets.prefixes(list(state_dict), needed)
    }
    best = max(readings, key=lambda pair: len(readings[pair].keys() & set(needed)))
    keys = {name: key for name, key in readings[best].items() if name in wanted or not weight_sets.of_training(key)}
    given = {name: state_dict[key] for name, key in keys.items()}
    fitting = {name: tensor for name, tensor in given.items() if name in wanted and tensor.shape == wanted[name].shape}
    offered = [name for name in given if _matters(name)]
    # safetensors keeps one name of a tensor that has several.
    live = model.state_dict(keep_vars=True)
    covered = {id(live[name]) for name in fitting}
    faults = {
        "Missing keys": [name for name in needed if name not in given and id(live[name]) not in covered],
        "Unexpected keys": [name for name in offered if name not in wanted],
        "Keys of another shape": [
            f"{name} is {list(given[name].shape)} where the model has {list(wanted[name].shape)}"
            for name in needed
            if name in given and name not in fitting
        ],
        "Keys that hold NaN": [name for name in needed if name in fitting and fitting[name].isnan().any()],
    }
    if any(faults.values()):
        details = " ".join(f"{kind} ({len(names)}): {_some(names)}." for kind, names in faults.items() if names)
        raise UserError(f"The checkpoint {path} does not fit the model. {details}")
    if not quiet and (unused := [key for key in sorted(state_dict.keys() - keys.values()) if _matters(key)]):
        others = [pair[0][:-1] for pair, reading in readings.items() if all(reading.get(n) in unused for n in needed)]
        advice = f" To use the other set, give it as {split_checkpoint(path)[0]}:{others[0]}." if others else ""
        logger.warning("These tensors of %s are not loaded into the model: %s.%s", path, _some(unused), advice)
    model.load_state_dict(wanted | fitting)
    return fitting


def weights_digest(model: nn.Module, prefix: str = "") -> str:
    """A SHA-256 of the weights that predictions depend on. It is the same on every device, flushed or not."""
    digest = hashlib.sha256()
    for name, tensor in sorted(subnormals.unflushed(model).items()):
        if _matters(prefix + name):
            digest.update(f"{prefix}{name}{list(tensor.shape)}".encode())
            digest.update(tensor.detach().to("cpu", torch.float32).contiguous().numpy().tobytes())
    return digest.hexdigest()


def _fault(path: Path, start: bytes) -> str:
    """What is wrong with the file, as far as that shows without unpickling it."""
    text = start.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    if not start:
        return "is empty"
    if text.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the weights. Run `git lfs pull` in its repository"
    if text.startswith(b"<"):
        return "is an HTML page, not the weights: the download met a sign-in, quota or error page. Download it again"
    if start.startswith(b"\x80"):
        return ""
    if not start.startswith(b"PK"):
        return "is neither a PyTorch nor a safetensors file"
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.rpartition("/")[2] for name in archive.namelist()}
    except zipfile.BadZipFile:
        return _DAMAGED
    if "constants.pkl" in names:
        return "is a TorchScript program. Save the model's state_dict() instead"
    return "" if "data.pkl" in names else "is a ZIP archive. Unpack it, and give the checkpoint inside"


def _read_folder(folder: Path, trust: bool) -> tuple[Any, dict[str, str] | None]:
    for name in ("model.safetensors", "pytorch_model.bin"):
        if (folder / name).is_file():
            return _read_file(folder / name, trust)
        stem, suffix = name.split(".")
        if shards := [_read_file(each, trust) for each in sorted(folder.glob(f"{stem}-*-of-*.{suffix}"))]:
            return {key: tensor for weights, _ in shards for key, tensor in weights.items()}, shards[0][1]
    raise UserError(
        f"The checkpoint {folder} is a folder without the model.safetensors or pytorch_model.bin that save_pretrained "
        "writes. Give the file of weights."
    )


def _read_file(path: Path, trust: bool) -> tuple[Any, dict[str, str] | None]:
    """Its content, and its metadata if it is in safetensors."""
    with path.open("rb") as file:
        start = file.read(512)
    if start[8:9] != b"{" or start[4:8] != bytes(4):
        if fault := _fault(path, start):
            raise UserError(f"The checkpoint {path} {fault}.")
        return _read_pickle(path, trust), None
    try:
        with safetensors.safe_open(path, framework="pt") as tensors:
            names = tensors.keys()
            return {name: tensors.get_tensor(name) for name in names}, tensors.metadata() or {}
    except safetensors.SafetensorError as error:
        raise UserError(f"The checkpoint {path} {_DAMAGED}.") from error


def _record_in(content: Any) -> str | None:
    if not isinstance(content, Mapping):
        return None
    metadata = getattr(content, "_metadata", None)
    own = metadata.get(origin.KEY) if isinstance(metadata, Mapping) else None
    return (
        own.get("record") if isinstance(own, Mapping) else next(filter(None, map(_record_in, content.values())), None)
    )


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _read_pickle(path: Path, trust: bool) -> Any:
    with path.open("rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=False) if trust else load_restricted(file)
        except MemoryError:
            raise
        except Exception as error:
            # PyTorch's older format can end inside a class's name, which then looks like an unknown class.
            ended = not file.read(1) and not zipfile.is_zipfile(path)
            raise UserError(f"The checkpoint {path} {_DAMAGED if ended else _pickle_fault(error, trust)}.") from error


def _pickle_fault(error: Exception, trust: bool) -> str:
    if trust and isinstance(error, ImportError | AttributeError):
        return f"needs code that is not installed here: {error}"
    if trust or not isinstance(error, pickle.UnpicklingError):
        return _DAMAGED
    name = re.search(r"GLOBAL (\S+)", str(error))
    cause = f"holds a Python object ({name[1]})" if name else "is damaged, or is pickled in a form"
    return (
        f"{cause} that only unrestricted pickle reads, which can run any code. "
        "If you trust its source, pass --trust-checkpoint (in Python, trust_checkpoint=True)"
    )


def _chosen_weights(content: Any, path: Path, key: str | None) -> dict[str, Tensor]:
    """`key` leads to a dict in the file, or is a prefix in the one that would be taken."""
    sets = dict(weight_sets.nested_sets(content))
    if not (whole := weight_sets.whole_sets(sets)):
        return {}
    if key is None:
        if whole[1:]:
            logger.warning(
                "%s holds several sets of weights. Those %s are used, and not %s. To choose, give it as %s:%s.",
                *(
                    path,
                    f"under '{whole[0]}'" if whole[0] else "at its top",
                    " or ".join(map(repr, whole[1:])),
                    path,
                    whole[1],
                ),
            )
        return sets[whole[0]]
    if under := [each for each in (*whole, *sets) if f"{each}.".startswith(f"{key}.")]:
        return sets[under[0]]
    if prefixed := {name: tensor for name, tensor in sets[whole[0]].items() if name.startswith(f"{key}.")}:
        return _without_prefix(prefixed, f"{key}.")
    known = {*filter(None, whole), *(name.partition(".")[0] for name in sets[whole[0]])}
    raise unknown_name(f"key in the checkpoint {path}:", key, known)


def _without_prefix(weights: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in weights.items()}


def _matters(name: str) -> bool:
    return not name.startswith("auxiliary_head.") and not name.endswith("num_batches_tracked")


def _some(names: list[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
