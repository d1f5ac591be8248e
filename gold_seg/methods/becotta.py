"""BECoTTA (Lee, Yoon and Hwang, ICML 2024): a routed mixture of low-rank experts after each block.

This is the variant that has no warm-up on augmented source domains, and so one router.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from gold_seg.core.learning.losses import entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import build_statistics
from gold_seg.errors import UserError
from gold_seg.methods.base import Method
from gold_seg.methods.parts import BaselineSettings
from gold_seg.settings import Count, Fraction, NonNegative

LEAST_NOISE = 0.01


@dataclass
class BecottaSettings(BaselineSettings):
    lr: NonNegative = 6e-5
    experts: Count = 6
    active_experts: Count = 3
    #: A block's width over its experts' rank. BECoTTA-M has ranks 2, 4, 10 and 16 at widths 64, 128, 320 and 512.
    reduction: Count = 32
    #: A sample is reliable below this fraction of the largest entropy, log C.
    entropy_margin: Fraction = 0.4

    def __post_init__(self) -> None:
        if self.active_experts > self.experts:
            raise UserError(f"The setting method.active_experts must be at most method.experts, {self.experts}.")


class Mixture(nn.Module):
    """x + Σ gateᵢ(x) · upᵢ(GELU(downᵢ x)) on (N, positions, width). It starts as the identity."""

    def __init__(self, width: int, settings: BecottaSettings) -> None:
        super().__init__()
        self.active, self.rank = settings.active_experts, max(2, width // settings.reduction)
        self.router = nn.Linear(width, 2 * settings.experts, bias=False)
        self.down = nn.Linear(width, settings.experts * self.rank)
        self.up = nn.Parameter(torch.zeros(settings.experts * self.rank, width))
        self.shift = nn.Parameter(torch.zeros(settings.experts, width))
        nn.init.trunc_normal_(self.router.weight, std=0.02)
        nn.init.trunc_normal_(self.down.weight, std=0.02)
        nn.init.zeros_(self.down.bias)

    def gates(self, tokens: Tensor) -> Tensor:
        """Noisy top-k routing of each image, (N, experts)."""
        scores, spread = self.router(tokens).chunk(2, -1)
        noisy = (scores + torch.randn(scores.shape).to(scores) * (F.softplus(spread) + LEAST_NOISE)).mean(1)
        best, chosen = noisy.topk(self.active)
        return torch.zeros_like(noisy).scatter(1, chosen, best.softmax(1).to(noisy))

    def forward(self, tokens: Tensor) -> Tensor:
        gates = self.gates(tokens)[:, None]
        hidden = F.gelu(self.down(tokens)) * gates.repeat_interleave(self.rank, 2)
        return tokens + hidden @ self.up + gates @ self.shift

    def after(self, block: nn.Module, _: object, output: Tensor) -> Tensor:
        """A forward hook, for maps and tokens with their channels first or last."""
        width = self.down.in_features
        if not isinstance(output, Tensor) or width not in (output.shape[1], output.shape[-1]):
            raise UserError(f"The method 'becotta' can't find the channels in what a {type(block).__name__} returns.")
        convolves = any(isinstance(module, nn.Conv2d) for module in block.modules())
        channels = 1 if output.shape[-1] != width or (convolves and output.shape[1] == width) else -1
        moved = output.movedim(channels, -1)
        return self(moved.reshape(len(moved), -1, width)).view(moved.shape).movedim(-1, channels)


class Becotta(Method):
    name = "becotta"
    Settings = BecottaSettings
    tasks = ("classification",)
    stateful = ("mixtures",)
    hooks: tuple[RemovableHandle, ...] = ()

    def setup(self) -> None:
        widths = block_widths(self.network.model)
        widths.pop(self.network.classifier.module, None)
        if not widths:
            raise UserError("The method 'becotta' adapts blocks or convolutions, and the model has none.")
        mixtures = {block: Mixture(width, self.settings) for block, width in widths.items()}
        self.mixtures = nn.ModuleList(mixtures.values()).to(next(self.network.model.parameters()))
        self.hooks = tuple(block.register_forward_hook(mixture.after) for block, mixture in mixtures.items())
        self.statistics = build_statistics(self.network.model, self.settings)
        self.optimizer = build_optimizer(self.mixtures.parameters(), self.settings)

    def adapt(self, images: Tensor) -> Tensor:
        logits = self.network(images).logits
        entropies = entropy(logits)
        reliable = entropies < self.settings.entropy_margin * math.log(logits.shape[1])
        if reliable.any():
            self.descend(entropies[reliable].mean())
        return logits

    def remove(self) -> None:
        for hook in self.hooks:
            hook.remove()
        super().remove()

    def frozen_weights(self) -> dict[str, Tensor]:
        raise UserError("What 'becotta' learns can't be exported: its experts are new layers that are not linear.")


def block_widths(model: nn.Module) -> dict[nn.Module, int]:
    """The innermost modules called …Block or …Bottleneck, or in a model with none its convolutions."""
    named = [module for module in model.modules() if type(module).__name__.endswith(("Block", "Bottleneck"))]
    blocks = [block for block in named if len(set(block.modules()) & set(named)) == 1]
    widths = {}
    for block in blocks or [module for module in model.modules() if isinstance(module, nn.Conv2d)]:
        if layers := [module for module in block.modules() if isinstance(module, nn.Conv2d | nn.Linear)]:
            widths[block] = len(layers[-1].weight)
    return widths
