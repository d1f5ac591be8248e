"""The one run loop: stream → model with its method → prediction → metric, pictures and results."""

import importlib.metadata
import logging
import platform
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from gold_seg.core.state import Stateful
from gold_seg.errors import Interrupted, UserError, blamed_on
from gold_seg.gated.segmentation import CANNOT_ACT, CORRECTS_NOTHING
from gold_seg.migrate.states import run_methods
from gold_seg.models.predictors.base import Prediction
from gold_seg.progress import progress_bar
from gold_seg.runs import work_dir
from gold_seg.runs.config import RunSettings
from gold_seg.runs.experiment import Experiment
from gold_seg.runs.export_recipe import export_recipe
from gold_seg.runs.interrupts import deferred_signals
from gold_seg.runs.log import StepLog
from gold_seg.runs.summary import print_opening
from gold_seg.runs.tally import Incidents, Tally
from gold_seg.storage import TREE_FORMAT, locked, require_writable, save_tree, write_json
from gold_seg.streams.base import Sample
from gold_seg.streams.batches import Batch, read_batches
from gold_seg.viz.pictures import Pictures, Shot, Track

logger = logging.getLogger(__name__)
LIBRARIES = (
    "gold-seg",
    "torch",
    "torchvision",
    "numpy",
    "timm",
    "onedl-mmsegmentation",
    "onedl-mmcv",
    "onedl-mmengine",
    "mmsegmentation",
    "mmcv",
    "mmengine",
)


def run(settings: RunSettings) -> dict[str, Any]:
    """Run, or resume, in `settings.work_dir`, and return what results.json then holds."""
    assert settings.work_dir is not None
    folder = Path(settings.work_dir)
    with work_dir.claimed(folder, settings.resume, settings.overwrite), ExitStack() as held:
        _check_outputs(settings, folder)
        if settings.show_dir is not None:
            held.enter_context(locked(Path(settings.show_dir, "overlays")))
        experiment = Experiment(work_dir.with_saved_method(settings, folder) if settings.resume else settings)
        identity, model = experiment.identity(), experiment.predictor.network.model
        state = work_dir.saved_state(folder, identity, model) if settings.resume else None
        if state and (limit := state["identity"]["data"].get("max_frames")) != experiment.inputs.extent.max_frames:
            end = experiment.inputs.extent.max_frames or "the end"
            logger.warning(
                "The run began with %s, and now goes on to %s.", f"--max-frames {limit}" if limit else "no limit", end
            )
            (folder / work_dir.RESULTS).unlink(missing_ok=True)
        if state is None or not (folder / work_dir.RESULTS).exists():
            print_opening(experiment.method_kind, experiment.source_data())
            Run(experiment, identity, folder, state).to_the_end()
        return work_dir.read_results(folder)


def _check_outputs(settings: RunSettings, folder: Path) -> None:
    """Before the model loads, and before an earlier run is cleared away."""
    asked = {"predictions": settings.save_predictions, "side_by_side": settings.side_by_side}
    asked |= {"side_by_side.mp4": settings.video, "gallery": settings.gallery}
    cleared = work_dir.holds_run(folder)
    work_dir.require_apart(folder, settings.input_paths(), (n for n in work_dir.OUTPUTS if cleared or asked.get(n)))
    if settings.show_dir is not None:
        _require_no_input_in(Path(settings.show_dir), settings)
        require_writable(Path(settings.show_dir, "overlay.png"))
    if settings.show:
        from gold_seg.viz.window import Window

        Window().close()


def _require_no_input_in(overlays: Path, settings: RunSettings) -> None:
    """An input's subfolders are read too, unless it has images of its own."""
    for given in filter(Path.is_dir, settings.input_paths()):
        inside = overlays.is_dir() and overlays.resolve().is_relative_to(given.resolve())
        if inside and (overlays.samefile(given) or (work_dir.has_images(overlays) and not work_dir.has_images(given))):
            raise UserError(
                f"--show-dir {settings.show_dir} would put overlays among the files of the input {given}, which they "
                "would replace. Choose another folder."
            )


class Run(Stateful):
    stateful = ("method", "adapted", "source", "skipped", "events", "position", "domain", "frame_size", "log_size")

    def __init__(
        self, experiment: Experiment, identity: dict[str, Any], folder: Path, state: dict[str, Any] | None
    ) -> None:
        self.experiment, self.identity, self.folder = experiment, identity, folder
        self.settings, self.stream = experiment.settings, experiment.stream
        self.show_dir = self._show_dir()
        # On a CPU the model uses every core, so reading or drawing beside it gains nothing and falsifies its time.
        self.overlapping = experiment.predictor.network.device.type != "cpu"
        beside_source = self.settings.compare_source or self.settings.side_by_side or self.settings.video
        self.cameras, self.plain = experiment.start(beside_source and experiment.method_kind.name != "source")
        self.method = self.cameras.method
        self.adapted, self.source = (Tally(experiment.inputs.new_metric(), self.stream.cameras) for _ in range(2))
        self.skipped, self.events = Incidents(), Incidents()
        self.position = self.log_size = 0
        self.domain: tuple[int, str] | None = None
        self.frame_size: tuple[int, ...] = ()
        if state:
            state = run_methods(state, self.method)
            self.load_state_dict(state["run"])
            if self.stream.cameras:
                self.cameras.load_states(dict(state["cameras"]))

    def to_the_end(self) -> None:
        with ExitStack() as stack:
            signals = stack.enter_context(deferred_signals())
            if not self.position:
                work_dir.clear(self.folder)
            self.log = StepLog(self.folder / work_dir.LOG, self.log_size, self.settings.vis_backends)
            stack.callback(self.log.close)
            self.pictures = (
                stack.enter_context(closing(self._pictures())) if self.experiment.predictor.palette else None
            )
            self._go_through_stream(signals)
            if not self.adapted.frames and not signals:
                reason = f": {self.skipped.listed[0]['reason']}" if self.skipped.count else "."
                raise UserError(f"No frame of the input could be read{reason}")
            self.save()
            # A live source has no other end than a signal.
            if signals and (self.stream.length is not None or not self.adapted.frames):
                raise Interrupted(
                    f"Stopped after {self.position} frames. Add --resume to go on in {self.folder}.", signals[0]
                )
            if self.pictures:
                self.pictures.finish()
            write_json(self.folder / work_dir.RESULTS, self.results())

    def _go_through_stream(self, signals: list[int]) -> None:
        saved_at = time.monotonic()
        with (
            closing(read_batches(self.stream, self.settings.batch_size, self.position, self.overlapping)) as batches,
            progress_bar(self.method.name, self.stream.length, self.position) as advance,
        ):
            while not signals:
                try:
                    batch = next(batches, None)
                except UserError:
                    # Between steps the state is whole, so the work so far can be kept.
                    if self.position:
                        self.save()
                    raise
                if batch is None:
                    return
                self.step(batch)
                score = self.adapted.metric.running()
                advance(self.position, "" if score is None else f"{self.adapted.metric.key} {score:.2f}")
                if time.monotonic() - saved_at >= self.settings.save_every_seconds:
                    self.save()
                    saved_at = time.monotonic()

    def step(self, batch: Batch) -> None:
        for item in batch.skipped:
            logger.warning("Skipped %s: %s", item.name, item.reason)
            self.skipped.add(name=item.name, reason=item.reason)
        if batch.samples:
            self._predict(batch.end - len(batch.samples), batch.samples)
        self.position = batch.end

    def _predict(self, index: int, samples: list[Sample]) -> None:
        first, frames = samples[0], self.experiment.predictor.frames_of(samples)
        if self.settings.reset_per_domain and self.domain not in (None, (first.round, first.domain)):
            self.cameras.reset()
        self.domain, self.frame_size = (first.round, first.domain), first.image.shape[:2]
        if self.pictures and not self.overlapping:
            self.pictures.wait()
        # Only the frames go to the model. Labels meet its output in the tallies and the pictures.
        height, width = self.frame_size
        with blamed_on(f"The model or its pipeline fails on {first.path or first.name} ({width}×{height} pixels)"):
            plain = self.plain(frames) if self.plain else None
            with self.cameras.selected(first.camera):
                prediction = self.experiment.predictor(frames)

        record: dict[str, Any] = {"index": index, "name": first.name, "domain": first.domain, "count": len(samples)}
        record |= self.adapted.add(samples, prediction) | self.adapted.class_shares(prediction)
        record |= {"events": self.method.events, "signals": self.method.signals()}
        record |= {key: value for key in ("camera", "drive") if (value := getattr(first, key))}
        if plain:
            record["source"] = self.source.add(samples, plain)
        self.log.add(record)
        for event in self.method.events:
            if event not in (CANNOT_ACT, CORRECTS_NOTHING):  # the method has logged those
                logger.warning("%s: %s", first.name, event)
            self.events.add(index=index, name=first.name, event=event)
        if self.pictures:
            self._draw(self.pictures, index, first, prediction, plain)

    def _draw(
        self, pictures: Pictures, index: int, sample: Sample, adapted: Prediction, plain: Prediction | None
    ) -> None:
        label: Any = sample.label
        index = self._tracks()[sample.camera].start - 1 if self.stream.cameras else index
        source = plain.ids[0] if plain else None
        pictures.add(Shot(index, sample.name, sample.image, adapted.ids[0], source, label, sample.camera))
        if self.settings.save_predictions:
            path = self.folder / "predictions" / f"{sample.name}.png"
            path.parent.mkdir(parents=True, exist_ok=True)
            ids = self.experiment.predictor.label_ids(adapted.ids[0])
            Image.fromarray(ids if ids.dtype == "uint8" else ids.astype("uint16")).save(path, compress_level=1)

    def save(self) -> None:
        if self.pictures:
            self.pictures.flush()
        self.log_size = self.log.sync()
        recipe = export_recipe(self.experiment, self.method, self.frame_size)
        content = {"format": TREE_FORMAT, "identity": self.identity, "run": self.state_dict(), "export": recipe}
        content |= {"cameras": list(self.cameras.states().items())} if self.stream.cameras else {}
        save_tree(self.folder / work_dir.STATE, "state", content)

    def results(self) -> dict[str, Any]:
        predictor, scores = self.experiment.predictor, self.adapted.results()
        for camera, own in scores.get("cameras", {}).items():
            own["gate_open_share"] = self.log.gate_open_share(camera)
        if self.source.frames:
            scores |= {"source": self.source.results(), "cost": self.adapted.seconds / self.source.seconds}
        return {
            "task": self.settings.task,
            "method": self.method.name,
            "frames": self.adapted.frames,
            **scores,
            "gate_open_share": self.log.gate_open_share(),
            "trainable_share": self.method.trainable_share(),
            "source_data": self.experiment.source_data(),
            "frames_left_out": self.frames_left_out(),
            "prototypes": self.method.prototypes_from,
            "data": self.stream.describe() | {"fingerprint": self.identity["input"]},
            "skipped_frames": self.skipped.count,
            "skipped": self.skipped.listed,
            "events": self.events.listed,
            "classes": predictor.classes,
            "palette": predictor.palette,
            "model": predictor.description,
            "settings": self.experiment.described_settings(),
            "seed": self.settings.seed,
            "device": str(predictor.network.device),
            "threads": torch.get_num_threads(),
            "versions": _versions(),
        }

    def frames_left_out(self) -> int:
        """By --max-frames, of a stream that has an end."""
        whole = (self.stream.stream.length or 0) * self.stream.rounds
        return max(0, whole - (self.stream.length or 0))

    def _show_dir(self) -> Path | None:
        if self.settings.show_dir is None:
            return self.folder / "overlays" if self.stream.describe()["kind"] == "built-in" else None
        show_dir = Path(self.settings.show_dir)
        for drive in self.stream.drives():
            _require_no_input_in(show_dir / drive, self.settings)
        return show_dir

    def _pictures(self) -> Pictures:
        settings, predictor = self.settings, self.experiment.predictor
        return Pictures(
            self.folder,
            predictor.classes,
            predictor.palette or [],
            method=self.method.name,
            length=self.stream.length,
            rate=self.stream.rate,
            show_dir=self.show_dir,
            compare=settings.side_by_side,
            video=settings.video,
            show=settings.show,
            gallery=settings.gallery,
            start=self.position,
            cameras=self._tracks() if self.stream.cameras else None,
        )

    def _tracks(self) -> dict[str | None, Track]:
        """None stands for the drives that have one camera, if there are any beside the rigs."""
        rates = self.stream.camera_rates
        tracks: dict[str | None, Track] = {
            camera: Track(tally.frames, rates.get(camera, self.stream.rate))
            for camera, tally in self.adapted.cameras.items()
        }
        if lone := [drive for drive in self.stream.drives().values() if not drive.cameras]:
            tracks[None] = Track(self.adapted.frames - sum(each.start for each in tracks.values()), lone[0].rate)
        return tracks


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
