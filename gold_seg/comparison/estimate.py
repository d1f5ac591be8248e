"""From a few answered points to both models' IoUs.

Each cell's size is known, so only the truth within it is not. The models' own predictions give a first guess at it, and
the answers correct that, as in prediction-powered inference (Angelopoulos et al., 2023). Most cells get no point, so
the correction is Bayesian: a multinomial regression lets cells that share a class or a condition learn from each other,
and a Dirichlet lets each depart from that. The interval is the posterior's. Some answers are slips, which name
another class at random.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.special import softmax

from gold_seg.comparison.changes import Change, Scores, differences
from gold_seg.core.iou import HITS, WANTED, judged

#: What a pixel of a cell may truly be: the model's class, the candidate's, a third, or nothing that can be told.
OLD, NEW, THIRD, VOID = range(4)
DRAWS, FREEDOM = 400, 30
#: A class is judged if it has enough pixels in this share of the draws.
JUDGED_DRAWS = 0.25

# The prior favours neither model. Its values were chosen on real pairs of models, where halving or doubling one
# changes little.
#: Logits of the class that both models name, of a third class, and of no answer.
AGREED_LOGIT, THIRD_LOGIT, VOID_LOGIT = 2.7, -1.0, -1.5
#: A model's logit is this times the logarithm of the share of its class on which the other model agrees.
BACKING = 0.5
#: Standard deviations of logits: of a kind of outcome, of a class, and of one model's edge over the other.
SPREAD, CLASS_SPREAD, EDGE_SPREAD = 0.7, 1.0, 0.7
#: How many of a cell's own answers the regression is worth, and the guess at its third classes.
WEIGHT, THIRD_WEIGHT = 5, 5
#: An answer counts both in the regression and in its own cell, which narrows a class's posterior by about this factor.
WIDENED = 1.15
#: The prior pulls a change toward 0 by about this share of it.
SHRUNK = 0.15
#: Each point that a model gives a class leaves this much of the chance that the class exists, until an answer names it.
UNSEEN = 0.75
#: The share of answers that are slips, before any is seen, and how many answers that guess is worth.
SLIPS, SLIPS_WEIGHT, ROUNDS = 0.08, 50, 3


def from_points(cells: np.ndarray, answers: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Draws of the counts, (DRAWS, conditions, 2, 3, C).

    `cells` (conditions, C, C) are sizes. A row of `answers` is a condition, both models' classes, and the class that
    was answered or C. Its weight is under 1 where people differ on the point.
    """
    random, classes = np.random.default_rng(0), cells.shape[1]
    place, old, new = np.nonzero(cells)
    rows = np.searchsorted(np.flatnonzero(cells), np.ravel_multi_index(tuple(answers[:, :3].T), cells.shape))
    told = answers[:, 3]
    outcomes = np.select([told == old[rows], told == new[rows], told < classes], [OLD, NEW, THIRD], VOID)
    third = outcomes == THIRD
    offsets, design = _regression(cells, place, old, new)
    fit = _Fit(offsets, design, np.unique(rows))

    # Expectation maximisation. An answer counts by the chance that it is no slip, given all the others.
    honest, slips = weights * np.where(third, 0.5, 1), SLIPS
    for last in [False] * ROUNDS + [True]:
        seen = np.zeros((len(old), 4))
        np.add.at(seen, (rows, outcomes), honest)
        guess = _third_classes(cells, place, old, new, rows[third], told[third], honest[third])
        chances = fit.chances(seen)[np.searchsorted(fit.asked, rows), outcomes]
        if last:
            break
        likely = (WEIGHT * chances + seen[rows, outcomes] - honest) / (WEIGHT + seen[rows].sum(1) - honest)
        own = honest[third]
        likely[third] *= (guess[rows[third], told[third]] - own) / (guess[rows[third]].sum(1) - own + 1e-9)
        by_slip = slips * (1 - likely) / max(classes - 1, 1) * (outcomes != VOID)
        honest = weights * (1 - slips) * likely / ((1 - slips) * likely + by_slip + 1e-12)
        slips = (SLIPS * SLIPS_WEIGHT + (weights - honest).sum()) / (SLIPS_WEIGHT + weights[outcomes != VOID].sum())

    effects, counts = fit.draws(random), np.zeros((DRAWS, len(cells), 2, 3, classes), np.float32)
    for condition in np.unique(place):
        own = slice(*np.searchsorted(place, [condition, condition + 1]))
        logits = offsets[own] + (design[4 * own.start : 4 * own.stop] @ effects).T.reshape(DRAWS, -1, 4)
        shares = random.standard_gamma(WEIGHT * softmax(logits, -1) + seen[own]) + 1e-30
        pixels = cells[condition, old[own], new[own]][:, None] * shares / shares.sum(-1, keepdims=True)
        counts[:, condition] = _counts(pixels, old[own], new[own], _scattered(pixels[..., THIRD], guess[own], random))

    # A class that the models make up would otherwise stay in the mean, on the few pixels that the prior leaves it.
    named = np.bincount(told, honest, classes + 1)[:classes]
    offered = (answers[:, 1:3, None] == np.arange(classes)).any(1).T @ weights
    exists = random.random((DRAWS, 1, 1, 1, classes)) < np.maximum(1 - np.exp(-2 * named**2), UNSEEN**offered)
    counts[..., [HITS, WANTED], :] *= exists
    return counts


def scores_of(draws: np.ndarray) -> Scores:
    """`draws` are counts, (DRAWS, 2, 3, C)."""
    changes = differences(draws.astype(float))
    values, spreads = changes.mean(0), changes.std(0) * np.append(np.full(draws.shape[-1], WIDENED), 1)
    errors = np.hypot(spreads, SHRUNK * values)
    found = [Change(float(value), float(error), FREEDOM) for value, error in zip(values, errors, strict=True)]
    classes = np.flatnonzero(judged(draws[:, 0]).mean(0) >= JUDGED_DRAWS)
    return Scores(draws, found[-1], {int(each): found[each] for each in classes})


def _counts(pixels: np.ndarray, old: np.ndarray, new: np.ndarray, thirds: np.ndarray) -> np.ndarray:
    """From each cell's `pixels` by outcome (DRAWS, cells, 4), and the `thirds` by class, to (DRAWS, 2, 3, C)."""
    to_old, to_new = np.eye(thirds.shape[1])[[old, new]]
    wanted = pixels[..., OLD] @ to_old + pixels[..., NEW] @ to_new + thirds
    hits = pixels[..., OLD] @ to_old, (pixels[..., NEW] + pixels[..., OLD] * (old == new)) @ to_new
    told = pixels[..., :VOID].sum(-1)
    sides = [(own, wanted + told @ ids - own, wanted) for own, ids in zip(hits, (to_old, to_new), strict=True)]
    return np.array(sides).transpose(2, 0, 1, 3)


def _regression(
    cells: np.ndarray, place: np.ndarray, old: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """The logits (cells, 4) are the offsets plus the design times standard normal effects."""
    classes, same, zero = cells.shape[1], old == new, np.zeros_like(old)
    agreed = cells[:, range(classes), range(classes)]
    backing = [np.log(agreed[place, ids] / cells.sum(axis)[place, ids] + 0.02) for axis, ids in ((2, old), (1, new))]
    offsets = np.tile([0, 0, THIRD_LOGIT, VOID_LOGIT], (len(old), 1))
    offsets[:, OLD] = np.where(same, AGREED_LOGIT + BACKING * (backing[0] + backing[1]), BACKING * backing[0])
    offsets[:, NEW] = np.where(same, -np.inf, BACKING * backing[1])
    offsets[:, THIRD] -= np.where(classes > 2 - same, 0, np.inf)
    own_old, own_new, side = place * classes + old, place * classes + new, EDGE_SPREAD * ~same
    effects: list[Sequence[tuple[int, np.ndarray, float | np.ndarray]]] = [
        [(OLD, zero, SPREAD * same)],
        [(OLD, zero, np.where(same, backing[0] + backing[1], backing[0]) / 4), (NEW, zero, backing[1] / 4)],
        *([(outcome, ids, SPREAD)] for outcome in (THIRD, VOID) for ids in (zero, place)),
        [(VOID, old, CLASS_SPREAD / 2), (VOID, new, CLASS_SPREAD / 2)],
        # How often a class is right, whoever names it, and then which model is the better at it.
        *([(OLD, a, CLASS_SPREAD), (NEW, b, CLASS_SPREAD)] for a, b in ((old, new), (own_old, own_new))),
        *([(OLD, a, side), (NEW, b, -side)] for a, b in ((zero, zero), (place, place), (old, new), (own_old, own_new))),
    ]
    blocks = []
    for terms in effects:
        at = np.concatenate([4 * np.arange(len(old)) + outcome for outcome, _, _ in terms])
        values = np.concatenate([np.broadcast_to(value, old.shape) for *_, value in terms])
        columns = np.concatenate([ids for _, ids, _ in terms])
        blocks.append(sparse.csr_array((values, (at, columns)), (offsets.size, columns.max() + 1)))
    return offsets, sparse.hstack(blocks, "csr")


class _Fit:
    """Laplace's approximation, from the cells `asked`. An effect that no answer bears on keeps its prior."""

    def __init__(self, offsets: np.ndarray, design: sparse.csr_array, asked: np.ndarray) -> None:
        rows = design[(4 * asked[:, None] + np.arange(4)).ravel()]
        self.asked, self.offsets, self.count = asked, offsets[asked], design.shape[1]
        self.touched = np.unique(rows.indices)
        self.inputs, self.mode = rows[:, self.touched], np.zeros(len(self.touched))

    def chances(self, seen: np.ndarray) -> np.ndarray:
        """Of the asked cells' outcomes, once Newton's method has fitted the effects to the answers `seen`."""
        seen, every = seen[self.asked], np.arange(self.offsets.size)
        totals = seen.sum(1, keepdims=True)
        for _ in range(50):
            chances = softmax(self.offsets + (self.inputs @ self.mode).reshape(-1, 4), 1)
            means = sparse.csr_array(((np.sqrt(totals) * chances).ravel(), (every // 4, every))) @ self.inputs
            curvature = self.inputs.T @ (self.inputs * (totals * chances).reshape(-1, 1)) - means.T @ means
            self.factor = linalg.cholesky(curvature.toarray() + np.eye(len(self.mode)))
            slope = self.inputs.T @ (seen - totals * chances).ravel() - self.mode
            step = linalg.cho_solve((self.factor, False), slope)
            self.mode += step / max(1, np.abs(step).max())
            if np.abs(step).max() < 5e-2:
                break
        return chances

    def draws(self, random: np.random.Generator) -> np.ndarray:
        """(effects, DRAWS)."""
        effects = random.standard_normal((self.count, DRAWS))
        effects[self.touched] = self.mode[:, None] + linalg.solve_triangular(self.factor, effects[self.touched])
        return effects


def _third_classes(
    cells: np.ndarray,
    place: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    rows: np.ndarray,
    told: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """A Dirichlet's weights (cells, C). The answers that neither model gave have cells `rows` and classes `told`.

    What both models miss is likelier of a large class, of one that they mix up with the two, or of one seen elsewhere.
    """
    classes, total = cells.shape[1], cells.sum(0)
    areas = (cells.sum(1) + cells.sum(2)) / 2
    usual = areas / areas.sum(1, keepdims=True).clip(1) + total.diagonal() / total.sum() + 1e-4
    usual /= usual.sum(1, keepdims=True)
    # Most answers are from small cells, and say little about what the large ones hide.
    votes = np.bincount(told, weights * (cells[place, old, new] / cells.sum())[rows] ** 0.5 / 2, classes)
    usual = (usual + votes) / (1 + votes.sum())
    mixed = (total + total.T) * (1 - np.eye(classes)) / (2 * areas.sum(0)[:, None] + 1)
    guess = usual[place] + 0.7 * (mixed[old] + mixed[new])
    guess[range(len(old)), old] = guess[range(len(old)), new] = 0
    guess *= THIRD_WEIGHT / (guess.sum(1, keepdims=True) + 1e-9)
    np.add.at(guess, (rows, told), weights)
    return guess


def _scattered(pixels: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Shares out `pixels` (DRAWS, cells) among the classes. Only the largest cells are worth a draw of their own."""
    order = np.argsort(-pixels.mean(0))
    large, small = order[:24], order[24:]
    drawn = random.standard_gamma(weights[large], (DRAWS, *weights[large].shape))
    drawn /= drawn.sum(-1, keepdims=True) + 1e-30
    usual = weights[small] / (weights[small].sum(1, keepdims=True) + 1e-30)
    return np.einsum("dc,dck->dk", pixels[:, large], drawn) + pixels[:, small] @ usual
