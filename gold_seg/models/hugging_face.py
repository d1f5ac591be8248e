"""Models of the transformers library, from the Hub or a folder: hf:NAME_OR_FOLDER."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gold_seg.core.network import Task
from gold_seg.errors import UserError, cause_of

PREFIX = "hf:"
_KINDS = {
    "segmentation": ("SemanticSegmentation", "UniversalSegmentation"),
    "classification": ("ImageClassification",),
}
_NEED_MORE = {"oneformer": "a task beside each image", "videomt": "a clip in the place of an image"}


@contextmanager
def pretrained(name: str, what: str, files: Sequence[str]) -> Iterator[tuple[Any, str]]:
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
        raise UserError(f"transformers could not load {what}: {cause_of(error)}") from error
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
    return model.float().eval(), processor


def class_names(model: Any) -> list[str]:
    names = model.config.id2label
    return [str(names[index]) for index in sorted(names)]


def normalisation(processor: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The mean and std, three of each, by which the processor's output differs from pixels in [0, 1]."""
    scale = 255 * processor.rescale_factor if getattr(processor, "do_rescale", False) else 255
    normalises = getattr(processor, "do_normalize", False)
    mean, std = (processor.image_mean, processor.image_std) if normalises else (0.0, 1.0)
    mean, std = ([each] * 3 if isinstance(each, int | float) else each for each in (mean, std))
    return tuple(each / scale for each in mean), tuple(each / scale for each in std)
