"""Trained weights in the form of the checkpoint that they started from."""

import logging
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from gold_seg.models import hugging_face
from gold_seg.models.files import origin
from gold_seg.models.files.checkpoints import Checkpoint, load_weights, read_checkpoint, with_record
from gold_seg.models.files.restricted_pickle import restored
from gold_seg.storage import replacing

logger = logging.getLogger(__name__)
FILE_NAME = "model.pth"
#: Beside it: a file for a source in safetensors, and a folder for a transformers model.
OUTPUTS = (FILE_NAME, "model.safetensors", "model")


def write_like(model: nn.Module, source: str | None, trust: bool, path: Path, trained_on: Any = None) -> list[Path]:
    """With the keys, shapes, types and metadata of the checkpoint `source`, or else as a bare state dict.

    `trained_on`, which JSON can hold, goes inside. The model is left with the weights as the file has them, which may
    be rounded. Returns all that was written, of `OUTPUTS`.
    """
    saved = None if source is None else read_checkpoint(source, trust=trust)
    in_eval, written = _copied(model.eval()), [path]
    with origin.as_loaded(model):
        trained = _copied(model)
        merges = any(
            not torch.equal(each.nan_to_num(), in_eval.get(key, each).nan_to_num()) for key, each in trained.items()
        )
        if merges and origin.origin_of(model).training is None:
            logger.warning("The model's eval() merges weights. %s has them unmerged, so load it before eval().", path)
        if saved is None or hugging_face.renames(model, saved.state_dict):
            types = origin.origin_of(model).types
            content: Any = {name: each.to(types.get(name, each.dtype)) for name, each in trained.items()}
            model.load_state_dict(content)
        else:
            content = _filled(saved, model, trained, str(source))
        origin.note(model, trained_on=trained_on)
        metadata = {key: text for key, text in ((saved and saved.metadata) or {}).items() if key != origin.KEY}
        metadata |= {} if trained_on is None else {origin.KEY: origin.record_text(trained_on)}
        if hugging_face.is_pretrained(model):
            written.append(_write_folder(model, path.with_suffix(""), metadata.get(origin.KEY)))
    if saved and saved.metadata is not None:
        weights = content["state_dict"] if content.keys() == saved.content.keys() else content
        written.append(path.with_suffix(".safetensors"))
        with replacing(written[-1]) as partial:
            # Readers such as transformers and accelerate refuse metadata that names no format.
            tensors = {name: each.clone() for name, each in weights.items()}
            partial.write_bytes(safetensors.torch.save(tensors, {"format": "pt"} | metadata if metadata else None))
        content = content if saved.meta.keys() - {"format"} else weights
    # Through a Python file, a full disk is an OSError like any other.
    with replacing(path) as partial, partial.open("wb") as file:
        torch.save(with_record(content, trained_on), file)
    return written


def _copied(model: nn.Module) -> dict[str, Tensor]:
    return {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in model.state_dict().items()}


def _filled(saved: Checkpoint, model: nn.Module, trained: dict[str, Tensor], source: str) -> Any:
    """The file's content, with the trained weights in the place of every set of the old."""
    weights = saved.state_dict
    if hasattr(model, "decode_head") and hasattr(model, "encode_decode"):
        from gold_seg.models.segmentation.nvlabs_segformer import convert_weights

        weights = convert_weights(model, weights)
    places = load_weights(model, weights, source, quiet=True)
    for name, tensor in places.items():
        tensor.detach().copy_(trained[name])
    model.load_state_dict(trained)
    model.load_state_dict(places, strict=False)
    storages = {each.untyped_storage().data_ptr() for each in places.values()}
    own = {key: each for key, each in saved.state_dict.items() if each.untyped_storage().data_ptr() in storages}
    parameters = [places.get(name, trained[name]) for name, _ in model.named_parameters()]
    if _overwrite_other_sets(saved.content, own, parameters):
        logger.warning("%s has a second set of weights, such as an average. Both get the trained ones.", source)
    content, lost = restored(saved.content)
    if lost:
        logger.warning(
            "These entries of %s are Python objects, which the new checkpoint has as None: %s. To keep them, pass "
            "--trust-checkpoint.",
            source,
            ", ".join(lost[:4]) + (f" and {len(lost) - 4} more" if lost[4:] else ""),
        )
    return content


def _overwrite_other_sets(content: Any, own: Mapping[str, Tensor], parameters: list[Tensor]) -> bool:
    """Loaders differ in the set that they prefer, so none may stay as it was. Returns whether there were any.

    Averages are kept under any prefix, with dots in their names replaced or dropped, or as a list of parameters.
    """
    depth = 0
    while len({tuple(key.split(".")[: depth + 1]) for key in own}) == 1 and len(own) > 1:
        depth += 1
    new = {_squeezed(".".join(key.split(".")[depth:])): each for key, each in own.items()}
    kernels = [key for key, each in new.items() if each.dim() > 1]
    leaves = {_squeezed(path): each for path, each in _leaves(content, "") if not path.startswith("optim")}
    anchors = kernels[:1] + kernels[-1:]
    pairs = []
    for prefix in {path.removesuffix(anchor) for path in leaves for anchor in anchors if path.endswith(anchor)}:
        found = {key: old for key in new if isinstance(old := leaves.get(prefix + key), Tensor)}
        if 2 * len(found.keys() & kernels) > len(kernels) and all(found[key].shape == new[key].shape for key in found):
            pairs += [(old, new[key]) for key, old in found.items()]
    for each in leaves.values():
        if isinstance(each, list) and [getattr(one, "shape", None) for one in each] == [x.shape for x in parameters]:
            pairs += zip(each, parameters, strict=True)
    pairs = [(old, trained) for old, trained in pairs if old.data_ptr() != trained.data_ptr()]
    for old, trained in pairs:
        old.detach().copy_(trained)
    return bool(pairs)


def _leaves(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, nn.Module):
        node = node.state_dict()
    if isinstance(node, Mapping):
        for key, each in node.items():
            yield from _leaves(each, f"{path}{key}.")
    elif isinstance(node, list | tuple) and any(isinstance(each, Mapping) for each in node):
        yield from _leaves(dict(enumerate(node)), path)
    else:
        yield path, node


def _squeezed(name: str) -> str:
    return name.replace("_orig_mod.", "").replace(".", "").replace("_", "")


def _write_folder(model: nn.Module, folder: Path, record: str | None) -> Path:
    partial = folder.with_name(f".partial-{folder.name}")
    shutil.rmtree(partial, ignore_errors=True)
    hugging_face.save_pretrained(model, partial, record)
    shutil.rmtree(folder, ignore_errors=True)
    return partial.rename(folder)
