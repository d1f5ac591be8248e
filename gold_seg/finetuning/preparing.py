"""From the settings to a planned run whose frames are all in its cache, each with what it is to be learnt as."""

import dataclasses
import json
import logging
import sys
import time
from pathlib import Path

from gold_seg.comparison.contenders import digest
from gold_seg.errors import UserError
from gold_seg.finetuning import recipe
from gold_seg.finetuning.cache import INDEX, Cache
from gold_seg.finetuning.gathering import Gatherer
from gold_seg.finetuning.labelling import Labeller
from gold_seg.finetuning.mentoring import Mentoring
from gold_seg.finetuning.planning import MOST_FRAMES, Pace, lesson_steps, steps_for
from gold_seg.finetuning.processes import Processes
from gold_seg.finetuning.recipe import FinetuneSettings
from gold_seg.finetuning.trainer import require_trainable
from gold_seg.runs.inputs import Inputs

logger = logging.getLogger(__name__)


class Preparation:
    """With `named`, the settings name the model, and so can the recipe."""

    def __init__(
        self, inputs: Inputs, options: FinetuneSettings, folder: Path, processes: Processes, named: bool
    ) -> None:
        self.inputs, self.options, self.folder, self.processes, self.named = inputs, options, folder, processes, named
        self.predictor, self.network, data = inputs.predictor, require_trainable(inputs.predictor), inputs.data
        self.pile = inputs.open_input(data.input, data.labels, True) if data.input else inputs.stream
        self.clean = inputs.open_input(options.clean, options.clean_labels, True) if options.clean else None
        self.place = folder / recipe.CACHE
        self.resumed = processes.by_first((self.place / INDEX).exists)
        earlier = self.place if self.resumed else options.cache
        self.earlier = Cache.load(Path(earlier)) if earlier else None
        head = self.earlier and self.earlier.mentor_head(self.network.device)
        self.mentoring = Mentoring(inputs, options, head.backbone if head else None)
        self.class_map = self.predictor.class_map.rows() if self.predictor.class_map else None

    def labelled(self) -> Cache:
        """It leaves the model with the statistics that training starts from."""
        cache = self.processes.by_first(self._planned)
        self.network.model.load_state_dict(cache.statistics(), strict=False)
        mentor, weight = self.mentoring.mentor(cache), self.mentoring.weight
        labeller = Labeller(self.predictor, self.network, mentor, weight, cache.learns_day)
        titles = "reading clean frames", "labelling"
        for stream, added, title in zip((self.clean, self.pile), cache.added, titles, strict=True):
            if stream:
                labeller.label(cache, stream, [cache.entries[at] for at in added], self.processes, title)
        self.processes.wait()
        return cache

    def _planned(self) -> Cache:
        started, options = time.monotonic(), self.options
        gatherer = Gatherer(self.predictor, self.network, self.mentoring, options)
        streams = (each for each in (self.pile, self.clean) if each)
        run = digest([[each.fingerprint(), len(each.labelled_positions())] for each in streams])
        cache = self._resumed(run) if self.resumed else self._continued()
        pace = Pace.measured(self.predictor, self.pile, self.mentoring.run_on, self.processes.size)
        self.network.model.load_state_dict(cache.statistics(), strict=False)
        if not self.resumed:
            frames = options.frames or (pace.frames_within(options.minutes) if options.minutes else MOST_FRAMES)
            if statistics := gatherer.pick(cache, self.clean, self.pile, frames):
                cache.put_statistics(statistics)
            cache.run, cache.plan = run, {"frames": frames}
        due = [entry for entry in cache.entries if not cache.holds(entry)]
        mentored = sum(cache.learns_day or not entry.clean for entry in due)
        labelling, held_out = (
            pace.labelling(mentored, len(due) - mentored),
            sum(each.held_out for each in cache.entries),
        )
        steps = options.steps or steps_for(*cache.counts_to_learn(), cache.learns_day)
        if options.minutes and not options.steps:
            steps = pace.steps_within(60 * options.minutes - (time.monotonic() - started) - labelling, steps, held_out)
        # What a run has planned holds when it is resumed.
        cache.plan = {"frames": MOST_FRAMES, "steps": steps, "seed": self.inputs.settings.seed} | cache.plan
        gatherer.require_space(cache, self.pile)
        cache.save()
        self._write_recipe(cache)
        steps = cache.plan["steps"]
        _print_plan(cache, len(due), labelling, pace.training(steps), pace.ending(steps, held_out))
        clean = (cache.entries[at] for at in cache.added[0])
        self.mentoring.fit(cache, self.clean, [entry.position for entry in clean if not entry.held_out])
        return cache

    def _basis(self) -> dict[str, str]:
        about, model = self.predictor.description, self.inputs.settings.model
        pipeline = model.get("test_pipeline") if isinstance(model, dict) else None
        return {
            "model": digest([about["weights_sha256"], json.dumps(pipeline, default=str)]),
            "--height": str(self.inputs.settings.height),
            "--class-map": str(self.class_map and digest(self.class_map)),
            "preprocessing": digest(about["preprocessing"]),
            "mentor": self.mentoring.fingerprint,
            "--mentor-weight": str(self.mentoring.weight),
        } | ({"--clean or --clean-labels": self.clean.fingerprint()} if self.clean else {})

    def _resumed(self, run: str) -> Cache:
        cache = self.earlier
        assert cache is not None
        asked = {"frames": self.options.frames, "steps": self.options.steps, "seed": self.inputs.settings.seed}
        other = [f"--{key}" for key, each in asked.items() if each is not None and each != cache.plan.get(key, each)]
        other += cache.differences(self._basis()) + ["--input or --labels"] * (cache.run != run)
        if other:
            raise UserError(
                f"The run in {self.folder} had another {other[0]}, so it can't be resumed like this. To change that, "
                f"give {self.folder / recipe.FILE_NAME} as the recipe, and another --work-dir."
            )
        return cache

    def _continued(self) -> Cache:
        """With what the earlier cache holds, unless that was labelled in another way."""
        basis, earlier, frames = self._basis(), self.earlier, self.options.frames
        Cache.clear(self.place)
        if earlier is None:
            return Cache(self.place, basis)
        other = earlier.differences(basis)
        if frames and frames != earlier.plan.get("frames", frames) and not self.options.earlier:
            other.append("--frames")
        if not other:
            cache = earlier.continued_in(self.place)
            cache.basis = earlier.basis | basis
            return cache
        if gone := self.options.earlier + ["the clean frames"] * (self.clean is None):
            raise UserError(
                f"The frames in {earlier.folder} were labelled with another {other[0]}, and it alone holds "
                f"{', '.join(gone)}. Leave that as it was, or give all drives as --input, and --clean, to label them "
                "again."
            )
        logger.warning(
            "The frames in %s were labelled with another %s, so all are labelled anew.", earlier.folder, other[0]
        )
        return Cache(self.place, basis)

    def _write_recipe(self, cache: Cache) -> None:
        settings = dataclasses.replace(self.inputs.settings, class_map=self.class_map)
        frames, steps, mentor = cache.plan["frames"], cache.plan["steps"], self.mentoring.name
        options = dataclasses.replace(self.options, minutes=None, mentor=mentor, frames=frames, steps=steps)
        recipe.write_recipe(self.folder / recipe.FILE_NAME, settings, options, self.named)


def _print_plan(cache: Cache, due: int, *seconds: float) -> None:
    drives, clean = cache.counts_to_learn()
    labelling, training, ending = (each / 60 for each in seconds)
    steps = cache.plan["steps"]
    lines = [
        f"Plan: learn {drives} frames of the drives and {clean} clean ones, and hold out "
        f"{len(cache.entries) - drives - clean}. Expect about {max(1, round(sum(seconds) / 60))} min in all:",
        f"  {labelling:5.1f} min to label {due} frames",
        f"  {training:5.1f} min for {steps} steps of training",
        f"  {ending:5.1f} min for a lesson of {lesson_steps(steps)} steps, and to judge both",
    ]
    if cache.learns_day:
        lines.append("The clean frames are far from the model's training frames, so it learns their day too.")
    print("\n".join(lines), file=sys.stderr, flush=True)
