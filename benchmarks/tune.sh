#!/usr/bin/env bash
# The baselines' search, on every 8th frame of the CamVid drives and every 5th of acdc_fog_rain_snow.
#
#   benchmarks/tune.sh REAL [OPTION ...]    REAL holds the real frames, and the options are those of `gold-seg grid`
#
# Finished cells are kept in work_dirs/tuning, so it can be stopped and started again.
set -euo pipefail
[[ -d ${1:-}/acdc_fog_rain_snow ]] || { echo "Give the folder that holds acdc_fog_rain_snow." >&2; exit 2; }
real=$(realpath "$1")
cd "$(dirname "$0")/.."
export OMP_NUM_THREADS=1

thin() { # FOLDER STRIDE
    local part files index out
    for part in images labels; do
        out=work_dirs/tuning/frames/$(basename "$1")/$part files=("$1/$part"/*)
        mkdir -p "$out"
        for ((index = 0; index < ${#files[@]}; index += $2)); do ln -sf "${files[index]}" "$out"; done
    done
}
for drive in day2dusk clear2fog day2night; do thin "$PWD/../shared/data/camvid/$drive" 8; done
thin "$real/acdc_fog_rain_snow" 5
"${BIN:-.venv/bin}/python" -m gold_seg grid benchmarks/tuning.py --work-dir work_dirs/tuning "${@:2}"
