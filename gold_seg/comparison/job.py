"""The work behind `compare`: what the candidate is, what it was trained on, and who may judge it."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal

import safetensors

from gold_seg.calibration.files import calibration_digest, load_calibration
from gold_seg.comparison import answers as spot_checks
from gold_seg.comparison.boxes import Boxes
from gold_seg.comparison.comparing import OUTPUTS, Comparison, Options, compare, input_digest
from gold_seg.comparison.contenders import Contender, digest, file_digest, is_unnamed, require_same_classes
from gold_seg.comparison.evidence import Plan, gather
from gold_seg.comparison.folder import Folder
from gold_seg.comparison.graphs import graph_contender
from gold_seg.comparison.trained_on import FILE_NAME, TrainedOn, signature
from gold_seg.errors import UserError, unknown_name
from gold_seg.mentor.fitting import mentor_from_clean
from gold_seg.mentor.head import Judge, Mentor
from gold_seg.methods.registry import find_method, method_classes
from gold_seg.methods.source_data import MentorHead
from gold_seg.migrate.comparisons import frames_held
from gold_seg.mmseg_import import import_mmseg
from gold_seg.models.files.checkpoints import split_checkpoint
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.predictors.segmentation import SegmentationPredictor
from gold_seg.runs import work_dir
from gold_seg.runs.config import RunSettings
from gold_seg.runs.experiment import Experiment
from gold_seg.storage import load_tree
from gold_seg.streams.base import IGNORE, Sample, Stream
from gold_seg.streams.combined import Rounds
from gold_seg.streams.drives.opening import DriveSettings, check_inputs, open_drive
from gold_seg.streams.labels.names import ClassNames
from gold_seg.streams.labels.rules import LabelRules
from gold_seg.streams.sampling import evenly, is_usable
from gold_seg.studies.workers import Cluster, Failure, Workers, on_ray

logger = logging.getLogger(__name__)
Kind = Literal["method", "lesson", "graph", "checkpoint"]
#: On so many frames, a graph shows how it is to be fed.
PROBED_FRAMES = 4


@dataclass(frozen=True)
class Request:
    """`trained_on` has lists of trained frames that lie apart from their weights."""

    candidate: str
    clean: Sequence[str] | None = None
    trained_on: Sequence[Path] = ()
    class_names: Sequence[str] | None = None
    boxes: Path | None = None
    cluster: Cluster | None = None


class Setup:
    """The drives and both contenders, which a worker can make again from the same arguments."""

    def __init__(self, settings: RunSettings, candidate: str) -> None:
        self.kind = kind_of(candidate)
        takes = find_method(settings.method["name"], "segmentation").takes_calibration
        self.calibration = candidate if self.kind == "lesson" else settings.calibration if takes else None
        data = {"partial_labels": True} | settings.data
        self.experiment = Experiment(dataclasses.replace(settings, data=data, calibration=self.calibration))
        self.stream = _stream(self.experiment)
        self.drives = self.stream.drives()
        self.plain, self.model, self.candidate = _contenders(self.experiment, self.kind, candidate, self.drives)


def kind_of(candidate: str) -> Kind:
    path = split_checkpoint(candidate)[0]
    if path.suffix == ".py" or (not path.is_file() and candidate.lower() in method_classes()):
        return "method"
    if path.is_dir():
        if (path / "config.json").is_file():
            return "checkpoint"
        raise UserError(
            f"--candidate {path} is a folder, and not one from save_pretrained. Give the file in it, such as "
            f"{path / 'model.pth'}."
        )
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
    lists = [TrainedOn.read(each) for each in request.trained_on]
    if request.clean:
        check_inputs(DriveSettings(list(request.clean)))
    others = [split_checkpoint(request.candidate)[0], *map(Path, request.clean or ()), *filter(None, [request.boxes])]
    work_dir.require_apart(folder, [*settings.input_paths(), *others], OUTPUTS)
    with _claimed(folder), on_ray(request.cluster) if request.cluster else nullcontext() as workers:
        setup = Setup(settings, request.candidate)
        inputs, plain = setup.experiment.inputs, setup.plain
        classes, palette = _named_classes(plain, request.class_names, options)
        lists += _listed_beside(inputs.settings.checkpoint, setup.model)
        if setup.kind in ("checkpoint", "graph"):
            lists += _listed_beside(request.candidate, setup.candidate, any_weights=setup.kind == "graph")
        trained = [mark for each in lists for _, mark in each.frames]
        files = {"model": settings.model, "checkpoint": settings.checkpoint, "candidate": request.candidate}
        origin = {
            "files": {role: _identity(name) for role, name in files.items() if isinstance(name, str)},
            "data": _from_anywhere(dataclasses.asdict(inputs.data)),
            "reading": [plain.classes, plain.palette, _as_pairs(plain.label_options), plain.reads_files],
            "most": inputs.extent.max_frames,
            "ids": plain.class_map and plain.class_map.by_label_id(),
            "setup": digest([inputs.settings.model, plain.description["preprocessing"], request.clean, settings.mentor])
            + str(settings.calibration and _identity(settings.calibration)),
        }
        return compare(
            setup.model,
            setup.candidate,
            setup.drives,
            classes,
            palette,
            folder,
            mentor=_mentor(settings, setup.experiment, plain, request.clean),
            trained_on=trained + (_lessons_frames(Path(setup.calibration)) if setup.calibration else []),
            boxes=_boxes(request.boxes, plain, classes, inputs.data) if request.boxes else None,
            caveats=_caveats(setup.stream),
            options=options,
            origin=origin,
            spread=partial(_spread, workers, settings, request.candidate) if workers else None,
        )


def go_on(
    answers: Sequence[Path],
    files: Mapping[str, str | None],
    data: Mapping[str, Any],
    options: Options,
    folder: Path,
    boxes: bool = False,
) -> dict[str, Any]:
    """With the comparison in `folder`, and no model. Whichever of the `files` and `data` are given must be its own."""
    answers = spot_checks.find_files(answers, folder)
    work_dir.require_apart(folder, answers, OUTPUTS)
    with _claimed(folder):
        comparison = Comparison.load(folder)
        origin, again = comparison.origin, "Give that comparison's own, or leave the flag out."
        if boxes and not any(each["boxes"] for each in comparison.conditions.values()):
            raise UserError(
                "For --boxes the models must run again. Add it to the first command, which keeps the answers."
            )
        for role, name in files.items():
            before = origin.get("files", {}).get(role)
            # A file that is gone can't be checked, and is not needed.
            if name and before and (now := _identity(name)) and now != before:
                raise UserError(f"{folder} holds another comparison, whose --{role} was not {name}. {again}")

        @cache
        def drives() -> Mapping[str, Stream]:
            if "data" not in origin:
                raise UserError(f"The comparison in {folder} can't draw points. Add --points to a new one.")
            settings = DriveSettings(**origin["data"] | data)
            (classes, palette, rules, previews), most = origin["reading"], origin["most"]
            stream = open_drive(settings, classes, palette, LabelRules(**_from_pairs(rules)), previews, most)
            found = (stream if settings.input else Rounds(stream, 1, most)).drives()
            if input_digest(found) != comparison.about["input"]["sha256"]:
                raise UserError(f"{folder} holds another comparison, on other frames or labels than these. {again}")
            return found

        saved = list(map(spot_checks.read_file, answers))
        if saved and not any(each.answers for each in saved):
            raise UserError(f"{answers[0]} answers no point.")
        for each in saved:
            comparison.add_answers(each)
        if "data" in origin and any(Path(each).exists() for each in DriveSettings(data.get("input")).inputs):
            drives()
        if options.conditions:
            comparison.rename(options.conditions)
        comparison.rules = options.rules(comparison.classes, comparison.rules, origin.get("ids"))
        return comparison.write(Folder(folder), options, drives)


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    if (folder / work_dir.RESULTS).exists():
        raise UserError(
            f"{folder} holds a run of `gold-seg test`, with a report of its own. Choose another --work-dir."
        )
    with work_dir.claimed(folder, resume=False, overwrite=True):
        Folder(folder).require_free()
        yield


def _stream(experiment: Experiment) -> Stream:
    data, stream = experiment.inputs.data, experiment.stream
    if any(each.describe()["kind"] in ("camera", "carla") for each in stream.drives().values()):
        raise UserError(f"--input {data.input} is live, and a comparison reads frames again. Record it first.")
    if stream.length is None:
        raise UserError(f"{data.input} has no known end. Pass --max-frames.")
    if experiment.inputs.extent.max_frames and data.input is not None:
        # Each input gets that many frames, or their order would decide what is seen.
        return experiment.inputs.open_input(data.input, data.labels, data.partial_labels)
    return stream


def _caveats(stream: Stream) -> list[str]:
    caveats = [f"{name} is cut off or damaged, so its missing frames are not judged." for name in stream.incomplete]
    built_in = "these frames are drawn by the built-in drive, and say nothing of a real one."
    return caveats + [built_in] * (stream.describe()["kind"] == "built-in")


def _contenders(
    experiment: Experiment, kind: Kind, given: str, drives: Mapping[str, Stream]
) -> tuple[Predictor, Contender, Contender]:
    """The plain model, and both sides."""
    predictor, settings, path = experiment.predictor, experiment.settings, split_checkpoint(given)[0]
    own = Path(settings.checkpoint or (settings.model if isinstance(settings.model, str) else "the model"))
    if kind == "graph":
        assert isinstance(predictor, SegmentationPredictor)
        return predictor, Contender.of(predictor, own.name), graph_contender(path, predictor, _probes(drives))
    if kind == "checkpoint":
        other = load_predictor(dataclasses.replace(settings, checkpoint=given), experiment.inputs.first_frame)
        require_same_classes(predictor.model_classes, other.model_classes, path)
        # Reports are shared, so they name no more of a path than tells the two apart.
        names = [own.name, Path(given).name]
        if names[0] == names[1]:
            names = [f"the old {own.name}", f"the new {own.name}"]
        return predictor, Contender.of(predictor, names[0]), Contender.of(other, names[1])
    cameras, plain = experiment.start(beside_source=True)
    assert plain is not None
    calibration = experiment.source.calibration
    setup = [experiment.described_settings()["method"], settings.seed, calibration and calibration_digest(calibration)]
    setup += [file_digest(path)] if path.suffix == ".py" else []
    return plain, Contender.of(plain, own.name), Contender.of(predictor, path.name, cameras, setup)


def _probes(drives: Mapping[str, Stream]) -> list[Sample]:
    """The brightest of some frames, since two good models differ the least in good light."""
    found: list[Sample] = []
    for name in evenly(sorted(drives), PROBED_FRAMES):
        with closing(drives[name].pick(evenly(range(drives[name].length or 0), 2 * PROBED_FRAMES))) as samples:
            found += [dataclasses.replace(sample, label=None) for _, sample in samples]
    if not found:
        raise UserError("No frame of the input could be read.")
    return sorted(found, key=lambda each: (is_usable(each.image), each.image[::8, ::8].mean()))[-PROBED_FRAMES:]


def _spread(
    workers: Workers, settings: RunSettings, candidate: str, plan: Plan, names: Sequence[str], mentor: Judge | None
) -> Iterator[tuple[str, dict[str, Any]]]:
    """A drive that fails ends the comparison, once the others are saved."""
    head, failures = _moved(mentor.head, "cpu") if isinstance(mentor, Mentor) else None, []
    for name, found in workers({name: partial(_on_worker, settings, candidate, plan, name, head) for name in names}):
        if isinstance(found, Failure):
            failures.append(f"The drive {name} failed on its worker: {found.message}")
        else:
            yield name, found
    if failures:
        raise UserError(f"{failures[0]} The same command goes on with the {len(failures)} drives that are left.")


#: A worker's last setup and mentor, with what they were made from.
_made: dict[str, tuple[Setup, Mentor | None]] = {}


def _on_worker(settings: RunSettings, candidate: str, plan: Plan, name: str, head: MentorHead | None) -> dict[str, Any]:
    key = digest([dataclasses.asdict(settings), plan.sha256, plan.stretches, head and head.bias.tolist()])
    if key not in _made:
        _made.clear()
        setup = Setup(settings, candidate)
        if digest([setup.model.sha256, setup.candidate.sha256]) != plan.sha256:
            raise UserError("It has other weights under the same paths.")
        own = _moved(head, setup.plain.network.device) if head else None
        _made[key] = setup, Mentor(own, "", None, setup.plain.class_map) if own else None
    setup, mentor = _made[key]
    return gather(plan, name, setup.drives[name], (setup.model, setup.candidate), mentor)


def _moved(head: MentorHead, device: Any) -> MentorHead:
    return head._replace(weight=head.weight.to(device), bias=head.bias.to(device), known=head.known.to(device))


def _boxes(path: Path, plain: Predictor, classes: Sequence[str], data: DriveSettings) -> Boxes:
    """Under a class map, COCO's categories may be the user's classes or the model's."""
    ids = dict(enumerate(range(len(plain.model_classes))))
    renamed: dict[str, object] = {}
    if plain.class_map:
        ids = dict.fromkeys(ids, IGNORE) | plain.class_map.by_model_class()
        own = ClassNames(classes)
        renamed = {name: ids[at] for at, name in enumerate(plain.model_classes) if own.find(name) is None}
    return Boxes.read(path.expanduser(), ClassNames(classes, renamed | (data.label_names or {})), ids)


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
            return partial(Mentor, calibration, "--calibration", settings.mentor, plain.class_map)
    return None


def _listed_beside(file: str | None, contender: Contender, any_weights: bool = False) -> list[TrainedOn]:
    """For weights that carry no record of their own."""
    if file is None or contender.trained_on or not (path := split_checkpoint(file)[0].parent / FILE_NAME).is_file():
        return []
    listed = TrainedOn.read(path)
    if any_weights or listed.weights == contender.sha256:
        return [listed]
    logger.warning("%s is of other weights than %s. To leave its frames out, pass it as --trained-on.", path, file)
    return []


def _lessons_frames(calibration: Path) -> list[str]:
    """The signatures of those that its weights were trained on, if it has any."""
    content = load_tree(calibration, "calibration") if calibration.is_file() else {}
    return [*content.get("trained_on", ()), *map(signature, frames_held(content))]


def _as_pairs(rules: Mapping[str, Any]) -> dict[str, Any]:
    """A stored key can't be a colour."""
    return {key: list(value.items()) if key == "user_colours" else value for key, value in rules.items()}


def _from_pairs(rules: Mapping[str, Any]) -> dict[str, Any]:
    return {key: {tuple(a): b for a, b in value} if key == "user_colours" else value for key, value in rules.items()}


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
