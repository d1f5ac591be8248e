"""Segmentors with their preprocessing: an mmseg config, FILE.py:FUNCTION or hf:NAME."""

import copy
import json
import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from mmengine.config import Config
from PIL import Image
from torch import Tensor, nn

from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError, blamed_on, out_of_memory
from gold_seg.models import hugging_face
from gold_seg.models.devices import memory_formats, resolve_device
from gold_seg.models.files.checkpoints import load_weights, read_checkpoint, weights_digest
from gold_seg.models.files.mmseg_configs import frame_pipeline, label_options, step_name
from gold_seg.models.files.model_files import build_from_file
from gold_seg.models.loading import load_model
from gold_seg.models.predictors.base import Frame, Predictor
from gold_seg.models.predictors.settings import ModelSettings
from gold_seg.models.segmentation.base import Adapting, SegmentationNetwork, Turns, as_logits, probe_image, probing
from gold_seg.models.segmentation.class_names import names_and_palette
from gold_seg.models.segmentation.feeding import training_images
from gold_seg.models.segmentation.mmseg_pixels import reads_colour
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor
from gold_seg.models.segmentation.module_segmentor import ModuleSegmentor, NeedsExampleError
from gold_seg.streams.base import Sample

#: Confidence is averaged over every eighth pixel each way.
SAMPLED = np.s_[..., ::8, ::8]


class SegmentationPredictor(Predictor):
    network: SegmentationNetwork
    model: Any
    #: How to feed this kind of model on another scale.
    feeding_advice = "Give the preprocessor the mean and std of the model's training."

    def use(self, method: Adapting, turns: Turns | None = None) -> None:
        super().use(method)
        self.network.attach(method, turns)

    def _narrow(self, ids: Tensor) -> Tensor:
        return ids.to(torch.uint8 if len(self.classes) <= 256 else torch.int32)

    def check_feeding(self) -> None:
        trained_on = training_images(self.network)
        if trained_on and (mismatch := trained_on.mismatch(self.network.pixels)):
            self.description["misfed"] = f"{mismatch} {self.feeding_advice}"
            logging.getLogger(__name__).warning(self.description["misfed"])

    def _prefer_channels_last(self) -> None:
        """It is faster, but a few architectures reshape in ways that it breaks."""
        self.model.to(memory_format=memory_formats(self.model)[0])
        try:
            with probing(self.model):
                self.network.run(probe_image(self.model, self.network.pixels.channels, (128, 128)))
        except Exception as error:
            if out_of_memory(error):
                raise
            self.model.to(memory_format=torch.contiguous_format)


class MmsegPredictor(SegmentationPredictor):
    network: Segmentor

    def __init__(self, settings: ModelSettings, module: Any = None) -> None:
        from mmengine.dataset import Compose

        if module is None:
            assert isinstance(settings.model, dict)
            config, device = settings.model, resolve_device(settings.device)
            module = load_model(
                Config(config), settings.checkpoint, device=device, trust_checkpoint=settings.trust_checkpoint
            )
        elif isinstance(getattr(module, "cfg", None), Config):
            module.cfg = copy.deepcopy(module.cfg)
            module.cfg.test_pipeline = frame_pipeline(module.cfg, "The model's config")
            config = module.cfg.to_dict()
        else:
            raise UserError("An mmseg model needs its config as `cfg`, as gold_seg.load_model and init_model leave it.")
        self.model = module.eval()
        self.network = Segmentor(self.model)
        meta = names_and_palette([getattr(module, "dataset_meta", None)], max(2, module.num_classes))
        self.classes, self.palette = list(meta["classes"]), meta["palette"]
        self.description = {
            "checkpoint": settings.checkpoint,
            "weights_sha256": weights_digest(self.model),
            "preprocessing": self.model.cfg.to_dict()["model"].get("data_preprocessor"),
        }
        self._loader, *steps = self.model.cfg.test_pipeline
        self.label_options = label_options(config)
        self.reads_files = not (reads_colour(self._loader) and set(self._loader) <= {"type", "to_float32"})
        from_file = {"type": "LoadImageFromFile"} if step_name(self._loader) == "LoadImageFromNDArray" else {}
        self._from_file, self._pipeline = Compose([{**self._loader, **from_file}]), Compose(steps)
        self._from_array = Compose([{"type": "LoadImageFromNDArray", "to_float32": self._loader.get("to_float32")}])
        self._prefer_channels_last()

    def frames_of(self, samples: Sequence[Sample]) -> list[Frame]:
        """A pipeline that asks for more than a stream's 8-bit colour reads the file itself."""
        return [self._read(sample) for sample in samples] if self.reads_files else super().frames_of(samples)

    def predict(self, frames: Sequence[Frame]) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            (result,) = self.model.test_step(self._packed(frames))
        logits = result.seg_logits.data[None][SAMPLED]
        if self.network.classifier.binary or self.network.returns_scores:
            logits = self.network.classifier.two_sided(as_logits(logits))
        return self._narrow(result.pred_sem_seg.data), logits

    def prepare(self, frames: Sequence[Frame]) -> Tensor:
        return self.model.data_preprocessor(self._packed(frames), False)["inputs"]

    def _read(self, sample: Sample) -> Frame:
        if sample.path is None:
            return sample.image
        with blamed_on(f"The test pipeline cannot read {sample.path}"):
            loaded = self._from_file({"img_path": str(sample.path)})
        if tuple(loaded["ori_shape"]) != sample.image.shape[:2]:
            raise UserError(
                f"The test pipeline reads {sample.path} without its EXIF rotation, so it would not match its overlay "
                "or label. Save it upright."
            )
        return loaded

    def _packed(self, frames: Sequence[Frame]) -> dict[str, Any]:
        """What mmseg's data loader hands to the model."""
        loaded = [
            copy.deepcopy(frame) if isinstance(frame, dict) else self._from_array({"img": self._as_file(frame)})
            for frame in frames
        ]
        packed = [self._pipeline(each) for each in loaded]
        return {key: [each[key] for each in packed] for key in ("inputs", "data_samples")}

    def _as_file(self, rgb: np.ndarray) -> np.ndarray:
        """A frame of a video or camera, as the pipeline would have read it from a file of the model's kind."""
        import cv2

        channels = 3 if reads_colour(self._loader) else self.network.pixels.channels
        conversions = {1: cv2.COLOR_RGB2GRAY, 3: cv2.COLOR_RGB2BGR, 4: cv2.COLOR_RGB2BGRA}
        if channels not in conversions:
            raise UserError(f"The model takes {channels} channels, so its frames must be files that hold them.")
        image, peak = cv2.cvtColor(np.ascontiguousarray(rgb), conversions[channels]), self.network.pixels.peak
        return image if peak == 255 else (image * (peak / 255)).round().astype(np.uint16)


class ModulePredictor(SegmentationPredictor):
    """A module that takes RGB in [0, 1] at the frames' own size. `example` gives a frame, if one is needed."""

    network: ModuleSegmentor
    feeding_advice = (
        "Normalise in forward, or give the module an attribute such as "
        "input_format = dict(mean=[0.485, 0.456, 0.406], std=[0.229, 0.224, 0.225]), which is ImageNet's."
    )

    def __init__(
        self,
        settings: ModelSettings,
        example: Callable[[], np.ndarray] | None = None,
        module: nn.Module | None = None,
        pixels: Pixels | None = None,
    ) -> None:
        if module is None:
            assert isinstance(settings.model, str)
            file = settings.checkpoint
            saved = None if file is None else read_checkpoint(file, trust=settings.trust_checkpoint)
            module, pixels, names = self._load(settings.model, settings)
            if saved is not None:
                load_weights(module, saved.state_dict, str(file))
            module.to(resolve_device(settings.device))
        else:
            names = getattr(module, "classes", None)
        self.model, pixels = module.eval(), pixels or _stated_pixels(module)
        try:
            self.network = ModuleSegmentor(self.model, pixels)
        except NeedsExampleError:
            if example is None:
                raise
            self.network = ModuleSegmentor(self.model, pixels, self._batch([example()]))
        offers = [{"classes": names}, getattr(self.model, "dataset_meta", None)]
        meta = names_and_palette(offers, self.network.classifier.classes)
        self.classes, self.palette = list(meta["classes"]), meta["palette"]
        self.description = {
            "spec": settings.model,
            "checkpoint": settings.checkpoint,
            "weights_sha256": weights_digest(self.model),
            "preprocessing": self._preprocessing(),
        }
        self._prefer_channels_last()

    def predict(self, frames: Sequence[Frame]) -> tuple[Tensor, Tensor]:
        (frame,) = frames
        assert isinstance(frame, np.ndarray)
        with torch.no_grad():
            output = self._output(frames)
            logits = self.network.classifier.two_sided(self.network.logits_in(output).float())
            return self._narrow(self._ids(output, logits, frame.shape[:2])), logits[SAMPLED]

    def prepare(self, frames: Sequence[Frame]) -> Tensor:
        return self.network.from_pixels(self._batch(frames))

    def _output(self, frames: Sequence[Frame]) -> Any:
        return self.model(self.prepare(frames))

    def _load(self, spec: str, settings: ModelSettings) -> tuple[nn.Module, Pixels | None, Sequence[str] | None]:
        model = build_from_file(spec)
        return model, None, getattr(model, "classes", None)

    def _preprocessing(self) -> Any:
        described = self.network.pixels.description()
        usual = not any(described["mean"]) and set(described["std"]) == {1} and described["order"] != "bgr"
        return "RGB in [0, 1]" if usual else described

    def _batch(self, frames: Sequence[Frame]) -> Tensor:
        like = next(self.model.parameters())
        return torch.from_numpy(np.stack(frames)).to(like.device).permute(0, 3, 1, 2).contiguous().to(like.dtype) / 255  # type: ignore[arg-type]

    def _ids(self, output: Any, logits: Tensor, size: tuple[int, ...]) -> Tensor:
        return self.network.classifier.two_sided(self.network.at_size(logits, size)).max(1).indices


def _stated_pixels(module: nn.Module) -> Pixels:
    stated = getattr(module, "input_format", None)
    try:
        return Pixels(**stated) if isinstance(stated, dict) else Pixels()
    except (TypeError, ValueError, RuntimeError) as error:
        raise UserError(f"The module's input_format takes numbers as mean and std, and bgr: {error}") from error


class HuggingFacePredictor(ModulePredictor):
    """The model's own image processor comes before it and after it."""

    feeding_advice = SegmentationPredictor.feeding_advice

    def prepare(self, frames: Sequence[Frame]) -> Tensor:
        return self._batch(frames)

    def _load(self, spec: str, settings: ModelSettings) -> tuple[nn.Module, Pixels | None, Sequence[str] | None]:
        model, self.processor = hugging_face.load_pretrained(spec, "segmentation", settings.checkpoint is None)
        bgr = getattr(self.processor, "do_flip_channel_order", False)
        return model, Pixels(*hugging_face.normalisation(self.processor), bgr=bgr), hugging_face.class_names(model)

    def _preprocessing(self) -> Any:
        return json.loads(self.processor.to_json_string())

    def _output(self, frames: Sequence[Frame]) -> Any:
        """EoMT's processor cuts a frame into a batch of squares, and needs their offsets back to join them."""
        images, offsets = self._processed(frames)
        return self.model(images, **({"patch_offsets": offsets} if offsets else {}))

    def _batch(self, frames: Sequence[Frame]) -> Tensor:
        return self._processed(frames)[0]

    def _processed(self, frames: Sequence[Frame]) -> tuple[Tensor, list[Any] | None]:
        # A centre crop would leave the sides of the frame without a prediction.
        whole = {"do_center_crop": False} if getattr(self.processor, "do_center_crop", False) else {}
        inputs = self.processor(images=[Image.fromarray(frame) for frame in frames], return_tensors="pt", **whole)  # type: ignore[arg-type]
        return inputs["pixel_values"].to(next(self.model.parameters())), inputs.get("patch_offsets")

    def _ids(self, output: Any, logits: Tensor, size: tuple[int, ...]) -> Tensor:
        processor = self.processor
        if self.network.classifier.binary or not hasattr(processor, "post_process_semantic_segmentation"):
            return super()._ids(output, logits, size)
        if hasattr(processor, "unpad_image") and processor.do_pad and not processor.do_split_image:
            # EoMT's processor takes its padding off for instances alone.
            square = [processor.size["longest_edge"] or processor.size["shortest_edge"]] * 2
            scores = processor.unpad_image(self.network.at_size(logits.exp(), square), [size], processor.size)
            return torch.stack(scores).argmax(1)
        return torch.stack(processor.post_process_semantic_segmentation(output, target_sizes=[size]))
