"""One camera's state between frames, and what it means outside a frame: frozen, as plain weights, and in a file."""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.network import Network
from gold_seg.core.normalization import Statistics
from gold_seg.core.state import snapshot
from gold_seg.core.statistics.layers import NormLayer
from gold_seg.core.statistics.moments import Moments, blend, source_moments
from gold_seg.core.statistics.replacement import Replacement, replaced_statistics
from gold_seg.gated.frame import Frame, FramePass, State
from gold_seg.gated.tracking import Scalars, Tracker, TrackerState, unflattened


class _Measured(Exception):
    """Ends a pass at the layer that it was made for."""


class Camera(Statistics):
    """Holds the `state` that `frame` takes and gives, and the AGOP that refreshes its basis.

    As `Statistics`, it acts only within `fixed`.
    """

    stateful = ("subspace", "images", "jump", "shift", "gate", "weights")

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame.network.model, installed=False)
        self.frame = frame
        #: The parts that are missing start at the next frame.
        self.state: State = {}
        self.subspace = copy.deepcopy(frame.subspace, {id(frame.network.classifier): frame.network.classifier})
        #: The host's copies of the tracker's `Scalars`.
        self.images, self.jump, self.shift, self.gate = 0.0, 0.0, 0.0, 1.0
        #: Values that stand in for the model's parameters until the gate shuts, by name. Only a stored state has any.
        self.weights: dict[str, Tensor] = {}
        #: The first layer's moments over all windows of the present frame.
        self.whole: Moments | None = None
        #: Running statistics that were loaded, by layer. They wait until the first frame has shown the layers.
        self._loaded: dict[str, Moments] = {}

    @property
    def tracker(self) -> Tracker | None:
        return self.frame.tracker

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        return self.current.get(name)

    def prepare(self, images: Tensor) -> State:
        """The state for a pass on these images."""
        # The probe takes the scale of the input from this frame, which a black one would not show.
        if self.frame.layers is None and (self.tracker or self._loaded or not self.frame.faults(images).any(1).all()):
            self.frame.survey(images)
        if "statistics" not in self.state:
            self.state = self.frame.initial_state() | self.state
            if self.tracker:
                self.state["statistics"], self._loaded = self._loaded_state(self.tracker), {}
        if self.subspace:
            return self.state | {"basis": self.subspace.adapter.basis, "scale": self.subspace.adapter.scale.data}
        return self.state

    def keep(self, result: FramePass, scalars: Sequence[float]) -> None:
        """`scalars` are those of the next state, fetched from the device."""
        if self.tracker and not result.used:
            return
        self.state = {name: part for name, part in result.state.items() if name not in ("basis", "scale")}
        if self.tracker:
            self.images, self.jump, self.shift, self.gate = scalars
            self.current = {layer.key: each for layer, each in zip(self.tracker.layers, result.used, strict=True)}
        if self.subspace:
            self.subspace.adapter.scale.data = result.state["scale"].clone()
            self.subspace.observe(*result.sample)
        if not self.gate:
            self.weights = {}

    def signals(self) -> dict[str, Any]:
        gated = {"shift": self.shift, "gate": self.gate, "share": self.frame.settings.stream_share * self.gate}
        return (gated if self.tracker else {}) | (self.subspace.signals() if self.subspace else {})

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
            self.whole = first_moments(self.frame.network, self.tracker.layers[0], windows)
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
        running = self._loaded
        if self.tracker and self.images and "statistics" in self.state:
            parts = unflattened(self.state["statistics"]).running.split(self.tracker.correction.widths, 1)
            running = {layer.key: (part[0], part[1]) for layer, part in zip(self.tracker.layers, parts, strict=True)}
        others = {name: part for name, part in self.state.items() if name in ("frequencies", "hold") and part.any()}
        return super().state_dict() | snapshot({"running": running, "parts": others})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if unknown := {key.partition("#")[0] for key in state["current"]} - self._sources().keys():
            raise ValueError(f"it has statistics for {min(unknown)}, which only its calibration has")
        own, saved = (each and each["adapter"]["basis"].shape for each in (snapshot(self.subspace), state["subspace"]))
        if own != saved:
            raise ValueError("its adapter has another rank")
        super().load_state_dict(state)
        self.state, self._loaded = snapshot(state["parts"]), snapshot(state["running"])

    def _loaded_state(self, tracker: Tracker) -> Tensor:
        state = tracker.initial_state()
        if self._loaded:
            sources = zip(tracker.layers, tracker.sources, strict=True)
            moments = [torch.stack(self._loaded.get(layer.key, source)) for layer, source in sources]
            scalars = state.new_tensor([self.images, self.jump, self.shift, self.gate])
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
