"""Write the small stored files of one release: run it from an empty folder, with that release's checkout on PYTHONPATH.

    python write_files.py          the first release: the models and inputs, and runs of several methods
    python write_files.py gold     a later one: `gold`'s files, on the first one's inputs
    python write_files.py taught   a tiny trained model's files of format 2: a mentor, a lesson, cameras and graphs
    python write_files.py 0.2.0    on that model: runs and states with the features that were then retired, and a grid

Each run is left twice: `stopped` by a signal, and `finished`.
"""

import json
import runpy
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from mmseg.apis import inference_model
from PIL import Image

import gold_seg
from gold_seg import storage
from gold_seg.cli import main
from gold_seg.methods.base import Method
from gold_seg.streams.builtin.drive import BuiltInDrive
from gold_seg.streams.builtin.signs import BuiltInImages
from tests.mentors import make_school, scenes, write_scenes

SEGMENTOR = """model = dict(
    type="EncoderDecoder",
    data_preprocessor=dict(type="SegDataPreProcessor", mean=[128] * 3, std=[64] * 3, bgr_to_rgb=True),
    backbone=dict(type="UNet", base_channels=4, num_stages=2, strides=(1, 1), enc_num_convs=(1, 1), dec_num_convs=(1,),
                  downsamples=(True,), enc_dilations=(1, 1), dec_dilations=(1,)),
    decode_head=dict(type="FCNHead", in_channels=4, channels=6, num_convs=1, concat_input=False, num_classes=14),
    test_cfg=dict(mode="whole"),
)
"""
CLASSIFIER = """from torch import nn


def build():
    features = [nn.Conv2d(3, 6, 4, stride=4), nn.BatchNorm2d(6), nn.ReLU(), nn.Conv2d(6, 8, 3), nn.BatchNorm2d(8)]
    return nn.Sequential(*features, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 3))
"""
SEGMENT = "test --model segmentor.py --checkpoint segmentor.pth --input images --labels labels"
CLASSIFY = "cls --model classifier.py:build --checkpoint classifier.pth --input signs.npz --batch-size 8"
RUNS = {
    "gold": SEGMENT,
    "gold_own_settings": f"{SEGMENT} --cfg-options method.budget=2.4 method.gate_start=0.1 method.step_images=8",
    "gold_gradient_free": f"{SEGMENT} --cfg-options method.budget=1.15",
    "gold_paper": f"{SEGMENT} --method gold-paper --prototypes prototypes.safetensors",
    **{name: f"{SEGMENT} --method {name}" for name in ("bn", "tent", "memo", "cotta")},
    "cls_gold": f"{CLASSIFY} --cfg-options method.step_images=8",
    **{f"cls_{name}": f"{CLASSIFY} --method {name}" for name in ("sar", "roid", "cotta")},
}
#: With random weights, classification's student would never answer otherwise.
STUDENT = "method.step_images=8 method.mixed_below=1 method.gate_start=0 method.gate_full=0 method.budget=6.3"
GOLD_RUNS = {
    "gold": SEGMENT,
    "gold_calibrated": f"{SEGMENT} --calibration calibration.safetensors --cfg-options method.budget=3.4",
    "cls_gold": CLASSIFY,
    "cls_gold_student": f"{CLASSIFY} --cfg-options {STUDENT} method.pull_back=0.1",
    "cls_gold_confidence": f"{CLASSIFY} --cfg-options method.learner=confidence",
}
INPUTS = ("segmentor.py", "segmentor.pth", "classifier.py", "classifier.pth", "signs.npz", "images", "labels")
TAUGHT = "test --model model.py:build --checkpoint model.pth --input drive/images --labels drive/labels"
TAUGHT_RUNS = {
    "gold": TAUGHT,
    "gold_calibrated": f"{TAUGHT} --calibration calibration.safetensors",
    "gold_mentored": f"{TAUGHT} --calibration calibration.safetensors --cfg-options method.mentor_every=2",
    "gold_taught": f"{TAUGHT} --calibration lesson.safetensors",
}
#: The keywords of `adapt` for each state from Python.
TAUGHT_STATES = {
    "gold": {},
    "cameras": {"cameras": 2},
    "cameras_gradient_free": {"cameras": 2, "budget": 1},
    "cameras_taught": {"cameras": 2, "calibration": "lesson.safetensors"},
}
LEARNERS = {"gold": {}, "budget": {"budget": 3.4, "least_motion": 0}, "lesson": {"calibration": "lesson.safetensors"}}
LEARNERS |= {"mentored": {"calibration": "calibration.safetensors", "mentor_every": 2}}
RUNS_0_2_0 = TAUGHT_RUNS | {
    "gold_budget": f"{TAUGHT} --cfg-options method.budget=3.4 method.least_motion=0",
    "gold_audited": f"{TAUGHT} --calibration calibration.safetensors --audit",
    "gold_paper": f"{TAUGHT} --method gold-paper",
    "mentor": f"{TAUGHT} --calibration calibration.safetensors --method mentor",
}
GRID = """streams = {"night": {"model": "model.py:build", "checkpoint": "model.pth", "data.input": "drive/images",
                     "data.labels": "drive/labels", "gallery": False}}
methods = ["source", "gold"]
"""
STOP_AFTER = 3


def write_inputs():
    torch.manual_seed(0)
    Path("segmentor.py").write_text(SEGMENTOR)
    Path("classifier.py").write_text(CLASSIFIER)
    torch.save(gold_seg.load_model("segmentor.py").state_dict(), "segmentor.pth")
    namespace = {}
    exec(CLASSIFIER, namespace)
    torch.save(namespace["build"]().state_dict(), "classifier.pth")
    drive = BuiltInDrive("clear2fog")
    for index, sample in enumerate(drive.read(drive.length - 6)):
        for part, picture in (("images", sample.image), ("labels", sample.label)):
            Path(part).mkdir(exist_ok=True)
            Image.fromarray(picture[::8, ::8]).save(f"{part}/{index}.png")
    signs = [BuiltInImages("source")[index] for index in range(48)]
    np.savez_compressed(
        "signs.npz", images=[each.image[::2, ::2] for each in signs], labels=[each.label % 3 for each in signs]
    )


def write_runs(runs):
    step = Method.step

    def step_then_stop(self, images):
        logits = step(self, images)
        if self.steps == STOP_AFTER:
            signal.raise_signal(signal.SIGTERM)
        return logits

    for name, line in runs.items():
        assert main([*line.split(), "--work-dir", f"finished/{name}"]) == 0
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Method, "step", step_then_stop)
            assert main([*line.split(), "--work-dir", f"stopped/{name}"]) == 128 + signal.SIGTERM
        if name != "gold":
            Path(f"finished/{name}/state.safetensors").unlink()
    Path("commands.json").write_text(json.dumps(runs, indent=2) + "\n")
    for gallery in list(Path().glob("*/*/gallery")):
        if gallery.parent.name != "gold":
            shutil.rmtree(gallery)
    # These files name a model or a backbone by its full path. This keeps the length, and so their offsets.
    folder = f"{Path.cwd()}/".encode()
    for state in Path().rglob("*.safetensors"):
        state.write_bytes(state.read_bytes().replace(folder, b"." + b"/" * (len(folder) - 1)))
        with safetensors.safe_open(state, "pt") as file:
            header, tensors = file.metadata(), {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        if "sha256" in header:
            header["sha256"] = storage.tree_digest([header["layout"], [tensors[str(n)] for n in range(len(tensors))]])
            safetensors.torch.save_file(tensors, state, header)
    for results in Path().rglob("results.json"):
        results.write_bytes(results.read_bytes().replace(folder, b""))
    for lock in Path().rglob(".lock"):
        lock.unlink()


def write_adaptation():
    model = gold_seg.load_model("segmentor.py", "segmentor.pth")
    adaptation = gold_seg.adapt(model)
    for index in range(5):
        inference_model(model, f"images/{index}.png")
    state = adaptation.state_dict()
    adaptation.freeze()
    torch.save(
        {"state": state, "frozen_logits": inference_model(model, "images/5.png").seg_logits.data[:, ::4, ::4].clone()},
        "adaptation.pth",
    )


def write_recording():
    import carla

    from tests.streams.simulator.stand_in import Simulator

    carla.Client = Simulator().client
    assert (
        main(
            [
                "record",
                "day2night",
                "--server",
                "carla://127.0.0.1:2000",
                "--out",
                "recording",
                "--frames",
                "2",
                "--width",
                "6",
                "--height",
                "4",
            ]
        )
        == 0
    )


def write_calibration():
    """The clean frames are darker than the runs', so that the gate opens."""
    Path("clean").mkdir()
    for index in range(12):
        image = np.array(Image.open(f"images/{index % 6}.png")) // 3
        Image.fromarray(image[:, ::-1] if index < 6 else image).save(f"clean/{index}.png")
    options = "--input clean --steps 6 --rank 2 --out calibration.safetensors"
    assert main(["calibrate", *SEGMENT.split()[1:5], *options.split()]) == 0
    shutil.rmtree("clean")


def write_first_release():
    write_inputs()
    assert main(["prototypes", *SEGMENT.split()[1:]]) == 0
    write_runs(RUNS)
    write_adaptation()
    write_recording()


def write_later_release():
    for name in INPUTS:
        given = Path(__file__).with_name("format_1") / name
        (shutil.copytree if given.is_dir() else shutil.copy)(given, name)
    write_calibration()
    write_runs(GOLD_RUNS)
    write_adaptation()
    for name in INPUTS:
        (shutil.rmtree if Path(name).is_dir() else Path.unlink)(Path(name))


def write_taught_release():
    import onnxruntime

    school = make_school(Path.cwd())
    for name in ("clean", "night", "other_night"):
        shutil.rmtree(name)
    write_scenes(Path("drive"), 6, 3, "night")
    write_runs(TAUGHT_RUNS)
    shutil.rmtree("finished/gold/gallery"), shutil.rmtree("stopped/gold/gallery")
    # (frames, cameras, 3, H, W): one camera in the night, and one by day.
    frames = torch.stack([scenes(1, 4, "night")[0], scenes(1, 4)[0]], 1)[..., ::2, ::2]
    frames = torch.cat([frames.roll(step, 4) for step in range(8)]).half().float()
    saved = {"frames": frames.half()}
    for name, keywords in TAUGHT_STATES.items():
        with gold_seg.adapt(model := school.model(), **keywords) as adaptation:
            rows = keywords.get("cameras", 1)
            for images in frames[:6]:
                model(images[:rows])
            saved[name] = {"keywords": keywords, "state": adaptation.state_dict(), "next": model(frames[6, :rows])}
            adaptation.load_state_dict(saved[name]["state"])
            adaptation.freeze()
            saved[name]["frozen"] = model(frames[7, :rows])
    gold_seg.export_onnx(school.model(), frames[0], "lesson.onnx", calibration="lesson.safetensors", cameras=2)
    session, outputs = onnxruntime.InferenceSession("lesson.onnx"), []
    state = np.zeros(session.get_inputs()[1].shape, np.float32)
    for images in frames[:3]:
        outputs.append(session.run(None, {"input": images.numpy(), "state": state}))
        state = outputs[-1][1]
    saved["graph"] = [[torch.from_numpy(each) for each in row] for row in outputs]
    torch.save(saved, "adaptations.pth")


def write_0_2_0():
    from tests.mentors import command

    earlier, inputs = Path(__file__).with_name("format_2_1cc1ae3"), ("model.py", "model.pth", "drive", "backbone")
    for name in inputs:
        (shutil.copytree if (earlier / name).is_dir() else shutil.copy)(earlier / name, name)
    model, clean = TAUGHT.split()[1:5], write_scenes(Path("clean"), 8, 1)
    assert command("calibrate", *model, "--input", clean, "--steps", 6, "--rank", 2, "--mentor", "backbone") == 0
    night = write_scenes(Path("night"), 16, 2, "night")
    assert command("teach", *model, "--calibration", "calibration.safetensors", "--input", night, "--steps", 80) == 0
    Path("grid.py").write_text(GRID)
    assert command("grid", "grid.py", "--work-dir", "grid") == 0
    frames = scenes(8, 4, "night")[0][:, None, :, ::2, ::2].half().float()
    saved = {"frames": frames.half()}
    for name, keywords in LEARNERS.items():
        module = runpy.run_path("model.py")["build"]().eval()
        module.load_state_dict(torch.load("model.pth", weights_only=True))
        with gold_seg.adapt(module, **keywords) as adaptation:
            for images in frames[:6]:
                module(images)
            saved[name] = {"state": adaptation.state_dict(), "weights": adaptation.frozen_weights()}
            saved[name] |= {"keywords": keywords, "next": module(frames[6])}
    torch.save(saved, "adaptations.pth")
    write_runs(RUNS_0_2_0)
    for name in (*inputs, "clean", "night", "finished/gold/gallery", "stopped/gold/gallery"):
        (shutil.rmtree if Path(name).is_dir() else Path.unlink)(Path(name))


if __name__ == "__main__":
    later = {"gold": write_later_release, "taught": write_taught_release, "0.2.0": write_0_2_0}
    later.get("".join(sys.argv[1:]), write_first_release)()
