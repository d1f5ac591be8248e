"""What the order of the predictions says about a stream of images: whether its classes come mixed, or in runs.

Both filters go image by image, so the batch size doesn't matter. NumPy does that several times as fast as torch.
"""

from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from gold_seg.core.state import Stateful

#: A prediction is compared with about this many before it, and the result is averaged over about this many.
NEIGHBOURS, AGREEMENT_MEMORY = 16, 64
#: So that the first few dozen images don't count as mixed for lack of evidence.
FIRST_CONCENTRATION = 0.07
#: Three lengths of run: the chance that an image has the class of the one before, and the memory that foresees it.
STAYS, RUN_MEMORIES = np.array([0.7, 0.9, 0.98], np.float32)[:, None], (2, 6, 16)
#: The images behind the class frequencies that stand for "no order", and behind the mean doubt.
LONG_MEMORY = 64
#: A run's weight in its forecast, and the weight of all classes alike in that of no order.
RUN_SHARE, SURPRISE = 0.7, 0.05
#: The log odds of runs against no order are kept within these, so that the verdict can turn within dozens of images.
#: The last comes off them with each image, so that a tie goes to no order.
LEAST_ODDS, MOST_ODDS, SCEPTICISM = -5.0, 12.0, 0.03
#: A class with this fraction of an unbiased model's predictions is a run longer than any memory.
ENDLESS_SHARE = 0.6
#: A shifted model is wrong more often than it says. This is the factor, and the bounds of the error rate assumed.
OVERCONFIDENCE, LEAST_ERROR, MOST_ERROR = 2.0, 0.02, 0.7


class Concentration(Stateful):
    """How often a prediction has the class of one shortly before it: 0 is chance, and 1 is always."""

    stateful = ("shares", "level")

    def __init__(self, classes: int) -> None:
        self.shares = torch.full((classes,), 1 / classes)
        self.level = FIRST_CONCENTRATION

    def observe(self, logits: Tensor) -> float:
        """The level after this batch. In a long batch, the mean over its second half counts too."""
        shares, chance, levels = self.shares.cpu().numpy().copy(), 1 / len(self.shares), []
        for predicted in logits.argmax(1).tolist():
            self.level += ((float(shares[predicted]) - chance) / (1 - chance) - self.level) / AGREEMENT_MEMORY
            levels.append(self.level)
            shares *= 1 - 1 / NEIGHBOURS
            shares[predicted] += 1 / NEIGHBOURS
        self.shares = torch.from_numpy(shares)
        return max(self.level, fmean(levels[len(levels) // 2 :]))


class RunPrior(Stateful):
    """A hidden Markov filter over the classes, used while the last few predictions foresee the next one better than
    the last many do. A model that favours one class under a shift repeats itself too, but in no order.
    """

    stateful = ("beliefs", "odds", "shares", "doubt")

    def __init__(self, classes: int) -> None:
        self.beliefs = torch.full((len(STAYS), classes), 1 / classes)
        self.odds = torch.full((len(STAYS),), LEAST_ODDS)
        #: The classes' frequencies in the predictions: a row for each length of run, and the long memory's last.
        self.shares = torch.full((len(STAYS) + 1, classes), 1 / classes)
        self.doubt = 0.0

    def correct(self, logits: Tensor, unbiased: bool = False) -> Tensor:
        """Logits (N, C) given the images before each. They are returned as they are while there is no sign of runs."""
        beliefs, odds, shares = (each.cpu().numpy().copy() for each in (self.beliefs, self.odds, self.shares))
        corrected, classes = logits.cpu().numpy().copy(), logits.shape[1]
        rates = 1 / np.array([*RUN_MEMORIES, LONG_MEMORY], np.float32)
        for row, probabilities in zip(corrected, logits.softmax(1).cpu().numpy(), strict=True):
            predicted = probabilities.argmax()
            self.doubt += (1 - float(probabilities[predicted]) - self.doubt) / LONG_MEMORY
            error = min(MOST_ERROR, max(LEAST_ERROR, OVERCONFIDENCE * self.doubt))
            beliefs = (STAYS * beliefs + (1 - STAYS) / classes) * ((1 - error) * probabilities + error / classes)
            beliefs /= beliefs.sum(1, keepdims=True)
            if odds.max() > 0:
                row[:] = np.log(beliefs[odds.argmax()])
            elif unbiased and shares[-1].max() > ENDLESS_SHARE:
                row[:] = np.log(beliefs[-1])
            unordered = (1 - SURPRISE) * shares[-1, predicted] + SURPRISE / classes
            odds += np.log(RUN_SHARE * shares[:-1, predicted] / unordered + 1 - RUN_SHARE) - SCEPTICISM
            odds = np.maximum(odds - max(0, odds.max() - MOST_ODDS), LEAST_ODDS)
            shares *= 1 - rates[:, None]
            shares[:, predicted] += rates
        self.beliefs, self.odds, self.shares = (torch.from_numpy(each) for each in (beliefs, odds, shares))
        return torch.from_numpy(corrected).to(logits.device)
