import cv2
import numpy as np
import pytest
import torch

from gold_seg.errors import UserError
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.predictors.settings import ModelSettings
from gold_seg.runs.config import resolve
from tests.borrowed import Colours, predictor_of, scene
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, foggy_samples


class StatesItsHeight(Colours):
    input_format = dict(height=72)


class Halves(Colours):
    """Like a U-Net, it needs sides that are multiples of 16."""

    def forward(self, images):
        return super().forward(images + 0 * F.interpolate(F.avg_pool2d(images, 16), scale_factor=16))  # noqa: F821


def test_a_module_gets_the_scaled_frame_and_its_prediction_has_the_frames_size(tmp_path):
    predictor, (image, label) = predictor_of(tmp_path, height=100), scene()
    wanted = torch.from_numpy(cv2.resize(image, (133, 100))).permute(2, 0, 1)[None] / 255
    assert torch.equal(predictor.prepare([image]), wanted)
    assert np.mean(predictor([image]).ids[0] == label) > 0.99
    assert predictor.description["preprocessing"] != predictor_of(tmp_path).description["preprocessing"]


@pytest.mark.parametrize(("given", "shape"), [(None, (72, 96)), (24, (24, 32))])
def test_the_flag_wins_over_the_height_that_a_module_states(tmp_path, given, shape):
    assert predictor_of(tmp_path, StatesItsHeight, height=given).prepare([scene()[0]]).shape[2:] == shape


def test_the_width_is_rounded_for_a_model_that_needs_it_and_a_height_that_fails_is_refused(tmp_path):
    predictor = predictor_of(tmp_path, Halves, height=128)
    assert predictor.prepare([scene()[0]]).shape[2:] == (128, 160)
    assert predictor([scene()[0]]).ids[0].shape == (48, 64)
    with pytest.raises(UserError, match=r"--height 100.*multiple of 32"):
        predictor_of(tmp_path, Halves, height=100)


@pytest.mark.slow
def test_the_height_replaces_the_resizing_of_an_mmseg_pipeline():
    def predicted(side, **more):
        steps = [dict(type="Resize", scale=(9999, side), keep_ratio=True), dict(type="PackSegInputs")]
        options = {"model": str(STREET_CONFIG), "checkpoint": STREET_WEIGHTS, "test_pipeline": steps}
        return load_predictor(resolve({}, options | more))([foggy_samples(1)[0][0]]).ids[0]

    assert np.array_equal(predicted(64, height=160), predicted(160))
    assert not np.array_equal(predicted(64), predicted(160))


@pytest.mark.slow
def test_the_height_replaces_the_size_of_an_image_processor(tmp_path):
    from tests.hf_models import segformer

    for part in segformer():
        part.save_pretrained(tmp_path)
    predictor = load_predictor(ModelSettings("segmentation", f"hf:{tmp_path}", height=96))
    assert predictor.prepare([scene()[0]]).shape[2:] == (96, 128)
    assert predictor([scene()[0]]).ids[0].shape == (48, 64)
