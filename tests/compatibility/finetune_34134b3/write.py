"""Writes the files beside it. Run it from a checkout of 34134b3: PYTHONPATH=. python PATH/write.py"""

import shutil
from pathlib import Path

from gold_seg.finetuning import trainer
from tests.mentors import command, make_school

#: The recipe and the mentor's head name this folder.
SCRATCH, HERE = Path("/tmp/school"), Path(__file__).parent


def stopping(self, rate, step=trainer.Trainer._step):
    if self.steps == 60:
        raise KeyboardInterrupt
    return step(self, rate)


SCRATCH.mkdir()
school = make_school(SCRATCH)
words = "finetune", *school.flags, "--clean", school.clean, "--input", school.night, "--mentor", school.backbone
assert command(*words, "--steps", 100, "--max-clean-loss", 5, "--work-dir", SCRATCH / "finished") == 0
trainer.SAVE_EVERY_SECONDS, trainer.Trainer._step = 0, stopping
assert command(*words, "--steps", 100, "--work-dir", SCRATCH / "stopped") == 130
unwanted = shutil.ignore_patterns(".*", "report.html", "comparison.*", "conditions.csv", "to_label.txt")
shutil.copytree(SCRATCH / "finished", HERE / "finished", ignore=unwanted)
shutil.copy(SCRATCH / "stopped/training.safetensors", HERE / "stopped.safetensors")
# A run knows its frames by their bytes, which another release of Pillow may write otherwise.
for name in ("clean", "night"):
    shutil.copytree(SCRATCH / name / "images", HERE / name)
shutil.rmtree(SCRATCH)
