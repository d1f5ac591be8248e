"""Image classifiers by name: FILE.py:FUNCTION, timm:NAME, hf:NAME, robustbench:NAME or built-in."""

from pathlib import Path

import torch
from torch import nn

from gold_seg.errors import UserError, unknown_name
from gold_seg.models import builtin_classifier, hugging_face
from gold_seg.models.classification import robustbench
from gold_seg.models.classification.image_classifier import ImageClassifier
from gold_seg.models.classification.preprocessing import Preprocessing, ProcessorPreprocessing
from gold_seg.models.files.checkpoints import load_weights, read_checkpoint
from gold_seg.models.files.model_files import build_from_file, names_function, refuse_model_file

__all__ = ["ImageClassifier", "load_classifier"]


def load_classifier(
    spec: str,
    checkpoint: str | Path | None = None,
    *,
    data_root: str | Path | None = None,
    device: torch.device | str = "cpu",
    trust_checkpoint: bool = False,
) -> ImageClassifier:
    """The model in evaluation mode, with the weights of `checkpoint` in the place of its own if that is given."""
    kind, _, name = spec.partition(":")
    preprocessing = Preprocessing()
    if spec == "built-in":
        model = builtin_classifier.build()
    elif kind == "timm":
        model, preprocessing = _from_timm(name, pretrained=checkpoint is None)
    elif kind == "hf":
        model, processor = hugging_face.load_pretrained(spec, "classification", checkpoint is None)
        model.classes = hugging_face.class_names(model)  # type: ignore[assignment]
        preprocessing = ProcessorPreprocessing(processor, *hugging_face.normalisation(processor))
    elif kind == "robustbench":
        if name not in robustbench.MODELS:
            raise unknown_name("RobustBench model", name, robustbench.MODELS)
        entry = robustbench.MODELS[name]
        checkpoint = checkpoint or _downloaded(entry, data_root)
        model, preprocessing = entry.build(), entry.preprocessing
    elif names_function(spec):
        model = build_from_file(spec)
    else:
        refuse_model_file(Path(spec))
        raise UserError(
            f"The model '{spec}' must be FILE.py:FUNCTION, timm:NAME, hf:NAME, robustbench:NAME or built-in."
        )
    if checkpoint is not None:
        weights = read_checkpoint(checkpoint, trust=trust_checkpoint).state_dict
        if kind == "robustbench":
            weights = {key: value for key, value in weights.items() if key not in robustbench.NORMALISATION_KEYS}
        load_weights(model, weights, checkpoint)
    return ImageClassifier(model.to(device).eval(), preprocessing, spec)


def _downloaded(entry: robustbench.BenchmarkModel, data_root: str | Path | None) -> Path:
    path = Path(data_root or "data").expanduser() / "models" / entry.file
    if not path.is_file():
        raise UserError(
            f"The weights {path} do not exist. Get them with `gold-seg download {entry.download}`, or pass "
            "--checkpoint."
        )
    return path


def _from_timm(name: str, pretrained: bool) -> tuple[nn.Module, Preprocessing]:
    import timm

    if ":" not in name and not timm.is_model(name):
        raise UserError(f"timm has no model '{name}'. `timm.list_models(pretrained=True)` lists those it has.")
    try:
        model = timm.create_model(name, pretrained=pretrained)
    except Exception as error:
        cause = " ".join(str(error).split())
        raise UserError(f"timm could not load '{name}'. Weights on disk go in --checkpoint. Cause: {cause}") from error
    config = timm.data.resolve_model_data_config(model)
    channels, height, width = config.pop("input_size")
    if channels != 3:
        raise UserError(f"The model timm:{name} takes {channels} channels, and images are read as RGB.")
    return model, Preprocessing(size=(height, width), **config)
