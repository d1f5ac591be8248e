"""The work behind `compare`: what the candidate is, what it was trained on, and who may judge it."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal

import cv2
import numpy as np
import safetensors

from gold_seg.calibration.files import calibration_digest, load_calibration
from gold_seg.comparison.comparing import OUTPUTS, Comparison, Options, compare, input_digest
from gold_seg.comparison.contenders import Contender, file_digest, is_unnamed, require_same_classes
from gold_seg.comparison.trained_on import FILE_NAME, TrainedOn, signature
from gold_seg.errors import UserError, unknown_name
from gold_seg.mentor.fitting import mentor_from_clean
from gold_seg.mentor.head import Mentor
from gold_seg.methods.registry import find_method, method_classes
from gold_seg.mmseg_import import import_mmseg
from gold_seg.models.files.checkpoints import split_checkpoint
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.runs import work_dir
from gold_seg.runs.config import RunSettings
from gold_seg.runs.experiment import Experiment
from gold_seg.storage import load_tree
from gold_seg.streams.base import Stream
from gold_seg.streams.combined import Rounds
from gold_seg.streams.drives.opening import DriveSettings, check_inputs, open_drive
from gold_seg.streams.labels.rules import LabelRules

logger = logging.getLogger(__name__)
Kind = Literal["method", "lesson", "graph", "checkpoint"]


@dataclass(frozen=True)
class Request:
    """`trained_on` has lists of trained frames that lie apart from their weights."""

    candidate: str
    clean: Sequence[str] | None = None
    trained_on: Sequence[Path] = ()
    class_names: Sequence[str] | None = None


def kind_of(candidate: str) -> Kind:
    path = split_checkpoint(candidate)[0]
    if path.suffix == ".py" or (not path.is_file() and candidate.lower() in method_classes()):
        return "method"
    if path.is_dir():
        raise UserError(f"--candidate {path} is a folder. Give the file in it, such as {path / 'model.pth'}.")
    if not path.is_file():
        if path.suffix or path.parent.name:
            raise UserError(f"The candidate {path} does not exist.")
        raise unknown_name("file or method", candidate, method_classes())
    if path.suffix.lower() == ".onnx":
        return "graph"
    try:
        with safetensors.safe_open(path, "pt") as file:
            return "lesson" if (file.metadata() or {}).get("kind") == "calibration" else "checkpoint"
    except safetensors.SafetensorError:
        return "checkpoint"


def compare_models(settings: RunSettings, request: Request, options: Options, folder: Path) -> dict[str, Any]:
    """For a candidate that is a method or a lesson, `settings` name the method."""
    kind, lists = kind_of(request.candidate), [TrainedOn.read(each) for each in request.trained_on]
    if request.clean:
        check_inputs(DriveSettings(list(request.clean)))
    work_dir.require_apart(folder, [*settings.input_paths(), split_checkpoint(request.candidate)[0]], OUTPUTS)
    takes = find_method(settings.method["name"], "segmentation").takes_calibration
    used = request.candidate if kind == "lesson" else settings.calibration if takes else None
    with _claimed(folder):
        data = {"partial_labels": True} | settings.data
        experiment = Experiment(dataclasses.replace(settings, data=data, calibration=used))
        drives = _drives(experiment)
        plain, model, candidate = _contenders(experiment, kind, request.candidate)
        lists += _listed_beside(experiment.settings.checkpoint, model.sha256)
        if kind in ("checkpoint", "graph"):
            lists += _listed_beside(request.candidate, candidate.sha256 if kind == "checkpoint" else None)
        trained = [mark for each in lists for _, mark in each.frames]
        taught = used is not None and bool(experiment.source.calibration and experiment.source.calibration.lesson)
        mentored = experiment.method_kind.name == "mentor"
        files = {"model": settings.model, "checkpoint": settings.checkpoint, "candidate": request.candidate}
        origin = {
            "files": {role: _identity(name) for role, name in files.items() if isinstance(name, str)},
            "data": _from_anywhere(dataclasses.asdict(experiment.inputs.data)),
            "reading": [plain.classes, plain.palette, plain.label_options, plain.reads_files],
            "most": experiment.inputs.extent.max_frames,
        }
        return compare(
            model,
            candidate,
            drives,
            *_named_classes(plain, request.class_names, options),
            folder,
            mentor=_mentor(settings, experiment, plain, request.clean),
            trained_on=trained + (_taught_frames(Path(used)) if used and taught else []),
            untaught=kind in ("method", "lesson") and not taught and not mentored,
            options=options,
            origin=origin,
        )


def take_answers(
    answers: Path, files: Mapping[str, str | None], data: Mapping[str, Any], options: Options, folder: Path
) -> dict[str, Any]:
    """No model is loaded. Whichever of the `files` and `data` are given again must be those of the comparison."""
    work_dir.require_apart(folder, [answers], OUTPUTS)
    if options.conditions:
        logger.warning("--answers keeps the conditions with which the points were drawn.")
    with _claimed(folder):
        comparison = Comparison.load(folder)
        origin, again = comparison.origin, "Give that comparison's own, or leave the flag out."
        for role, name in files.items():
            before = origin.get("files", {}).get(role)
            # A file that is gone can't be checked, and is not needed.
            if name and before and (now := _identity(name)) and now != before:
                raise UserError(f"{folder} holds another comparison, whose --{role} was not {name}. {again}")

        @cache
        def drives() -> Mapping[str, Stream]:
            if "data" not in origin:
                raise UserError(f"The comparison in {folder} drew no points. Run `gold-seg compare --points` anew.")
            settings = DriveSettings(**origin["data"] | data)
            (classes, palette, rules, previews), most = origin["reading"], origin["most"]
            stream = open_drive(settings, classes, palette, LabelRules(**rules), previews, most)
            found = (stream if settings.input else Rounds(stream, 1, most)).drives()
            if input_digest(found) != comparison.about["input"]["sha256"]:
                raise UserError(f"{folder} holds another comparison, on other frames or labels than these. {again}")
            return found

        given = comparison.points.read_answers(answers)
        if "data" in origin and any(Path(each).exists() for each in DriveSettings(data.get("input")).inputs):
            drives()
        comparison.answers |= given
        comparison.rules = options.rules(comparison.classes, comparison.rules)
        return comparison.conclude(folder, options, drives)


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    if (folder / work_dir.RESULTS).exists():
        raise UserError(
            f"{folder} holds a run of `gold-seg test`, with a report of its own. Choose another --work-dir."
        )
    with work_dir.claimed(folder, resume=False, overwrite=True):
        yield


def _drives(experiment: Experiment) -> dict[str, Stream]:
    data, stream = experiment.inputs.data, experiment.stream
    if any(each.describe()["kind"] in ("camera", "carla") for each in stream.drives().values()):
        raise UserError(f"--input {data.input} is live, and a comparison reads frames again. Record it first.")
    if stream.length is None:
        raise UserError(f"{data.input} has no known end. Pass --max-frames.")
    if experiment.inputs.extent.max_frames and data.input is not None:
        # Each input gets that many frames, or their order would decide what is seen.
        return experiment.inputs.open_input(data.input, data.labels, data.partial_labels).drives()
    return stream.drives()


def _contenders(experiment: Experiment, kind: Kind, given: str) -> tuple[Predictor, Contender, Contender]:
    """The plain model, and both sides."""
    predictor, settings, path = experiment.predictor, experiment.settings, Path(given).expanduser()
    name = Path(settings.checkpoint or str(settings.model)).name
    if kind == "graph":
        return predictor, Contender.of(predictor, name), Contender.of_graph(path, predictor)
    if kind == "checkpoint":
        other = load_predictor(dataclasses.replace(settings, checkpoint=str(path)), experiment.inputs.first_frame)
        require_same_classes(predictor.classes, other.classes, path)
        names = (name, path.name) if name != path.name else (str(settings.checkpoint), str(path))
        return predictor, Contender.of(predictor, names[0]), Contender.of(other, names[1])
    cameras, plain = experiment.start(beside_source=True)
    assert plain is not None
    calibration = experiment.source.calibration
    setup = [experiment.described_settings()["method"], settings.seed, calibration and calibration_digest(calibration)]
    setup += [file_digest(path)] if path.suffix == ".py" else []
    return plain, Contender.of(plain, name), Contender.of(predictor, path.name, cameras, setup)


def _named_classes(predictor: Predictor, given: Sequence[str] | None, options: Options) -> tuple[Any, Any]:
    """The names and colours to show."""
    classes, palette = given or predictor.classes, predictor.palette
    if given and len(given) == 1:
        import_mmseg()
        from mmseg.utils import get_classes, get_palette

        try:
            classes, palette = get_classes(given[0]), get_palette(given[0])
        except ValueError:
            raise UserError(
                f"--class-names takes each class's name, or a data set of mmseg's, not {given[0]}."
            ) from None
    if len(classes) != len(predictor.classes) or len(set(classes)) < len(classes):
        raise UserError(f"--class-names has {len(set(classes))} names, and the model {len(predictor.classes)} classes.")
    if options.points and is_unnamed(classes):
        logger.warning("The model names no class, so the spot check offers numbers. --class-names gives their names.")
    return classes, palette


def _mentor(
    settings: RunSettings, experiment: Experiment, plain: Predictor, clean: Sequence[str] | None
) -> Callable[[], Mentor] | None:
    if clean:
        return partial(mentor_from_clean, plain, experiment.inputs.open_input(clean), settings.mentor)
    if settings.calibration:
        calibration = load_calibration(Path(settings.calibration), plain.network, plain.description["weights_sha256"])
        if calibration.mentor:
            return partial(Mentor, calibration, "--calibration", settings.mentor)
    return None


def _listed_beside(file: str | None, weights: str | None) -> list[TrainedOn]:
    """`finetune` writes its list beside the checkpoint. Without `weights`, as for a graph, any list there counts."""
    if file is None or not (path := split_checkpoint(file)[0].with_name(FILE_NAME)).is_file():
        return []
    listed = TrainedOn.read(path)
    if weights in (None, listed.weights):
        return [listed]
    logger.warning("%s is of other weights than %s. To leave its frames out, pass it as --trained-on.", path, file)
    return []


def _taught_frames(lesson: Path) -> list[str]:
    """The signatures that a lesson lists, or else those of the frames that it holds."""
    content = load_tree(lesson, "calibration")
    held = (
        cv2.imdecode(frame.numpy(), cv2.IMREAD_COLOR) for drive in content.get("taught_frames", ()) for frame in drive
    )
    return [*content.get("trained_on", ()), *(signature(np.asarray(each)[..., ::-1]) for each in held)]


def _identity(name: str) -> str | None:
    """A file's hash, or a method's name."""
    path, key = split_checkpoint(name)
    if path.is_file():
        return f"{file_digest(path)} {key}"
    return name.lower() if name.lower() in method_classes() else None


def _from_anywhere(data: dict[str, Any]) -> dict[str, Any]:
    def whole(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [whole(each) for each in value]
        return str(Path(value).absolute()) if isinstance(value, str) and Path(value).exists() else value

    return data | {key: whole(data[key]) for key in ("input", "labels", "root")}
