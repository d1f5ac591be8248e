"""The baselines' search, configs/studies/tuning_seg.py, on thinned rows of the benchmark.

python benchmarks/tune.py --own-model MODEL CHECKPOINT --datasets FOLDER
"""

import argparse
import json
import sys
from dataclasses import replace

from suite.plan import MODELS
from suite.work import Work, add_work_arguments, gold_seg

from gold_seg.errors import Interrupted, UserError
from gold_seg.models.files.config_files import read_config_file
from gold_seg.paths import CONFIGS

#: A model, its row, and the stride.
SEARCHED = (*(("camvid", row, 8) for row in ("day2dusk", "clear2fog", "day2night")), ("cgnet", "acdc_fog_rain_snow", 5))


def main(work: Work) -> int:
    streams = {}
    for model, name, stride in (each for each in SEARCHED if each[0] in work.options.models):
        row = replace(MODELS[model].row(name), every=stride)
        frames = work.linked(model, f"{name}/tuning", work.frames(row))
        streams[name] = work.model(model) | {"data.input": f"{frames}/images", "data.labels": f"{frames}/labels"}
    config = work.folder / "tuning.json"
    config.write_text(json.dumps(read_config_file(CONFIGS / "studies/tuning_seg.py").to_dict() | {"streams": streams}))
    return gold_seg("grid", config, "--work-dir", work.folder / "tuning", "--device", work.options.device)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_work_arguments(parser)
    try:
        sys.exit(main(Work(parser.parse_args())))
    except (UserError, Interrupted) as error:
        parser.exit(2, f"{error}\n")
