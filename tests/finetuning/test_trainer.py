import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from gold_seg.core.pixels import Pixels
from gold_seg.finetuning import precision, trainer
from gold_seg.finetuning.batches import Batches
from gold_seg.finetuning.examples import Example, packed
from gold_seg.models.segmentation.networks import as_network
from tests.mentors import scenes


class NanInBfloat16(nn.Module):
    def forward(self, maps):
        if maps.dtype == torch.bfloat16 and maps.requires_grad:
            maps.register_hook(lambda gradient: gradient * math.nan)
        return maps


class Amplified(nn.Module):
    def forward(self, maps):
        return 10 * maps


def learner(steps, *layers, seed=0, **share):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), *layers, nn.ReLU(), nn.Conv2d(8, 3, 1)).eval()
    network, source = (as_network(each, pixels=Pixels()) for each in (model, copy.deepcopy(model)))
    examples = [
        Example(packed(network, image[None]), 9.0 * F.one_hot(label[None, ::2, ::2], 3).movedim(-1, 1))
        for image, label in zip(*scenes(4, 0), strict=True)
    ]
    batches = Batches(network, examples, examples, [(0, "")] * 4, seed, **share)
    return trainer.Trainer(network, dict(model.named_parameters()), batches, steps, source)


def gradients(student):
    for weight in student.weights.values():
        weight.data += 0.01  # away from the source, so that replay has a gradient
    student._gradients(student.batches[3], amp=False)
    return torch.cat([each.grad.flatten() for each in student.weights.values()])


@pytest.mark.parametrize("size", [2, 3, 8])
def test_the_gradients_of_all_processes_add_up_to_those_of_one(size):
    parts = [gradients(learner(9, rank=rank, size=size)) for rank in range(size)]
    torch.testing.assert_close(sum(parts), gradients(learner(9)))


@pytest.mark.parametrize("crops", [1, 2, 3, 7])
def test_a_batch_in_parts_has_the_gradients_of_the_whole(monkeypatch, crops):
    monkeypatch.setattr(trainer, "CPU_CROPS", crops)
    whole = learner(9)
    whole.in_parts = False
    torch.testing.assert_close(gradients(learner(9)), gradients(whole))


def test_the_rate_follows_the_models_sensitivity_and_not_the_seed(monkeypatch):
    monkeypatch.setattr(trainer, "NOISE", 1e-5)
    monkeypatch.setattr(trainer, "LOWEST_RATE", 0)
    one, other = (learner(4000, seed=seed) for seed in (0, 1))
    assert one.rate == other.rate < trainer.HIGHEST_RATE
    assert learner(4000, Amplified()).rate < one.rate / 2
    assert not torch.equal(one.batches[0].pixels, other.batches[0].pixels)


def test_a_model_that_bears_random_steps_well_gets_a_lower_rate_if_it_has_a_day_to_keep(monkeypatch):
    monkeypatch.setattr(trainer.Trainer, "_sensitivity", lambda *_: 0.0)
    replaying = learner(4000)
    learning = trainer.Trainer(replaying.network, replaying.weights, replaying.batches, 4000)
    assert replaying.rate <= learning.rate / 2


@pytest.mark.parametrize(("layers", "amp"), [((), True), ((NanInBfloat16(),), False)])
def test_bfloat16_needs_right_gradients(monkeypatch, layers, amp):
    monkeypatch.setattr(precision, "worth_training_in", lambda _: True)
    assert learner(9, *layers).amp == amp


def test_gradients_that_fail_later_fall_back_to_float32_and_lose_no_step(tmp_path):
    failing, plain = (learner(9, NanInBfloat16()) for _ in range(2))
    failing.amp = True
    failing.train(tmp_path / "failing")
    plain.train(tmp_path / "plain")
    torch.testing.assert_close(failing.state_dict(), plain.state_dict(), atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("spoilt", "at"), [(math.nan, 55), (1e3, 55), (1e3, 49)])
def test_training_that_diverges_goes_back(monkeypatch, tmp_path, caplog, spoilt, at):
    """Step 49 is the last of a window, whose losses can't show the harm."""
    student, step = learner(110), trainer.Trainer._step
    rate, first = student.rate, student._loss(student.batches[0])

    def spoiling(self, *arguments):
        loss = step(self, *arguments)
        if self.steps == at:
            self.weights["2.weight"].data[0] = spoilt
        return loss

    monkeypatch.setattr(trainer.Trainer, "_step", spoiling)
    student.train(tmp_path / "progress")
    assert "diverged" in caplog.text
    assert student.rate == rate / 2
    assert student._loss(student.batches[0]) < first


@pytest.mark.slow
def test_a_day_that_suffers_gets_more_replay_and_stays_nearer_to_the_source(tmp_path):
    def distance(day_loss):
        student, images = learner(250, Amplified()), scenes(4, 5)[0]
        student.train(tmp_path / str(day_loss), lambda: day_loss)
        return (student.network(images).logits - student.source(images).logits).std(1).mean()

    assert distance(3) < 0.8 * distance(0)


def test_a_longer_run_keeps_more_of_what_it_learnt_first(monkeypatch, tmp_path):
    """With a pull that adds up over the steps, more frames taught no more."""
    monkeypatch.setattr(trainer, "USUAL_STEPS", 20)
    monkeypatch.setattr(trainer.Trainer, "_step", lambda *_: 0.0)

    def kept(steps):
        student = learner(steps)
        student.weights["2.bias"].data += 1
        student.train(tmp_path / str(steps))
        return (student.weights["2.bias"] - student.start["2.bias"]).mean()

    assert kept(20) < kept(40) < kept(80) < 1
