"""What every registered method promises, in each of its tasks."""

import io

import pytest
import torch

from gold_seg.core.normalization import StatisticsSettings
from gold_seg.core.state import snapshot
from gold_seg.errors import UserError
from gold_seg.methods.registry import build_method, find_method, method_classes
from tests.methods.helpers import CLASSES, batch, feed, quick, start, tiny_network, tiny_source

CASES = [
    (name, task)
    for name, kind in method_classes().items()
    for task in kind.tasks
    # `mentor` needs a calibration, which tests/mentor has.
    if kind.__module__.startswith("gold_seg.") and name != "mentor"
]
pytestmark = pytest.mark.parametrize(("name", "task"), CASES)


def assert_same(first, second):
    """Bit for bit, through any nesting."""
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), [second[key] for key in first]
    if isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        assert torch.equal(first, second) if isinstance(first, torch.Tensor) else first == second


def test_predicts_before_it_updates(name, task):
    method = start(name, task)
    for seed in range(3):
        images, state = batch(method.network, seed), method.state_dict()
        untouched, expected = images.clone(), method.predict(images)
        assert_same(method.state_dict(), state)
        torch.testing.assert_close(method.step(images), expected, atol=1e-4, rtol=1e-4)
        assert torch.equal(images, untouched)


def test_the_past_matters_unless_nothing_is_kept(name, task):
    after_others, first = feed(start(name, task), range(4))[-1], feed(start(name, task), [3])[0]
    method = start(name, task)
    if method.episodic:
        feed(method, [0])
        assert_same(snapshot(method.network.model), snapshot(tiny_network(task).model))
    else:
        assert torch.equal(after_others, first) == (name in ("source", "bn", "lame"))


def test_running_statistics_are_a_setting_and_part_of_the_state(name, task):
    if not issubclass(find_method(name, task).Settings, StatisticsSettings):
        assert name in ("source", "gold", "adacontrast", "dua", "memo", "rotta")
        return
    method, other = (start(name, task, norm_share=0.5, norm_rate=0.3) for _ in range(2))
    assert not torch.allclose(feed(method, range(2))[1], feed(start(name, task), range(2))[1], atol=1e-2)
    other.load_state_dict(method.state_dict())
    assert_same(feed(other, [2]), feed(method, [2]))
    with pytest.raises(UserError, match="norm_share must be less than or equal to 1"):
        start(name, task, norm_share=2.0)


def test_reset_starts_the_stream_again(name, task):
    method = start(name, task)
    first = feed(method, range(3))
    for _ in range(2):
        method.reset()
        assert_same(feed(method, range(3)), first)


def test_a_saved_state_continues_in_a_new_instance(name, task):
    method, other, file = start(name, task), start(name, task, seed=1), io.BytesIO()
    feed(method, range(3))
    torch.save(method.state_dict(), file)
    file.seek(0)
    # With weights_only, anything but tensors and plain values is refused.
    other.load_state_dict(torch.load(file, weights_only=True))
    assert_same(feed(other, range(3, 6)), feed(method, range(3, 6)))
    assert_same(other.state_dict(), method.state_dict())


def test_changes_only_what_it_says_and_gives_the_model_back(name, task):
    network = tiny_network(task)
    model = network.model.train()
    next(model.parameters()).requires_grad_(False)

    def condition():
        parameters = [(id(each), each.requires_grad, each.grad) for each in model.parameters()]
        modules = [
            (each.training, len(each._forward_hooks), len(each._forward_pre_hooks), sorted(vars(each)))
            for each in model.modules()
        ]
        return snapshot(model), parameters, modules

    before = condition()
    method = build_method(name, network, tiny_source(network), **quick(name, task))
    feed(method, range(3))
    changed = {key for key, value in model.state_dict().items() if not torch.equal(value, before[0][key])}
    assert changed <= method.trained.keys()
    method.remove()
    assert_same(condition(), before)


def test_the_seed_alone_decides(name, task):
    runs = []
    for callers_seed in (1, 2):
        callers_state = torch.manual_seed(callers_seed).get_state()
        runs.append(feed(start(name, task), range(3)))
        assert torch.equal(torch.get_rng_state(), callers_state)
    assert_same(*runs)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_adapts_under_the_callers_mode(name, task, mode):
    expected, method = feed(start(name, task), range(3)), start(name, task)
    with mode():
        assert_same(feed(method, range(3)), expected)
        method.reset()
        assert_same(feed(method, range(2)), expected[:2])
    assert_same(feed(method, [2]), expected[2:])


def test_takes_any_batch_size(name, task):
    method = start(name, task)
    for seed, size in enumerate([1, 1, 4, 1, 7, 1]):
        (logits,) = feed(method, [seed], size)
        assert logits.shape[:2] == (size, CLASSES)
        assert logits.isfinite().all() and not logits.requires_grad
    assert all(parameter.isfinite().all() for parameter in method.network.model.parameters())


def test_frozen_weights_make_the_plain_model_predict_as_the_frozen_method(name, task):
    method, plain = start(name, task), tiny_network(task)
    feed(method, range(3))
    if name == "becotta":
        with pytest.raises(UserError, match="can't be exported"):
            method.frozen_weights()
        return
    plain.model.load_state_dict(method.frozen_weights())
    method.freeze()
    images = batch(plain, 9)
    torch.testing.assert_close(plain.model(images), method.step(images), atol=1e-4, rtol=1e-4)
