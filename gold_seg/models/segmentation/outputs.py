"""Where the per-pixel scores are in whatever a module returns."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gold_seg.errors import UserError
from gold_seg.models.segmentation.base import as_logits

_NAMES = ("logits", "out", "seg_logits", "sem_seg", "segmentation", "seg", "pred", "output", "main")
#: Class logits (N, Q, C + 1) and mask logits (N, Q, h, w), as transformers and DETR name them.
_MASK_NAMES = (("class_queries_logits", "masks_queries_logits"), ("pred_logits", "pred_masks"))
_CERTAIN = 30.0


def predicts_masks(output: Any) -> bool:
    return _mask_names(output) is not None


def maps_of(output: Any) -> Tensor:
    """(N, C, h, w). Predicted masks become logits, by the sum of each mask's probability times its class's."""
    if names := _mask_names(output):
        classes, masks = (_get(output, name).float() for name in names)
        return as_logits(torch.einsum("nqc,nqhw->nchw", classes.softmax(-1)[..., :-1], masks.sigmoid()))
    if isinstance(output, Tensor):
        if output.dim() not in (3, 4) or not output.is_floating_point():
            raise UserError(f"it returns {output.dtype} of shape {tuple(output.shape)}, not logits (N, C, H, W)")
        return output if output.dim() == 4 else output[:, None]
    return maps_of(_get(output, _place(output)))


def with_maps(output: Any, maps: Tensor) -> Any:
    """A copy of `output` in which `maps_of` finds `maps`. Masks are replaced by one for each class."""
    if names := _mask_names(output):
        count = maps.shape[1]
        classes = _CERTAIN * torch.eye(count, count + 1, device=maps.device).expand(len(maps), -1, -1)
        return _set(_set(output, names[0], classes), names[1], maps.softmax(1).logit(1e-7))
    if isinstance(output, Tensor):
        return (maps if output.dim() == 4 else maps[:, 0]).to(output.dtype)
    place = _place(output)
    return _set(output, place, with_maps(_get(output, place), maps))


def detached(output: Any) -> Any:
    if isinstance(output, Tensor):
        return output.detach()
    for place in _places(output):
        output = _set(output, place, detached(_get(output, place)))
    return output


def _mask_names(output: Any) -> tuple[str, str] | None:
    places = _places(output)
    return next((names for names in _MASK_NAMES if all(name in places for name in names)), None)


def _places(output: Any) -> list[Any]:
    if isinstance(output, Mapping):
        return list(output.keys())
    if isinstance(output, tuple | list):
        return list(range(len(output)))
    names = () if isinstance(output, Tensor) else (*_NAMES, *_MASK_NAMES[0], *_MASK_NAMES[1])
    return [name for name in names if isinstance(getattr(output, name, None), Tensor)]


def _place(output: Any) -> Any:
    """A usual name, or else the first map: models with side outputs put their logits first."""
    places = [place for place in _places(output) if _holds_maps(_get(output, place))]
    if not places:
        raise UserError(f"it returns a {type(output).__name__} with no logits (N, C, H, W) in it")
    return next((name for name in _NAMES if name in places), places[0])


def _holds_maps(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.dim() in (3, 4) and value.is_floating_point()
    return any(_holds_maps(_get(value, place)) for place in _places(value))


def _get(output: Any, place: Any) -> Any:
    return output[place] if isinstance(output, Mapping | tuple | list) else getattr(output, place)


def _set(output: Any, place: Any, value: Any) -> Any:
    if isinstance(output, tuple | list):
        items = [value if index == place else item for index, item in enumerate(output)]
        return getattr(output, "_make", type(output))(items)
    changed = copy.copy(output)
    if isinstance(output, Mapping):
        changed[place] = value
    else:
        object.__setattr__(changed, place, value)  # it may be a frozen dataclass
    return changed
