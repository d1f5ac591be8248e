"""What a method costs, measured from outside it: its trainable fraction, FLOPs, memory, and where its time goes."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from gold_seg.core.network import Network, overridden
from gold_seg.errors import UserError
from gold_seg.gold.agop import AutogradAgop, LinearAgop
from gold_seg.gold.subspace import GoldenSubspace
from gold_seg.runs.loop import Run
from gold_seg.streams.batches import Batch, read_batches
from gold_seg.studies.memory import PeakMemory

PARTS = ("forward", "backward", "AGOP", "eigendecomposition", "other")


class Flops(TorchDispatchMode):
    """By torch.utils.flop_counter's formulas. Its own mode hooks every module, which `autograd.grad` can't pass."""

    def __init__(self) -> None:
        super().__init__()
        self.total = 0
        # The CPU's attention kernels have no entry of their own, and take the same leading arguments.
        aten, self._formulas = torch.ops.aten, dict(flop_registry)
        for suffix in ("", "_backward"):
            formula = flop_registry[getattr(aten, f"_scaled_dot_product_flash_attention{suffix}")]
            self._formulas.setdefault(getattr(aten, f"_scaled_dot_product_flash_attention_for_cpu{suffix}"), formula)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if formula := self._formulas.get(func.overloadpacket):
            self.total += formula(*args, **(kwargs or {}), out_val=result)
        return result


class Stopwatch:
    """Seconds by part of one step. A part inside another, such as the AGOP's own backward pass, counts as the outer."""

    def __init__(self, network: Network) -> None:
        self.seconds: dict[str, float] = {}
        self._network, self._busy = network, False

    def time(self, step: Callable[[], Any]) -> Any:
        with ExitStack() as stack:
            for owner, name, part in (
                (type(self._network), "run", "forward"),
                (torch.autograd, "backward", "backward"),
                (torch.autograd, "grad", "backward"),
                (LinearAgop, "update", "AGOP"),
                (AutogradAgop, "update", "AGOP"),
                (GoldenSubspace, "refresh", "eigendecomposition"),
            ):
                stack.enter_context(mock.patch.object(owner, name, self._timed(getattr(owner, name), part)))
            started = self._now()
            result = step()
            self.seconds["other"] = self._now() - started - sum(self.seconds.values())
        return result

    def _timed(self, function: Callable[..., Any], part: str) -> Callable[..., Any]:
        def timed(*arguments: Any, **keywords: Any) -> Any:
            if self._busy:
                return function(*arguments, **keywords)
            self._busy, started = True, self._now()
            try:
                return function(*arguments, **keywords)
            finally:
                self._busy = False
                self.seconds[part] = self.seconds.get(part, 0) + self._now() - started

        return timed

    def _now(self) -> float:
        if (device := self._network.device).type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()


class EfficiencyRun(Run):
    """Goes through the stream twice, because counting FLOPs and memory would distort the time."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self.stream.length is None:
            raise UserError("The efficiency probe reads its stream twice, so it needs an end. Pass --max-frames.")
        self.steps: list[dict[str, float]] = []

    def step(self, batch: Batch) -> None:
        predictor = self.experiment.predictor
        predict, stopwatch = predictor.predict, Stopwatch(predictor.network)

        def timed(frames: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
            self.steps.append(stopwatch.seconds)
            return stopwatch.time(lambda: predict(frames))

        with overridden(predictor, "predict", timed):
            super().step(batch)

    def results(self) -> dict[str, Any]:
        results = super().results()
        # The first step also pays for lazy imports and allocations.
        steps = self.steps[1:] or self.steps
        milliseconds = 1000 * sum(sum(each.values()) for each in steps) / len(steps)
        cost = {"trainable (%)": results["trainable_share"], **self._count(), "ms per step": milliseconds}
        tables = {"Cost": cost, "Share of the time (%)": _shares(steps)}
        if refreshing := [each for each in steps if "eigendecomposition" in each]:
            tables["Share of the time in steps that refresh the basis (%)"] = _shares(refreshing)
        return results | {"probe": {"tables": tables}}

    def _count(self) -> dict[str, float]:
        """Over the whole stream, because a method may update on some steps only."""
        self.method.reset()
        flops, memory, steps = Flops(), PeakMemory(self.method), 0
        with closing(read_batches(self.stream, self.settings.batch_size)) as batches:
            for batch in batches:
                if batch.samples:
                    with flops, memory:
                        self.experiment.predictor.predict([sample.image for sample in batch.samples])
                    steps += 1
        return {"GFLOPs per step": flops.total / max(steps, 1) / 1e9, "peak memory (MB)": memory.peak / 1e6}


def _shares(steps: list[dict[str, float]]) -> dict[str, float]:
    seconds = {part: sum(each.get(part, 0) for each in steps) for part in PARTS}
    return {part: 100 * value / sum(seconds.values()) for part, value in seconds.items()}
