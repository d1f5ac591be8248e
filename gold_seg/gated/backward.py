"""The learner of `method.budget`: backward passes, which train the normalisation layers and the adapter."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from gold_seg.core.classifier import as_samples
from gold_seg.core.guard import thinned
from gold_seg.core.learning.crops import crop_width, full_height_crop
from gold_seg.core.learning.losses import entropy, soft_likelihood_ratio
from gold_seg.core.network import Output
from gold_seg.core.state import Stateful
from gold_seg.core.statistics.layers import NORM_LAYERS
from gold_seg.errors import cause_of, out_of_memory
from gold_seg.gated.base import Gold
from gold_seg.gated.camera import Camera
from gold_seg.gated.correction import EARLY
from gold_seg.gold.teacher import pull
from gold_seg.settings import Count, Fraction, NonNegative

#: At or below this budget there is no backward pass.
GRADIENT_FREE = 1.15
#: In plain passes: the prediction with its statistics, and a step on a whole frame. Constants keep a run repeatable.
PREDICTION_COST, STEP_COST = 1.04, 2.3
#: A narrower crop shows too little of the scene, so a smaller budget takes fewer steps instead.
LEAST_CROP_FRACTION = 1 / 2
#: S steps on this fraction of the features.
FEATURE_FRACTION = 1 / 4
#: With the gate shut, what was learnt halves with every frame.
RELAXATION = 0.5
#: A model with no gate also steps on clean frames, where the whole rate does harm.
UNGATED_RATE = 0.5
#: In float16, a mean loss's gradients would round to 0.
LOSS_SCALE = 256.0
#: Frames are compared at this size, which averages the noise of a sensor away.
VIEW = 16, 16


@dataclass
class BackwardSettings:
    #: The cost to aim for, in plain forward passes. Above `GRADIENT_FREE` it sets how often the network takes a step.
    budget: Annotated[float, Field(ge=1)] | None = None
    learner: Literal["confidence"] = "confidence"
    lr: NonNegative = 0.018
    subspace_lr: NonNegative = 4e-4
    #: The fraction of the way back to the source after each step, of the network and of S.
    pull_back: Fraction = 0.06
    subspace_pull_back: Fraction = 0.02
    #: A pixel weighs its predicted class's running frequency to the power −balance.
    balance: Fraction = 0.5
    #: A crop has at most about this many pixels, whatever the budget, which bounds memory.
    step_pixels: Count = 200_000

    #: Behind a transposed convolution, an even stride would see the pixels of one tap alone.
    loss_stride: Count = 3
    #: A frame teaches nothing unless it differs from the last one that did by this fraction of its contrast.
    least_motion: NonNegative = 0.1


class BackwardLearner(Stateful):
    """Sharpens predictions, class-balanced. It steps on crops, which bounds memory and the slowest frame."""

    stateful = ("credit", "precise", "has_stepped", "least_width", "last_view")

    def __init__(self, gold: Gold, camera: Camera, budget: float) -> None:
        self.gold, self.network, self.settings = gold, gold.network, gold.settings
        self.statistics, self.subspace, self.adapter, self.budget = camera, gold.subspace, gold.subspace.adapter, budget
        #: The part of the budget that has not been spent, in plain passes.
        self.credit = 0.0
        modules = [module for module in self.network.model.modules() if isinstance(module, NORM_LAYERS)]
        self.layers = [(module, own) for module in modules if (own := list(module.parameters(recurse=False)))]
        self.parameters = gold.make_trainable(parameter for _, own in self.layers for parameter in own)
        # Adam's moments underflow in 16 bits, and its steps round away. So such weights follow float32 copies.
        self.coarse = [each for each in self.parameters if each.element_size() < 4]
        self.precise = [nn.Parameter(each.detach().float(), requires_grad=False) for each in self.coarse]
        copies = dict(zip(self.coarse, self.precise, strict=True))
        self.optimized = [copies.get(each, each) for each in self.parameters]
        self.originals = [each.detach().clone() for each in self.optimized]
        self.loss_scale = LOSS_SCALE if next(self.network.model.parameters()).dtype == torch.float16 else 1.0
        # Steps are relative to a layer's scale, and smaller in a deeper network, so one rate suits many models.
        rate = self.settings.lr / math.sqrt(max(1, len(self.layers)))
        groups: list[dict[str, Any]] = [
            {"params": [copies.get(each, each) for each in own], "lr": rate * own[0].abs().mean().item()}
            for _, own in self.layers
        ]
        groups.append({"params": [self.adapter.scale], "lr": self.settings.subspace_lr, "betas": (0.9, 0.999)})
        self.rates = [group["lr"] for group in groups]
        self.optimizer = torch.optim.Adam(groups, betas=(0.5, 0.999), foreach=True)
        #: The narrowest crop that the model has not refused, or None if it takes no step at all.
        self.least_width: int | None = 0 if self.parameters and self.settings.lr else None
        self.has_stepped = False
        #: The last frame that was learnt from, much reduced.
        self.last_view: Tensor | None = None

    @property
    def awaits_first_step(self) -> bool:
        return self.least_width is not None and not self.has_stepped

    def learn(self, images: Tensor, output: Output, frequencies: Tensor) -> bool:
        """`frequencies` are the classes' running ones. Returns whether the network took a step."""
        settings, gate, stepped = self.settings, self.statistics.gate, False
        if gate > 0:
            if self._stands(images):
                return False
            # What one scene teaches the network does harm in an unrelated one.
            self.credit += (self.budget - PREDICTION_COST) * (self.statistics.steadiness > 0.5)
            stepped = self._step_network(images, frequencies)
            if self.adapter.scale.requires_grad and self.network.classifier.found:
                self._step_subspace(output.features, frequencies)
            for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
                group["lr"] = rate * (gate if self.statistics.gated else UNGATED_RATE)
            self._apply_gradients(stepped)
            self.subspace.observe(thinned(output.features), thinned(output.logits))
        relaxation = RELAXATION * (1 - gate) ** 2
        pull(self.optimized, self.originals, max(relaxation, settings.pull_back * stepped))
        for coarse, precise in zip(self.coarse, self.precise, strict=True):
            coarse.data.copy_(precise)
        with torch.no_grad():
            self.adapter.scale.mul_(1 - max(relaxation, settings.subspace_pull_back))
        return stepped

    def _stands(self, images: Tensor) -> bool:
        """Steps on the one view of a car that stands would fit the model to that view."""
        view, last = F.adaptive_avg_pool2d(images.float().mean((0, 1))[None], VIEW), self.last_view
        if last is not None and (view - last).abs().mean() < self.settings.least_motion * view.std():
            return True
        self.last_view = view
        return False

    def _apply_gradients(self, stepped: bool) -> None:
        for coarse, precise in zip(self.coarse, self.precise, strict=True):
            precise.grad, coarse.grad = None if coarse.grad is None else coarse.grad.float(), None
        if self.loss_scale != 1:
            for each in (*self.optimized, self.adapter.scale):
                each.grad = None if each.grad is None else each.grad / self.loss_scale
        self.has_stepped |= stepped
        if stepped:
            self.gold.apply_gradients()
        elif self.adapter.scale.grad is not None:
            # Asking whether it is finite would wait for the GPU a second time.
            self.adapter.scale.grad.nan_to_num_(0, 0, 0)
            self.optimizer.step()
            self.optimizer.zero_grad()

    def _step_network(self, images: Tensor, frequencies: Tensor) -> bool:
        (height, whole), place = images.shape[2:], torch.rand(()).item()
        fraction = max(LEAST_CROP_FRACTION, (self.budget - PREDICTION_COST) / STEP_COST)
        wanted = crop_width(whole, min(fraction, self.settings.step_pixels / (height * whole)))
        while self.least_width is not None:
            width = min(whole, max(wanted, self.least_width))
            cost = STEP_COST * width / whole
            if self.credit < cost:
                return False
            left = int(place * (whole - width + 1))
            try:
                with self.statistics.fixed():
                    logits = self.network(images[..., left : left + width], self.adapter).logits
                self._loss(soft_likelihood_ratio, logits, frequencies).backward(inputs=self._stepping())
            except Exception as error:  # some models pool over a fixed width, or take one size alone
                self.optimizer.zero_grad()
                self.network.model.zero_grad()
                if out_of_memory(error):
                    # A wider crop would need more still.
                    self.gold.events.append("A step ran out of memory and was left out. Lower method.step_pixels.")
                    break
                self.least_width = 2 * width if width < whole else None
                if self.least_width is None:
                    self.gold.events.append(f"The model takes no gradient step, and adapts without: {cause_of(error)}")
            else:
                self.credit = min(self.credit - cost, cost)
                return True
        self.credit = 0.0
        return False

    def _stepping(self) -> list[Tensor]:
        """Deep layers would drift toward the commonest classes, unless they are BatchNorms that follow the stream."""
        depth = self.settings.depth or EARLY
        layers = [layer for layer in self.statistics.frame.layers or () if layer.depth >= depth]
        deep = {layer.module for layer in layers if not (layer.is_batch_norm and layer.key in self.statistics.current)}
        return [each for module, own in self.layers if module not in deep for each in own]

    def _step_subspace(self, features: Tensor, frequencies: Tensor) -> None:
        """The features are given, so this needs no backward pass through the network."""
        if features.dim() == 4:
            features = full_height_crop(features, math.ceil(FEATURE_FRACTION * features.shape[3]))
        self._loss(entropy, self.network.classifier(features, self.adapter), frequencies).backward()

    def _loss(self, measure: Callable[[Tensor], Tensor], logits: Tensor, frequencies: Tensor) -> Tensor:
        stride = self.settings.loss_stride
        samples = as_samples(logits[..., ::stride, ::stride] if logits.dim() == 4 else logits).float()
        weights = (frequencies + 1e-4).pow(-self.settings.balance)[samples.max(1).indices]
        loss = (weights * measure(samples)).sum() / weights.sum()
        return loss if self.loss_scale == 1 else self.loss_scale * loss
