"""Losses on logits (N, C, ...). Each returns one value per sample or pixel, (N, ...), unless it says otherwise."""

import torch
import torch.nn.functional as F
from torch import Tensor


def entropy(logits: Tensor) -> Tensor:
    return cross_entropy(logits, logits)


def cross_entropy(logits: Tensor, target_logits: Tensor) -> Tensor:
    """−Σ softmax(target) · log softmax(logits). Gradients flow into both."""
    # With the classes last, softmax runs over contiguous memory, which is several times as fast on a CPU.
    return -(target_logits.movedim(1, -1).softmax(-1) * logits.movedim(1, -1).log_softmax(-1)).sum(-1)


def symmetric_cross_entropy(logits: Tensor, target_logits: Tensor) -> Tensor:
    """Half cross-entropy and half reverse cross-entropy (Wang et al., ICCV 2019)."""
    return (cross_entropy(logits, target_logits) + cross_entropy(target_logits, logits)) / 2


def soft_likelihood_ratio(logits: Tensor) -> Tensor:
    """−Σ p log(p / (1 − p)) (Mummadi et al., 2021). Unlike entropy's, its gradient lasts as confidence grows."""
    shares = logits.movedim(1, -1).softmax(-1).clamp(max=0.99)
    return -(shares * torch.log(shares / (1 - shares) + 1e-5)).sum(-1)


def multi_view_contrastive_loss(views: list[Tensor], temperature: float) -> Tensor:
    """A scalar. Each (N, D) view of a sample attracts its other views and repels the rest (Khosla et al., 2020)."""
    embeddings = F.normalize(torch.cat(views), dim=1)
    owner = torch.arange(len(views[0]), device=embeddings.device).repeat(len(views))
    itself = torch.eye(len(owner), dtype=torch.bool, device=embeddings.device)
    log_shares = (embeddings @ embeddings.T / temperature).masked_fill(itself, -torch.inf).log_softmax(1)
    return -log_shares[(owner[:, None] == owner) & ~itself].mean()
