import torch
from torch import nn

from gold_seg.studies.memory import PeakMemory


def test_it_counts_what_is_held_and_what_is_alive_at_once():
    layer = nn.Linear(100, 10, bias=False)
    unrelated = torch.zeros(10_000)
    with PeakMemory({"nested": [layer]}, layer) as memory:
        for _ in range(3):
            first, second = torch.zeros(500), torch.zeros(250, dtype=torch.float64)
            views = first[:10], second.view(25, 10), first.add_(1)
            del first, second, views
    assert memory.peak == layer.weight.nbytes + 2000 + 2000 < unrelated.nbytes
    assert memory.live == layer.weight.nbytes


def test_activations_count_while_autograd_keeps_them():
    images = torch.ones(1000, requires_grad=True)

    def peak(training):
        with PeakMemory() as memory, torch.set_grad_enabled(training):
            result = images
            for _ in range(10):
                result = result.tanh()
        return memory.peak

    assert (peak(False), peak(True)) == (2 * images.nbytes, 10 * images.nbytes)


def test_gradients_of_the_backward_pass_count():
    layer = nn.Linear(300, 300, bias=False)
    with PeakMemory(layer) as memory:
        layer(torch.ones(1, 300)).sum().backward()
    assert memory.live == 2 * layer.weight.nbytes == PeakMemory(layer).peak
