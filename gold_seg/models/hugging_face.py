"""Models of the transformers library, from the Hub or a folder: hf:NAME_OR_FOLDER."""

import copy
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from gold_seg.core.network import Task
from gold_seg.errors import UserError, cause_of
from gold_seg.models.files import origin
from gold_seg.streams.text_files import read_text

PREFIX = "hf:"
_KINDS = {
    "segmentation": ("SemanticSegmentation", "UniversalSegmentation"),
    "classification": ("ImageClassification",),
}
_NEED_MORE = {"oneformer": "a task beside each image", "videomt": "a clip in the place of an image"}


@contextmanager
def pretrained(name: str, what: str, files: Sequence[str], verb: str = "load") -> Iterator[tuple[Any, str]]:
    """Yields the library, quiet, and the place to load from. `what` is for messages. A folder must hold `files`."""
    try:
        import transformers
    except ImportError as error:
        raise UserError(f"Loading {what} needs the extra: run `pip install '.[hf]'` in the checkout.") from error
    if Path(name).expanduser().is_dir():
        name = str(Path(name).expanduser())
        for file in files:
            if not Path(name, file).is_file():
                raise UserError(
                    f"The folder {name} has no {file}. Call save_pretrained on the model and on its image processor."
                )
    elif name.startswith((".", "/", "~")) or not name:
        raise UserError(f"The model folder {name} does not exist, so {what} can't be loaded.")
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield transformers, name
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"transformers could not {verb} {what}: {cause_of(error)}") from error
    finally:
        transformers.logging.set_verbosity(verbosity)


def load_pretrained(spec: str, task: Task, needs_weights: bool = True) -> tuple[Any, Any]:
    """The model and its image processor. No code from the repository is run."""
    with pretrained(spec.removeprefix(PREFIX), spec, ("config.json", "preprocessor_config.json")) as (library, name):
        config = library.AutoConfig.from_pretrained(name, trust_remote_code=False)
        kinds = [getattr(library, f"AutoModelFor{kind}") for kind in _KINDS[task]]
        kind = next((kind for kind in kinds if type(config) in kind._model_mapping), None)
        if kind is None:
            raise UserError(f"{spec} is a {config.model_type} model, which transformers doesn't use for {task}.")
        if config.model_type in _NEED_MORE:
            raise UserError(
                f"{spec} needs {_NEED_MORE[config.model_type]}. Wrap it in a module that takes images alone, "
                "and pass that as FILE.py:FUNCTION."
            )
        model, report = kind.from_pretrained(name, output_loading_info=True, trust_remote_code=False)
        processor = library.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    missing = sorted(key for key in report["missing_keys"] if not key.endswith("num_batches_tracked"))
    if missing and needs_weights:
        raise UserError(
            f"{spec} was not trained for {task}: it lacks {len(missing)} weights, such as {missing[0]}, which would "
            "be random."
        )
    origin.note(model, processor=processor, trained_on=origin.read_record(getattr(config, origin.KEY, None), spec))
    return model.float().eval(), processor


def is_pretrained(model: Any) -> bool:
    """Whether it is a model of transformers, which need not be installed."""
    return any(kind.__name__ == "PreTrainedModel" for kind in type(model).__mro__)


def renames(model: Any, weights: Mapping[str, Tensor]) -> bool:
    """Whether the weights lack the model's own keys, as those do that transformers 5 saves under earlier names."""
    endings = {key.split(".", depth)[-1] for key in weights for depth in range(key.count(".") + 1)}
    return is_pretrained(model) and not all(name in endings for name, _ in model.named_parameters())


def renamed(model: Any, weights: Mapping[str, Tensor], source: object) -> dict[str, Tensor]:
    """The weights as `from_pretrained` reads them, without those that it would have to make up."""
    with pretrained("transformers", f"the checkpoint {source}", ()):
        given = dict(config=copy.deepcopy(model.config), state_dict=dict(weights), ignore_mismatched_sizes=True)
        twin, report = type(model).from_pretrained(None, output_loading_info=True, **given)
    faulty = {
        *report["missing_keys"],
        *(each if isinstance(each, str) else each[0] for each in report["mismatched_keys"]),
    }
    unexpected = {name: weights.get(name, Tensor()) for name in report["unexpected_keys"]}
    return {name: each for name, each in twin.state_dict().items() if name not in faulty} | unexpected


def save_pretrained(model: Any, folder: Path, record: str | None) -> None:
    """With its image processor, if it has one. The `record` goes into the config and into the weights' own files."""
    vars(model.config).pop(origin.KEY, None)
    model.config.update({origin.KEY: record} if record else {})
    with pretrained("transformers", str(folder), (), "write"):
        for part in filter(None, (model, origin.origin_of(model).processor)):
            part.save_pretrained(folder)
        for file in folder.glob("*.safetensors") if record else ():
            weights = safetensors.torch.load(file.read_bytes())
            file.write_bytes(safetensors.torch.save(weights, {"format": "pt", origin.KEY: str(record)}))


def class_names(model: Any) -> list[str]:
    names = model.config.id2label
    return [str(names[index]) for index in sorted(names)]


def saved_class_names(checkpoint: Path) -> list[str] | None:
    """Those that a folder from `save_pretrained` gives its classes, if they are more than numbers."""
    if not (file := checkpoint / "config.json").is_file():
        return None
    try:
        names = json.loads(read_text(file))["id2label"]
        names = [str(names[key]) for key in sorted(names, key=int)]
    except (ValueError, KeyError, TypeError):
        return None
    return None if all(name.startswith("LABEL_") for name in names) else names


def normalisation(processor: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The mean and std, three of each, by which the processor's output differs from pixels in [0, 1]."""
    scale = 255 * processor.rescale_factor if getattr(processor, "do_rescale", False) else 255
    normalises = getattr(processor, "do_normalize", False)
    mean, std = (processor.image_mean, processor.image_std) if normalises else (0.0, 1.0)
    mean, std = ([each] * 3 if isinstance(each, int | float) else each for each in (mean, std))
    return tuple(each / scale for each in mean), tuple(each / scale for each in std)
