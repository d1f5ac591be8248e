"""Labels and frame sizes that don't suit a model."""

import numpy as np
import pytest
from PIL import Image

from gold_seg.errors import UserError
from gold_seg.runs.config import resolve
from gold_seg.runs.inputs import Inputs
from tests.borrowed import Colours, scene, write_model, write_scenes


def opened(folder, ids=range(5), kind=Colours, **options):
    _, images, _, labels = write_scenes(folder, ids)
    return Inputs(
        resolve({}, {"model": write_model(folder, kind), "data.input": images, "data.labels": labels} | options)
    )


def test_labels_and_frames_that_fit_get_no_word(tmp_path, caplog):
    opened(tmp_path)
    assert not caplog.text


def test_labels_in_another_numbering_are_refused_with_the_advice_to_map_them(tmp_path):
    with pytest.raises(UserError, match=r"don't fit the model's classes.*the model sees.*--class-map"):
        opened(tmp_path, (2, 3, 4, 0, 1))


def test_labels_that_start_at_one_are_told_the_setting(tmp_path):
    with pytest.raises(UserError, match="reduce_zero_label"):
        opened(tmp_path, (1, 2, 3, 4, 255))


def test_two_swapped_classes_get_a_warning(tmp_path, caplog):
    opened(tmp_path, (3, 1, 2, 0, 4))
    assert "where they have 3 ('car'), the model sees 'road'" in caplog.text


def test_a_class_map_is_the_users_word_and_gets_a_warning_at_most(tmp_path, caplog):
    opened(tmp_path, (2, 3, 4, 0, 1), class_map=[dict(id=at, name=at, model=at) for at in range(5)])
    assert "don't seem to have the classes of the class map" in caplog.text


def test_other_labels_are_checked_too(tmp_path):
    _, images, _, labels = write_scenes(tmp_path / "clean", (2, 3, 4, 0, 1))
    with pytest.raises(UserError, match="--class-map"):
        opened(tmp_path).open_input(images, labels)


class SeesOnlyRoad(Colours):
    def forward(self, images):
        return super().forward(0 * images + 0.4)


def test_a_model_that_is_merely_wrong_is_scored(tmp_path, caplog):
    opened(tmp_path, kind=SeesOnlyRoad)
    assert "classes" not in caplog.text


def test_label_names_for_labels_without_names_are_refused(tmp_path):
    with pytest.raises(UserError, match=r"label_names.*--class-map"):
        opened(tmp_path, **{"data.label_names": {"lorry": "car"}})


class Blurs(Colours):
    """The smaller a region is in its input, the less sure it is."""

    def forward(self, images):
        return super().forward(F.avg_pool2d(images, 7, 1, 3, count_include_pad=False))  # noqa: F821


class CollapsesWhenLarge(Colours):
    def forward(self, images):
        return 9 * super().forward(0 * images) if images.shape[2] > 48 else super().forward(images) / 3


@pytest.mark.parametrize(
    ("kind", "height", "told"), [(Blurs, None, True), (Blurs, 48, False), (CollapsesWhenLarge, None, False)]
)
def test_a_better_height_is_suggested_and_not_taken(tmp_path, caplog, kind, height, told):
    predictor = opened(tmp_path, kind=kind, height=height).predictor
    assert ("Try --height" in caplog.text) == told
    assert predictor.prepare([scene()[0]]).shape[2:] == (48, 64)


def test_idds_masks_of_cityscapes_ids_win_over_its_own(tmp_path):
    image, label = scene()
    files = {"leftImg8bit": image, "gtFine_labelcsTrainIds": label, "gtFine_labelids": label + 20}
    for name, pixels in files.items():
        (folder := tmp_path / name.split("_")[0] / "17").mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"000001_{name}.png")
    data = {"input": tmp_path / "leftImg8bit", "labels": tmp_path / "gtFine"}
    inputs = Inputs(resolve({"data": data}, {"model": write_model(tmp_path)}))
    assert np.array_equal(next(inputs.stream.read()).label, label)


@pytest.mark.slow
def test_labels_start_at_one_where_the_image_processor_says_so(tmp_path):
    from tests.hf_models import segformer

    model, processor = segformer()
    processor.do_reduce_labels = True
    for part in (model, processor):
        part.save_pretrained(tmp_path / "hf")
    inputs = opened(tmp_path, (1, 2, 3, 0, 5), model=f"hf:{tmp_path / 'hf'}")
    assert np.array_equal(next(inputs.stream.read()).label, np.array([0, 1, 2, 255, 4])[scene()[1]])
