from collections import Counter

import torch

from gold_seg.methods.rotta import Memory, RottaSettings
from tests.methods.helpers import assert_descended, batch, plain_twin, sgd, soft_cross_entropy, start, watch_inputs


def robust_twin(rate):
    """BatchNorm written out, with gradients through the batch's share of the statistics."""

    def normalise(layer, arguments, _):
        variance, mean = torch.var_mean(arguments[0], (0, 2, 3), correction=0)
        mean, variance = layer.running_mean.lerp(mean, rate), layer.running_var.lerp(variance, rate)
        layer.running_mean, layer.running_var = mean.detach(), variance.detach()
        standard = (arguments[0].movedim(1, -1) - mean) / (variance + layer.eps).sqrt()
        return (standard * layer.weight + layer.bias).movedim(-1, 1)

    twin = plain_twin().eval()
    return twin, [block[1].register_forward_hook(normalise) for block in twin[:2]]


def test_one_step_on_the_memory_follows_the_papers_equations():
    method = start("rotta", memory_size=32, step_every=8, norm_rate=0.5, teacher_momentum=1.0, **sgd(1.0))
    images, seen = batch(method.network), watch_inputs(method)
    torch.testing.assert_close(method.step(images), plain_twin().eval()(images))
    (teacher, hooks), (student, _) = robust_twin(0.5), robust_twin(0.5)
    ages = torch.arange(8, 0, -1) / 32
    losses = soft_cross_entropy(student(seen[2]), teacher(images).detach())
    assert_descended(method, student, (losses * (-ages).exp() / (1 + (-ages).exp())).mean(), 1.0)
    for hook in hooks:
        hook.remove()
    torch.testing.assert_close(method.predict(images), teacher(images), atol=1e-4, rtol=1e-4)


def test_the_memory_stays_balanced_recent_and_sure_on_sorted_classes():
    memory = Memory(4, RottaSettings(memory_size=8))
    for index in range(200):
        memory.offer(torch.tensor(index), index // 50, uncertainty=1.3 * (index % 2))
    assert Counter(item["label"] for item in memory.items) == dict.fromkeys(range(4), 2)
    assert sorted(item["image"].item() % 50 for item in memory.items) == [46] * 4 + [48] * 4


def test_a_new_class_takes_its_room_from_the_largest():
    memory = Memory(3, RottaSettings(memory_size=4))
    for index, label in enumerate([0, 1, 0, 1, 2]):
        memory.offer(torch.tensor(index), label, 0.0)
    assert [item["image"].item() for item in memory.items] == [1, 2, 3, 4]
