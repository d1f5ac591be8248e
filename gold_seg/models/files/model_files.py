"""A user's own Python files: FILE.py:FUNCTION, and the modules that a config imports."""

import importlib
import runpy
import sys
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torch import nn

from gold_seg.errors import UserError, cause_of
from gold_seg.models.wrappers import replace_inference_tensors, without_compile_wrappers

NEEDS_LAYERS = (
    "Adaptation needs the PyTorch model, because it changes the norm layers' statistics and learns by gradients, "
    "and a deployed graph offers neither."
)
_DEPLOYED = {
    "an ONNX graph": (".onnx", ".ort"),
    "a TensorRT engine": (".engine", ".plan", ".trt"),
    "a TorchScript program": (".torchscript", ".ts", ".jit", ".ptl"),
    "an exported graph": (".pt2", ".pte", ".tflite", ".pb", ".xml", ".mlmodel", ".mlpackage", ".rknn", ".hef", ".dlc"),
}
_WEIGHTS = (".pt", ".pth", ".ckpt", ".bin", ".safetensors")


def refuse_model_file(path: Path) -> None:
    """For a graph or bare weights, given in the place of what builds the model."""
    suffix = path.suffix.lower()
    kind = next((kind for kind, suffixes in _DEPLOYED.items() if suffix in suffixes), None)
    if suffix in _WEIGHTS:
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                kind = "a TorchScript program"
    advice = "Give --model the config or FILE.py:FUNCTION that builds the model, and --checkpoint its weights."
    if kind:
        raise UserError(f"{path} is {kind}. {NEEDS_LAYERS} {advice} `gold-seg export` then writes an ONNX graph.")
    if suffix in _WEIGHTS:
        raise UserError(f"{path} is not a config: it is a checkpoint. {advice}")


def names_function(spec: str) -> bool:
    return spec.rpartition(":")[0].endswith(".py")


def build_from_file(spec: str) -> nn.Module:
    file, _, function = spec.rpartition(":")
    path = Path(file).expanduser()
    if not path.is_file():
        raise UserError(f"The model file {path} does not exist.")
    try:
        with importing_from(path.resolve().parent):
            build = runpy.run_path(str(path), run_name="user_model").get(function)
            model = build() if callable(build) else None
    except Exception as error:
        raise UserError(f"The model {spec} could not be built: {cause_of(error)}") from error
    if not callable(build):
        raise UserError(f"The model file {path} defines no function '{function}'.")
    if not isinstance(model, nn.Module):
        raise UserError(f"{spec} must return a torch.nn.Module, not {type(model).__name__}.")
    replace_inference_tensors(model)
    return without_compile_wrappers(model)


def import_modules(names: Sequence[str], folders: Sequence[Path], wanted_by: str) -> None:
    """They are looked for in `folders` first."""
    for name in names:
        try:
            with importing_from(*folders):
                importlib.invalidate_caches()
                importlib.import_module(name)
        except Exception as error:
            absent = isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}.")
            places = ", ".join(dict.fromkeys(map(str, folders)))
            cause = f"it is neither installed nor in {places}" if absent else cause_of(error)
            raise UserError(f"{wanted_by} needs the module '{name}', which cannot be imported: {cause}.") from error


def import_folder(name: str) -> str | None:
    """Where a module that has been imported was found."""
    top = sys.modules.get(name.partition(".")[0])
    place = next(iter(getattr(top, "__path__", ())), getattr(top, "__file__", None))
    return str(Path(place).resolve().parent) if place and name in sys.modules else None


@contextmanager
def importing_from(*folders: Path) -> Iterator[None]:
    """As when it is run as a script, a file can import its neighbours."""
    sys.path[:0] = map(str, folders)
    try:
        yield
    finally:
        for folder in folders:
            sys.path.remove(str(folder))
