from types import SimpleNamespace

import pytest
import torch
from torch import nn

from gold_seg.core.guard import frame_faults
from gold_seg.models.segmentation.mmseg_pixels import mmseg_pixels


def pixels_of(channels, steps, **preprocessor):
    model = nn.Conv2d(channels, 1, 1)
    model.data_preprocessor = SimpleNamespace(**preprocessor)
    return mmseg_pixels(model, steps)


def loader(color_type):
    return dict(type="LoadImageFromFile", color_type=color_type)


def column(values):
    return torch.tensor(values).view(-1, 1, 1)


@pytest.mark.parametrize("to_rgb", [False, True])
@pytest.mark.parametrize("swaps", [False, True])
def test_a_normalize_step_and_a_preprocessor_are_both_undone(to_rgb, swaps):
    rgb, mean, std = torch.rand(1, 3, 4, 4), [100.0, 110.0, 120.0], [50.0, 60.0, 70.0]
    images = ((rgb if to_rgb else rgb.flip(1)) * 255 - column(mean)) / column(std)
    images = ((images.flip(1) if swaps else images) - column([0.1, 0.2, 0.3])) / column([1.0, 2.0, 3.0])
    steps = [loader("color"), dict(type="Normalize", mean=mean, std=std, to_rgb=to_rgb)]
    pixels = pixels_of(3, steps, mean=[0.1, 0.2, 0.3], std=[1.0, 2.0, 3.0], channel_conversion=swaps)
    torch.testing.assert_close(pixels.to_pixels(images), rgb)
    torch.testing.assert_close(pixels.from_pixels(rgb), images)


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("white, mean, std", [(255, 120, 60), (4095, 900, 400), (65535, 0, 65535), (65535, 0, 1)])
def test_deep_frames_are_scaled_by_their_own_white(channels, white, mean, std):
    file = torch.rand(1, channels, 8, 8, generator=torch.Generator().manual_seed(0))
    pixels = pixels_of(channels, [loader("unchanged")], mean=[mean], std=[std])
    expected = file[:, :3].flip(1).expand(-1, 3, -1, -1)
    torch.testing.assert_close(pixels.to_pixels((file * white - mean) / std), expected)


def test_thermal_frames_are_not_blank():
    pixels, images = pixels_of(1, [loader("unchanged")], mean=[29500], std=[100]), torch.randn(1, 1, 16, 16)
    assert not frame_faults(pixels.to_pixels(images)).any()
    assert frame_faults(pixels.to_pixels(torch.full_like(images, -295)))[0]
