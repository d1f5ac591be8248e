import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from gold_seg.core.learning import losses
from gold_seg.core.learning.views import Window, shift_half_pixel, strong_view, warp
from gold_seg.gold.prototypes import prototype_loss, prototype_similarity
from gold_seg.gold.teacher import Teacher

seeds = st.integers(0, 2**31)
shapes = st.sampled_from([(6, 4), (2, 4, 3, 5)])


@given(shapes, seeds)
def test_losses_equal_torchs_own(shape, seed):
    torch.manual_seed(seed)
    student, teacher = torch.randn(shape), torch.randn(shape)
    forward = F.cross_entropy(student, teacher.softmax(1), reduction="none")
    reverse = F.cross_entropy(teacher, student.softmax(1), reduction="none")
    assert_close(losses.symmetric_cross_entropy(student, teacher), (forward + reverse) / 2)
    assert_close(losses.entropy(student), torch.distributions.Categorical(logits=student.movedim(1, -1)).entropy())


@given(seeds)
def test_the_prototype_loss_is_infonce_by_cosine(seed):
    torch.manual_seed(seed)
    features, prototypes = torch.randn(2, 5, 3, 4), torch.randn(3, 5)
    cosines = F.cosine_similarity(features[:, None], prototypes[None, :, :, None, None], dim=2)
    similarity = prototype_similarity(features, prototypes)
    expected = -((cosines / 0.1).exp().amax(1) / (cosines / 0.1).exp().sum(1)).log()
    assert_close(prototype_loss(similarity, similarity.argmax(1), 0.1), expected)


def test_the_teacher_is_an_average_that_leaves_the_student_alone():
    torch.manual_seed(0)
    model, inputs = nn.Linear(3, 2), torch.randn(4, 3)
    teacher = Teacher(model.parameters(), 0.9)
    reference = torch.optim.swa_utils.AveragedModel(model, multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(0.9))
    reference.update_parameters(model)
    for _ in range(3):
        nn.init.normal_(model.weight)
        teacher.update()
        reference.update_parameters(model)
    student = model(inputs)
    with teacher.applied():
        assert_close(model(inputs), reference(inputs))
    assert torch.equal(model(inputs), student)


@given(st.integers(0, 3), st.integers(0, 5), st.booleans())
def test_a_target_moves_with_its_view(top, left, flip):
    image = torch.arange(32.0 * 48).view(1, 1, 32, 48) / 1536
    window = Window(top / 8, left / 12, 0.5, 0.5, flip)
    expected = image[..., 4 * top : 4 * top + 16, 4 * left : 4 * left + 24]
    assert_close(window.cut(image), expected.flip(3) if flip else expected)
    assert_close(window.cut(F.avg_pool2d(image, 4)), F.avg_pool2d(window.cut(image), 4))


@given(seeds)
def test_views_are_other_valid_images(seed):
    torch.manual_seed(seed)
    pixels = torch.rand(1, 3, 16, 16).repeat(2, 1, 1, 1)
    view = strong_view(pixels)
    assert view.shape == pixels.shape and view.min() >= 0 and view.max() <= 1 and not torch.equal(view, pixels)
    assert torch.equal(*warp(pixels)) and not torch.equal(*warp(pixels, draws=2))


def test_half_a_pixel_moves_a_ramp_by_half_a_step_and_halves_noise():
    ramp = torch.arange(6.0).expand(1, 3, 5, 6)
    assert torch.equal(shift_half_pixel(ramp), (ramp - 0.5).clamp(min=0))
    noise = torch.randn(1, 3, 200, 200, generator=torch.Generator().manual_seed(0))
    assert shift_half_pixel(noise).std().item() == pytest.approx(0.5, abs=0.02)
