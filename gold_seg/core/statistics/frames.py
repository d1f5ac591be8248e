"""Statistics that follow a stream of frames, as far as it has moved from the source."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.network import Network, Output
from gold_seg.core.normalization import Statistics
from gold_seg.core.statistics.correction import Correction, uncalibrated
from gold_seg.core.statistics.layers import NormLayer, survey
from gold_seg.core.statistics.moments import Moments, blend, source_moments
from gold_seg.core.statistics.replacement import Replacement, replaced_statistics
from gold_seg.core.statistics.settings import TrackerSettings
from gold_seg.core.statistics.tracking import SCALARS, Scalars, TrackedPass, Tracker, TrackerState, unflattened

Pass = Callable[[Tensor], Output]


class _Measured(Exception):
    """Ends a pass at the layer that it was made for."""


class FrameStatistics(Statistics):
    """Holds a `Tracker`'s state between frames. It acts only within `tracked` and `fixed`.

    Without a `correction`, the first frame shows which layers there are. If none can be tracked, there is nothing to
    measure against, and the gate stays open.
    """

    #: All that a stream changes. None of it changes in place.
    of_stream = ("state", "current", "jump", "steadiness", "shift", "gate", "_loaded")

    def __init__(self, network: Network, settings: TrackerSettings, correction: Correction | None = None) -> None:
        super().__init__(network.model, installed=False)
        self.network, self.settings = network, settings
        self.tracker = Tracker(correction, settings) if correction else None
        self.surveyed: list[NormLayer] | None = None
        self.state: Tensor | None = None
        self.jump, self.steadiness, self.shift, self.gate = 0.0, 1.0, 0.0, 1.0
        #: The first layer's moments over all windows of the present frame.
        self.whole: Moments | None = None
        #: What was loaded before the layers were known.
        self._loaded: dict[str, Any] | None = None

    @property
    def gated(self) -> bool:
        return self.tracker is not None

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        return self.current.get(name)

    def prepare(self, images: Tensor) -> Tensor:
        """The state for a pass on these images."""
        if self.surveyed is None:
            self.surveyed = survey(self.network.model, lambda: self.network(images))
            if self.tracker is None and (correction := uncalibrated(self.surveyed, self.settings)):
                self.tracker = Tracker(correction, self.settings)
        if self.state is None:
            self.state = self._loaded_state(self.tracker) if self.tracker else torch.zeros(0, device=images.device)
            self._loaded = None
        return self.state

    def tracked(self, run: Pass, images: Tensor, state: Tensor, usable: Tensor) -> tuple[Output, Tensor, list[Moments]]:
        """A pass that changes nothing. Also returns the next state and the statistics that were used, for `keep`.

        With a `state` (N, S), row i of the images is camera i.
        """
        if self.tracker is None:
            return run(images), state, []
        frame = TrackedPass(self.tracker, state, usable, 1 if state.dim() == 2 else len(images), self.whole)
        with replaced_statistics(self.tracker.layers, frame.choose):
            output = run(images)
        complete = len(frame.used) == len(self.tracker.sources)
        return output, frame.next_state(), [frame.used[index] for index in range(len(frame.used))] if complete else []

    def keep(self, state: Tensor, used: list[Moments], scalars: Sequence[float]) -> None:
        """`scalars` are the values of the state's `Scalars`, which the caller has fetched from the device."""
        if self.tracker and used:
            self.state, (_, self.jump, self.steadiness, self.shift, self.gate) = state, scalars
            self.current = {layer.key: each for layer, each in zip(self.tracker.layers, used, strict=True)}

    def follow(self, images: Tensor) -> Output:
        """The stream's next pass, for a caller with no guard of its own."""
        usable = torch.ones((), dtype=torch.bool, device=images.device)
        output, state, used = self.tracked(self.network, images, self.prepare(images), usable)
        self.keep(state, used, state[-SCALARS:].tolist())
        return output

    @contextmanager
    def fixed(self) -> Iterator[None]:
        """Use the last frame's statistics whatever comes in, as a crop must: its own would not be the frame's."""
        known = self._one_for_each_module() if self.frozen else self._in_use()
        layers, statistics = [layer for layer, _ in known], [replacement for _, replacement in known]
        with replaced_statistics(layers, lambda index, _: statistics[index]):
            yield

    @contextmanager
    def judged_on(self, windows: Sequence[Tensor]) -> Iterator[None]:
        """Meanwhile the gate goes by all these windows, since one alone may show nothing but road."""
        self.prepare(windows[0])
        if self.tracker:
            self.whole = first_moments(self.network, self.tracker.layers[0], windows)
        try:
            yield
        finally:
            self.whole = None

    def fold_into(self, weights: dict[str, Tensor]) -> None:
        for layer, (used, source, _) in self._one_for_each_module():
            name = layer.name
            if layer.is_batch_norm:
                weights[f"{name}.running_mean"], weights[f"{name}.running_var"] = (each.clone() for each in used)
            else:
                assert source is not None
                scale, shift = layer.affine(used, source)
                axis = int(isinstance(layer.module, nn.ConvTranspose2d))
                groups = getattr(layer.module, "groups", 1) if axis else 1
                weight = weights[f"{name}.weight"]
                # By (group, input, output, tap), as a transposed convolution has it.
                shaped = weight.reshape(groups, len(weight) // groups if axis else 1, len(scale) // groups, -1)
                weights[f"{name}.weight"] = (shaped * scale.view(groups, 1, -1, 1)).reshape(weight.shape)
                weights[f"{name}.bias"] = weights[f"{name}.bias"] * scale + shift

    def state_dict(self) -> dict[str, Any]:
        """By layer name, so that a state still loads when other layers are tracked."""
        running, images = {}, 0
        if self._loaded:
            running, images = self._loaded["running"], self._loaded["images"]
        elif self.tracker and self.state is not None:
            state = unflattened(self.state)
            if images := int(state.scalars.images):
                parts = state.running.split(self.tracker.correction.widths, 1)
                running = {layer.key: tuple(part) for layer, part in zip(self.tracker.layers, parts, strict=True)}
        running = {name: tuple(each.clone() for each in moments) for name, moments in running.items()}
        scalars = {
            "images": images,
            "jump": self.jump,
            "steadiness": self.steadiness,
            "shift": self.shift,
            "gate": self.gate,
        }
        return super().state_dict() | {"running": running, **scalars}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if unknown := {key.partition("#")[0] for key in state["current"]} - self._sources().keys():
            raise ValueError(f"it has statistics for {min(unknown)}, which only its calibration has")
        super().load_state_dict(state)
        self.jump, self.shift, self.gate, self.state = state["jump"], state["shift"], state["gate"], None
        self.steadiness = state["steadiness"]
        self._loaded = {"running": state["running"], "images": state["images"]} if state["images"] else None

    def _loaded_state(self, tracker: Tracker) -> Tensor:
        state = tracker.initial_state()
        if self._loaded:
            sources = zip(tracker.layers, tracker.sources, strict=True)
            moments = [torch.stack(self._loaded["running"].get(layer.key, source)) for layer, source in sources]
            scalars = state.new_tensor([self._loaded["images"], self.jump, self.steadiness, self.shift, self.gate])
            state = TrackerState(torch.cat(moments, 1).to(state), Scalars(*scalars)).flat()
        return state

    def _in_use(self) -> list[tuple[NormLayer, Replacement]]:
        """The last frame's statistics. A state may have been loaded before the layers were surveyed."""
        sources, in_use = self._sources(), []
        calls = Counter(key.partition("#")[0] for key in self.current)
        for key, used in self.current.items():
            name, _, call = key.partition("#")
            layer, source = sources.get(key) or sources[name]
            if layer.calls < calls[name]:
                layer = replace(layer, call=int(call or 0), calls=calls[name])
            in_use.append((layer, Replacement(used, source)))
        return in_use

    def _one_for_each_module(self) -> list[tuple[NormLayer, Replacement]]:
        """Plain weights hold one set of statistics, so a module that is called several times gets their mean."""
        by_name: dict[str, list[tuple[NormLayer, Replacement]]] = {}
        for layer, replacement in self._in_use():
            by_name.setdefault(layer.name, []).append((layer, replacement))
        found = []
        for (layer, replacement), *others in by_name.values():
            for count, (_, other) in enumerate(others, 2):
                assert replacement.source and other.source
                moments = blend(replacement.moments, other.moments, 1 / count)
                replacement = Replacement(moments, blend(replacement.source, other.source, 1 / count))
            found.append((replace(layer, call=0, calls=1) if layer.calls > 1 else layer, replacement))
        return found

    def _sources(self) -> dict[str, tuple[NormLayer, Moments]]:
        known = {layer.name: (layer, source_moments(layer.module)) for layer in self._targets}
        tracked = zip(self.tracker.layers, self.tracker.sources, strict=True) if self.tracker else ()
        return known | {layer.key: (layer, source) for layer, source in tracked}


@torch.no_grad()
def first_moments(network: Network, layer: NormLayer, batches: Sequence[Tensor]) -> Moments:
    """The moments of an early layer over several batches, from passes that stop there."""
    found: list[Tensor] = []

    def measure(_: int, values: Tensor) -> None:
        found.append(torch.stack(layer.moments(values)))
        raise _Measured

    for images in batches:
        with replaced_statistics([layer], measure), suppress(_Measured):
            network(images)
    means, variances = torch.stack(found).unbind(1)
    return means.mean(0), variances.mean(0) + means.var(0, correction=0)
