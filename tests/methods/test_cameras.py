"""Each camera of a rig against a model of its own."""

import io
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest
import torch
from mmengine import ConfigDict
from torch import nn
from torch.testing import assert_close

import gold_seg
from tests.mentors import scenes
from tests.mmseg_models import street_model

pytestmark = pytest.mark.slow
close = partial(assert_close, atol=2e-3, rtol=1e-3, equal_nan=True)


@pytest.fixture(scope="module")
def drive():
    """(frames, cameras, 3, H, W): a day camera, a night camera, and one that fails twice and then meets fog."""
    day, night, fog = (scenes(1, 4, shift)[0] for shift in (None, "night", "fog"))
    third = [day, day, 0 * day, torch.nan * day, fog, fog, fog]
    return torch.stack([torch.cat([day, night, last]).roll(step, 3) for step, last in enumerate(third)])


def alone(build, drive, run=nn.Module.__call__, **options):
    found = []
    for frames in drive.unbind(1):
        with gold_seg.adapt(model := build(), **options):
            found.append(torch.cat([run(model, frame[None]) for frame in frames]))
    return torch.stack(found, 1)


def options_of(school, name):
    return {
        "default": {},
        "often refreshed": {"refresh_every": 2, "agop_rate": 0.5},
        "gradients": {"method": "tent"},
        "calibrated": {"calibration": school.calibration},
        "lesson": {"calibration": school.lesson},
        "bn": {"method": "bn", "norm_rate": 0.5},
    }[name]


@pytest.mark.parametrize("name", ["default", "often refreshed", "gradients", "calibrated", "lesson", "bn"])
def test_in_a_batch_or_in_turn_each_camera_is_a_model_of_its_own(school, drive, name):
    options, model = options_of(school, name), school.model()
    expected = alone(school.model, drive, **options)
    assert (expected[-1, 1] - model(drive[-1])[1]).abs().max() > 1
    with gold_seg.adapt(model, cameras=3, **options):
        close(torch.stack([model(images) for images in drive]), expected)
    with gold_seg.adapt(model, **options) as adaptation:
        for images, wanted in zip(drive, expected, strict=True):
            for camera, image, own in zip("abc", images, wanted, strict=True):
                with adaptation.camera(camera):
                    close(model(image[None])[0], own)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_batch_is_one_pass(school, drive, compiled, monkeypatch, request):
    if compiled:
        request.getfixturevalue("whole_graphs")
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    model, drive = school.model(), drive[:3]
    with gold_seg.adapt(model, cameras=3, compile=compiled) as adaptation:
        found = [model(images) for images in drive[:2]]
        with torch.profiler.profile() as profile:
            found.append(model(drive[2]))
        assert compiled or [event.name for event in profile.events()].count("aten::conv2d") == 3
        assert adaptation.signals["gate"] == [0, 1, 0]
        assert adaptation.events == ["Camera 2: The input is black, so nothing was learnt from it."]
    close(torch.stack(found), alone(school.model, drive))


@pytest.mark.parametrize("name", ["default"])
def test_a_rigs_state_is_saved_frozen_and_reset(school, drive, name):
    options, model, file = options_of(school, name), school.model(), io.BytesIO()
    expected = alone(school.model, drive, **options)
    with gold_seg.adapt(model, cameras=3, **options) as adaptation:
        for images in drive[:5]:
            model(images)
        torch.save(adaptation.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    with gold_seg.adapt(model, **options) as single, pytest.raises(gold_seg.UserError, match="cameras entry is 3"):
        single.load_state_dict(state)
    with gold_seg.adapt(model, cameras=3, **options) as adaptation:
        adaptation.load_state_dict(state)
        close(torch.stack([model(images) for images in drive[5:]]), expected[5:])
        adaptation.freeze()
        with pytest.raises(gold_seg.UserError, match=r"adaptation\.camera"):
            adaptation.frozen_weights()
        with adaptation.camera(1):
            (plain := school.model()).load_state_dict(adaptation.frozen_weights())
        close(model(drive[0])[1], plain(drive[0])[1])
        with adaptation.camera(1):
            adaptation.reset()
        same = (model(drive[6]) - school.model()(drive[6])).abs().amax((1, 2, 3)) < 1e-3
        assert same.tolist() == [True, True, False]
        adaptation.freeze(False)
        adaptation.reset()
        close(model(drive[0]), expected[0])


@pytest.mark.parametrize("mode", ["whole", "slide"])
def test_an_mmseg_models_cameras(drive, mode):
    def build():
        model = street_model()
        model.test_cfg = ConfigDict(mode=mode, crop_size=(48, 32), stride=(48, 32))
        return model

    def run(model, images):
        return model.inference(4 * images - 2, [{"ori_shape": (48, 64), "img_shape": (48, 64)}] * len(images))

    with gold_seg.adapt(model := build(), cameras=2):
        found = torch.stack([run(model, images) for images in drive[:3, :2]])
    close(found, alone(build, drive[:3, :2], run))


class Mirrored(nn.Module):
    """Its layers see two rows for each image. It takes a value for each image, and returns more than logits."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, images, gains=None):
        images = images if gains is None else images * gains.view(-1, 1, 1, 1)
        return {"out": self.model(torch.cat([images, images.flip(3)]))[: len(images)], "mean": images.mean((2, 3))}


def test_a_model_that_rearranges_its_batch_keeps_its_cameras_apart(school, drive):
    drive, gains = drive[:3, :2], torch.tensor([1, 0.5])
    with gold_seg.adapt(model := Mirrored(school.model()), cameras=2):
        found = [model(images, gains) for images in drive]
    scaled = drive * gains.view(-1, 1, 1, 1)
    expected = alone(lambda: Mirrored(school.model()), scaled, lambda model, images: model(images)["out"])
    close(torch.stack([each["out"] for each in found]), expected)
    close(found[-1]["mean"], scaled[-1].mean((2, 3)))


@pytest.mark.parametrize("value", [0, 1, torch.nan])
def test_without_cameras_a_bad_image_leaves_the_rest_of_its_batch_alone(school, drive, value):
    night = drive[:4, 1:2]
    with gold_seg.adapt(model := school.model()) as adaptation:
        found = torch.stack([model(torch.cat([torch.full_like(image, value), image]))[1:] for image in night])
        assert adaptation.events[0].startswith("Image 0 of the batch")
    close(found, alone(school.model, night))


@pytest.mark.parametrize(("cameras", "name"), [(0, 0), ("2", 0), (True, 0), (2, None), (2, ["rear"]), (2, 2), (2, -1)])
def test_what_is_no_count_or_name_is_refused(school, cameras, name):
    with pytest.raises(gold_seg.UserError, match="camera"), ExitStack() as stack:
        stack.enter_context(stack.enter_context(gold_seg.adapt(school.model(), cameras=cameras)).camera(name))


def test_a_batch_of_another_size_is_refused(school, drive):
    with gold_seg.adapt(model := school.model(), cameras=2), pytest.raises(gold_seg.UserError, match="has 3"):
        model(drive[0])


@pytest.mark.parametrize("name", ["default", "gradients", "bn"])
def test_a_thread_for_each_camera_gets_what_taking_turns_does(school, drive, name):
    options, model, together = options_of(school, name), school.model(), threading.Barrier(3, timeout=60)

    def serve(camera):
        with adaptation.camera(camera):
            return torch.cat(
                [(together.wait(), model(frame[None]), adaptation.signals)[1] for frame in drive[:, camera]]
            )

    with gold_seg.adapt(model, **options) as adaptation, ThreadPoolExecutor(3) as threads:
        found = torch.stack(list(threads.map(serve, range(3))), 1)
    close(found, alone(school.model, drive, **options))


def test_a_state_goes_on_exactly_and_a_changed_one_is_refused(school, drive):
    night, options = drive[:, 1:2], options_of(school, "default")
    with gold_seg.adapt(model := school.model(), **options) as adaptation:
        for image in night[:4]:
            model(image)
        state, expected = adaptation.state_dict(), model(night[4])
        adaptation.load_state_dict(state)
        assert torch.equal(model(night[4]), expected)
        state["state"]["statistics"]["shift"] = 0.0
        with pytest.raises(gold_seg.UserError, match="checksum"):
            adaptation.load_state_dict(state)


@pytest.mark.parametrize("name", ["default", "bn"])
def test_asking_for_a_cameras_signals_leaves_the_method_with_the_last_camera(school, drive, name):
    with gold_seg.adapt(model := school.model(), **options_of(school, name)) as adaptation:
        signals = {}
        for camera, image in zip("ab", drive[0], strict=False):
            with adaptation.camera(camera):
                model(image[None])
                signals[camera] = adaptation.signals
        with adaptation.camera("a"):
            assert adaptation.signals == signals["a"] and adaptation._cameras._present == "b"
