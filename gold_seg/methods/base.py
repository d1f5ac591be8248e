"""The base of every method, and its lifecycle."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from gold_seg.core.network import Network, Task
from gold_seg.core.normalization import Statistics
from gold_seg.core.random_state import RandomState
from gold_seg.core.state import Stateful, moved, snapshot
from gold_seg.errors import UserError
from gold_seg.gold.adapter import SubspaceAdapter
from gold_seg.gold.folding import fold_adapter
from gold_seg.gold.teacher import substituted
from gold_seg.methods.borrowed_model import BorrowedModel
from gold_seg.methods.source_data import Source, SourceImages

logger = logging.getLogger(__name__)
FILE_MODULE = "user_method"
DEFINED: dict[str, type["Method"]] = {}


@dataclass
class NoSettings:
    pass


class Method(Stateful, ABC):
    """Adapts `network` in place. Defining a subclass with a `name` registers it. Its life is:

        the caller           which calls the subclass's
        Method(network, …)   setup()          once: choose the statistics, the trained parameters and the optimiser
        step(images)         adapt(images)    for each batch: predict it, then learn from it
        predict(images)      infer(images)    at any time: predict, and change nothing
        remove()                              at the end: the model is as it was

    A subclass writes the right column, of which only `adapt` is required, and never the left. Whatever it changes
    along the stream goes into `stateful`, from which `state_dict`, `load_state_dict` and `reset` follow. Its random
    draws come from torch's CPU generator, which is the method's own during these calls.
    """

    name: ClassVar[str]
    #: For a run's first line, where the name leaves it open which method this is.
    summary: ClassVar[str] = ""
    Settings: ClassVar[type] = NoSettings
    tasks: ClassVar[tuple[Task, ...]] = ("segmentation", "classification")
    #: Where a task's defaults differ from those in `Settings`.
    task_defaults: ClassVar[dict[Task, dict[str, Any]]] = {}
    #: An episodic method adapts to each input, predicts it, and forgets it.
    episodic: ClassVar[bool] = False
    #: The source data that the method uses, where it is given any.
    takes_calibration: ClassVar[bool] = False
    takes_prototypes: ClassVar[bool] = False
    takes_source_images: ClassVar[bool] = False
    stateful: ClassVar[tuple[str, ...]] = ("trained", "optimizer", "statistics", "random_state", "steps")

    def __init_subclass__(cls) -> None:
        # A file is run by its path, so that a copy of a shipped method never takes that one's place.
        if "name" in vars(cls) and cls.__module__ != FILE_MODULE:
            DEFINED[cls.name] = cls

    @classmethod
    def for_task(cls, task: Task) -> type["Method"]:
        """The class that does this task, where a name stands for several."""
        return cls

    def __init__(self, network: Network, settings: Any, source: Source | None = None, seed: int = 0) -> None:
        self.network = network
        self.settings = settings
        self.source = source or Source()
        if self.source.calibration and not self.takes_calibration:
            logger.warning("The method '%s' has no use for a calibration, and leaves it aside.", self.name)
        #: The model's parameters that the method changes, and their source values, by name.
        self.trained: dict[str, nn.Parameter] = {}
        self.originals: dict[str, Tensor] = {}
        self.optimizer: torch.optim.Optimizer | None = None
        self.statistics: Statistics | None = None
        self.adapter: SubspaceAdapter | None = None
        #: What the last step has to tell the user, such as that a guard stepped in.
        self.events: list[str] = []
        self.prototypes_from: str | None = None
        self.steps = 0
        self.frozen = False
        self.random_state = RandomState(seed)
        self.initial_state: dict[str, Any] = {}
        self._borrowed = BorrowedModel(network.model)
        self._said_quantized = False
        network.hook.attach()
        try:
            with self._running():
                self.setup()
        except BaseException:
            self.remove()
            raise
        if self.adapter and not network.classifier.found:
            logger.warning(
                "%s has no linear layer that gives its logits, so '%s' adapts it without the adapter.",
                type(network.model).__name__,
                self.name,
            )
        self.initial_state = self.state_dict()

    # What a subclass writes.

    def setup(self) -> None:
        """Choose the statistics, the trained parameters and the optimiser."""

    @abstractmethod
    def adapt(self, images: Tensor) -> Tensor:
        """Return logits, then update. The first forward pass must be on `images` themselves."""

    def infer(self, images: Tensor) -> Tensor:
        """The logits that `adapt` would return, with no update."""
        with self.predicting_weights():
            return self.network(images, self.adapter).logits

    def predicting_weights(self) -> AbstractContextManager[None]:
        """Puts in place the weights that predict, where they are not the trained ones: a teacher's, say."""
        return nullcontext()

    def on_windows(self, windows: Callable[[], Sequence[Tensor]]) -> AbstractContextManager[None]:
        """Meanwhile, the images are windows of one frame. `windows` gives them all."""
        return nullcontext()

    def compile(self) -> None:
        """Have `torch.compile` speed up what it can."""
        raise UserError(f"The method '{self.name}' can't be compiled. In segmentation, 'gold' and 'source' can.")

    def signals(self) -> dict[str, Any]:
        """Figures about the last step for the run's log: numbers, or lists of them."""
        return {}

    # What it may call.

    def make_trainable(self, parameters: Iterable[nn.Parameter]) -> list[nn.Parameter]:
        """For `setup`: declare the model's parameters that the method changes."""
        chosen = set(parameters)
        for name, parameter in self.network.model.named_parameters():
            if parameter in chosen:
                parameter.requires_grad_()
                self.trained[name] = parameter
                self.originals[name] = parameter.detach().clone()
        return [parameter for parameter in self.trained.values() if parameter in chosen]

    def descend(self, loss: Tensor) -> None:
        """One step of the optimiser."""
        assert self.optimizer is not None
        loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()

    def source_weights(self) -> AbstractContextManager[None]:
        """Puts the source weights in place, without gradients. The statistics stay the method's."""
        return substituted(self.trained.values(), self.originals.values())

    def source_images(self) -> SourceImages:
        if self.source.images is None:
            raise UserError(f"With these settings, the method '{self.name}' needs source images. Pass --source.")
        return self.source.images

    def prototypes(self) -> Tensor:
        """(C, L): given, computed from source images, or else the classifier's rows."""
        prototypes, self.prototypes_from = self.source.best_prototypes(self.network, self.name)
        return prototypes

    # What the caller uses.

    def step(self, images: Tensor) -> Tensor:
        """Predict a batch, then adapt to it. It works under the caller's `no_grad` or `inference_mode`."""
        return self.step_by(self.adapt, images)

    def step_by(self, adapt: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
        """A step with this in the place of `adapt`, as where the pass was shared with other cameras."""
        self.events = []
        if self.frozen:
            return self.predict(images)
        with self._running():
            if self.statistics:
                self.statistics.expect_batch()
            try:
                logits = adapt(images.detach().clone() if images.is_inference() else images.detach())
            finally:
                if self.statistics:
                    self.statistics.pending.clear()
        self.steps += 1
        return logits.detach() if logits.requires_grad else logits

    def predict(self, images: Tensor) -> Tensor:
        """Predict a batch and change nothing."""
        with self._running(keep_draws=False), torch.no_grad():
            images = images.clone() if images.is_inference() else images
            return Method.infer(self, images) if self.frozen else self.infer(images)

    def freeze(self, frozen: bool = True) -> None:
        """Stop updating. The model then predicts as it would with `frozen_weights`."""
        self.frozen = frozen
        if self.statistics:
            self.statistics.frozen = frozen

    def reset(self) -> None:
        self.load_state_dict(self.initial_state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        with torch.inference_mode(False):
            super().load_state_dict(moved(state, self.network.device))

    def remove(self) -> None:
        """Give the model back as it was."""
        if self.statistics:
            self.statistics.remove()
        for name, parameter in self.trained.items():
            parameter.data.copy_(self.originals[name])
        self.network.hook.detach()
        self._borrowed.give_back()

    def frozen_weights(self) -> dict[str, Tensor]:
        """A state dict for the unmodified model, with the current statistics and the adapter folded in."""
        if self._borrowed.quantizers and not self._said_quantized:
            self._said_quantized = True
            logger.warning(
                "This model is fake-quantised, and its ranges were set for the source weights. With the adapted ones "
                "folded in, it rounds otherwise. Let its observers see some frames again, and score it before use."
            )
        with self.predicting_weights():
            weights = snapshot(self.network.model)
        if self.statistics:
            self.statistics.fold_into(weights)
        if self.adapter:
            fold_adapter(weights, self.network, self.adapter)
        return weights

    def trainable_share(self) -> float:
        """The parameters that the method updates, its own included, in percent of the model's."""
        groups = self.optimizer.param_groups if self.optimizer else []
        updated = {each for group in groups for each in group["params"] if each.requires_grad}
        total = sum(parameter.numel() for parameter in self._borrowed.parameters)
        return 100 * sum(parameter.numel() for parameter in updated | set(self.trained.values())) / total

    @contextmanager
    def _running(self, keep_draws: bool = True) -> Iterator[None]:
        caching = torch.is_autocast_cache_enabled()
        # Within one autocast block, torch would go on using the first cast of a weight that has since changed.
        torch.set_autocast_cache_enabled(False)
        try:
            with self.random_state.applied(keep_draws), torch.inference_mode(False), torch.enable_grad():
                yield
        finally:
            torch.set_autocast_cache_enabled(caching)
