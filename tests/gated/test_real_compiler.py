"""The other tests of `compile` trace with a back end that generates no code."""

import shutil

import pytest
import torch
from torch._inductor import metrics

import gold_seg
from tests.mentors import scenes


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
def test_inductors_kernels_adapt_as_eager_pytorch_does(school, whole_graphs, monkeypatch, tmp_path):
    # From a cache, nothing would be generated.
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    frames, found = torch.cat([scenes(2, 4)[0], scenes(6, 5, "night")[0]]), []
    metrics.reset()
    for compiled in (False, True):
        with gold_seg.adapt(model := school.model(), calibration=school.calibration, compile=compiled) as adaptation:
            found.append([model(frame[None]) for frame in frames])
            assert adaptation.signals["gate"] == 1
    assert metrics.generated_kernel_count > 0
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)
