import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils.flop_counter import FlopCounterMode

from gold_seg.models import builtin_classifier
from gold_seg.studies.alignment import LeastNorm, spectral_energy
from gold_seg.studies.efficiency import Flops


def test_shares_are_those_of_the_least_squares_solution():
    torch.manual_seed(0)
    weight, logits, labels = torch.randn(6, 20), torch.randn(50, 6), torch.randint(6, (50,))
    wanted = (F.one_hot(labels) - logits.softmax(1)).numpy()
    correction = np.linalg.lstsq(weight.numpy(), wanted.T, rcond=None)[0].T
    best = torch.from_numpy(np.linalg.svd(correction)[2].T)
    start = torch.linalg.svd(weight).Vh.T[:, :8]
    measure = LeastNorm(weight[:, None], start)

    shares = measure.shares(best[:, :8], logits, labels)
    expected = 100 * np.square(correction @ start[:, :3].numpy()).sum() / np.square(correction).sum()
    assert shares["never updated"] == pytest.approx(expected, rel=1e-4)
    assert shares["tracked"] == pytest.approx(shares["best possible"], rel=1e-4)
    assert measure.shares(start, logits, labels)["all r directions"] == pytest.approx(100)
    assert measure.shares(best[:, 8:], logits, labels)["tracked"] == pytest.approx(0, abs=1e-6)
    draws = [measure.shares(start[:, :6] @ torch.linalg.qr(torch.randn(6, 6)).Q, logits, labels) for _ in range(200)]
    assert np.mean([each["tracked"] for each in draws]) == pytest.approx(shares["chance"], abs=3)


def test_spectral_energy():
    assert spectral_energy(torch.tensor([1.0, 6, 0, 3]).diag()) == pytest.approx([60, 90, 100, 100])
    assert spectral_energy(torch.zeros(3, 3)) == []


def test_alignment_follows_the_basis_and_leaves_the_run_alone(grid, no_plots):
    keys = {"methods": ["source", "gold-paper"], "sweeps": {"method.agop_rate": [0, 0.8]}}
    keys["options"] = {"method.refresh_every": 1, "method.confidence": 0.0}
    assert grid(**keys, probe="alignment") == grid(**keys, out="plain") == 0
    assert grid.confidences() == grid.confidences("plain")
    shares = {key[1:]: float(row["mean"]) for key, row in grid.figures("Share").items()}
    assert shares["agop_rate=0", "tracked"] == pytest.approx(shares["agop_rate=0", "never updated"])
    assert abs(shares["agop_rate=0.8", "tracked"] - shares["agop_rate=0.8", "never updated"]) > 1
    assert shares["agop_rate=0.8", "all r directions"] == pytest.approx(100, abs=0.01)


def test_efficiency(grid, no_plots):
    methods = ["source", "tent", "gold-paper"]
    assert grid(methods=methods, options={"method.refresh_every": 2}, probe="efficiency") == 0
    cost = {(key[0], key[2]): float(row["mean"]) for key, row in grid.figures("Cost").items()}
    model = builtin_classifier.build()
    with FlopCounterMode(display=False) as counter:
        model(torch.zeros(8, 3, 32, 32))
    assert cost["source", "GFLOPs per step"] == pytest.approx(counter.get_total_flops() / 1e9)
    assert cost["source", "peak memory (MB)"] > sum(each.nbytes for each in model.parameters()) / 1e6
    for column in ("trainable (%)", "GFLOPs per step", "peak memory (MB)"):
        assert cost["source", column] < cost["tent", column] < cost["gold-paper", column]
    shares = grid.figures("Share of the time (%)")
    parts = {name: {key[2] for key, row in shares.items() if key[0] == name and float(row["mean"])} for name in methods}
    assert parts["source"] == {"forward", "other"}
    assert parts["tent"] - parts["source"] == {"backward"}
    assert parts["gold-paper"] - parts["tent"] == {"AGOP", "eigendecomposition"}


def test_attention_on_the_cpu_is_counted():
    tokens = torch.ones(1, 2, 16, 8)
    with Flops() as fused:
        F.scaled_dot_product_attention(tokens, tokens, tokens)
    with FlopCounterMode(display=False) as spelt_out:
        (tokens @ tokens.mT) @ tokens
    assert fused.total == spelt_out.get_total_flops()
