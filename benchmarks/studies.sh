#!/usr/bin/env bash
# The paper's studies on data/small, shortened to about 25 minutes of one core.
#
#   benchmarks/studies.sh [NAME ...]    all studies, or those named, into work_dirs/studies/NAME
#
# Finished cells are kept, so it can be stopped and started again. How it is shortened:
# - CIFAR: the first 16 to 100 of each corruption's 1,000 images, in batches of 16 to 50 so that there are enough steps
#   for the basis to refresh. Prototypes come from 500 source images.
# - CamVid: every 8th frame of a drive, so 20 frames meet its whole change. That is one refresh that affects a
#   prediction, and too few frames for a slow drift to show. Prototypes come from every 16th source frame.
# - Fewer methods and seeds, and mostly the ends of each swept range.
set -euo pipefail
cd "$(dirname "$0")/.."
export OMP_NUM_THREADS=1
bin=${BIN:-.venv/bin} data=$PWD/data/small out=work_dirs/studies wanted=" $* " status=0
[[ -d $data ]] || { echo "$data does not exist. data/README.md says what it holds." >&2; exit 2; }
short=$(mktemp -d)
trap 'rm -rf "$short"' EXIT

thin() { # DRIVE STRIDE NAME
    local part files index
    for part in images labels; do
        mkdir -p "$short/$3/$part"
        files=("$data/camvid/$1/$part"/*)
        for ((index = 0; index < ${#files[@]}; index += $2)); do ln -s "${files[index]}" "$short/$3/$part"; done
    done
}
for drive in day2dusk clear2fog day2night; do thin $drive 8 $drive; done
thin clear2fog 16 clear2fog-10
thin source 16 source
"$bin/python" -c 'import sys, numpy as np
np.savez(sys.argv[2], **{key: array[:500] for key, array in np.load(sys.argv[1]).items()})' \
    "$data/cifar10/source.npz" "$short/source.npz"

camvid=(--model "$data/camvid/model.py" --checkpoint "$data/camvid/model.pth")
prototypes=$out/prototypes.safetensors
[[ -f $prototypes ]] || "$bin/gold-seg" prototypes "${camvid[@]}" --out $prototypes \
    --input "$short/source/images" --labels "$short/source/labels"

study() { # NAME OPTION...
    [[ $wanted == "  " || $wanted == *" $1 "* ]] || return 0
    "$bin/gold-seg" grid "configs/studies/$1.py" --work-dir "$out/$1" "${@:2}" || status=1
}
cls() { # NAME IMAGES_PER_CORRUPTION BATCH_SIZE OPTION...
    study "$1" --streams configs/cls/gold_cifar10c.py --model "$data/cifar10/resnet32.py:build" \
        --input "$data/cifar10/corrupted.npz" --source "$short/source.npz" \
        --cfg-options "data.per_domain=$2" --batch-size "$3" "${@:4}"
}
seg() { # NAME "DRIVE ..." OPTION...
    local drive images=() labels=()
    for drive in $2; do images+=("$short/$drive/images") labels+=("$short/$drive/labels"); done
    study "$1" "${camvid[@]}" --prototypes $prototypes --input "${images[@]}" --labels "${labels[@]}" "${@:3}"
}

cls main_cls 100 50 --methods source bn tent gold-paper gold --seeds 0 1
seg main_seg "day2dusk clear2fog day2night" --methods source tent gold-paper gold --cfg-options method.crops=0 method.forget=False
cls ablation_cls 48 16 --seeds 0 1
seg ablation_seg clear2fog --methods gold-paper
cls batch_size_cls 64 64 --methods tent gold-paper gold
cls sweeps_cls 64 16 --settings agop_rate={0.02,0.1,0.8} rank={16,64} confidence={0.6,0.8,0.95} refresh_every={2,10,50} lr={0.001,0.01,0.1,1}
seg sweeps_seg clear2fog --settings lr={0.01,0.1}
cls alignment_cls 64 16
seg alignment_seg clear2fog
cls efficiency_cls 16 16 --methods source tent cotta santa gold-paper gold
seg efficiency_seg clear2fog-10 --methods source tent gold-paper gold
cls rounds_cls 16 16 --methods tent gold-paper gold
seg rounds_seg clear2fog-10 --methods tent gold
exit $status
