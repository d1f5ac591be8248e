"""Segmentors with their preprocessing: an mmseg config, FILE.py:FUNCTION or hf:NAME."""

import copy
import json
import logging
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from mmengine.config import Config
from PIL import Image
from pydantic import TypeAdapter
from torch import Tensor, nn

from gold_seg.core.network import overridden
from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError, blamed_on, cause_of, out_of_memory
from gold_seg.models import hugging_face
from gold_seg.models.devices import memory_formats, resolve_device
from gold_seg.models.files import origin
from gold_seg.models.files.checkpoints import load_weights, read_checkpoint, split_checkpoint, weights_digest
from gold_seg.models.files.mmseg_configs import frame_pipeline, label_options, step_name
from gold_seg.models.files.model_files import build_from_file
from gold_seg.models.loading import load_model
from gold_seg.models.predictors.base import Frame, Predictor
from gold_seg.models.predictors.settings import Height, ModelSettings
from gold_seg.models.segmentation.base import Adapting, SegmentationNetwork, Turns, as_logits, probe_image, probing
from gold_seg.models.segmentation.class_map import ClassMap
from gold_seg.models.segmentation.class_names import names_and_palette
from gold_seg.models.segmentation.feeding import training_images
from gold_seg.models.segmentation.mmseg_pixels import reads_colour
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor
from gold_seg.models.segmentation.module_segmentor import ModuleSegmentor, NeedsExampleError
from gold_seg.streams.base import IGNORE, Sample

#: Confidence is averaged over every eighth pixel each way.
SAMPLED = np.s_[..., ::8, ::8]
#: The width of a scaled frame is a multiple of the first of these that the model takes.
WIDTH_STEPS = (1, 32, 14, 128)


class SegmentationPredictor(Predictor):
    network: SegmentationNetwork
    model: Any
    #: How to feed this kind of model on another scale.
    feeding_advice = "Give the preprocessor the mean and std of the model's training."
    #: Whether the model, its pipeline or the user says at which size it takes frames.
    has_size = True
    _width_step = 1

    def map_classes(self, class_map: ClassMap) -> None:
        assert self.model_palette is not None
        self.class_map, self.classes = class_map, list(class_map.names)
        self.palette = [self.model_palette[members[0]] for members in class_map.members]
        # What the model's config says of labels is about those of its own data set.
        classes = class_map.by_model_class()
        colours = {tuple(colour): classes.get(at, IGNORE) for at, colour in enumerate(self.model_palette)}
        self.label_options = {"user_ids": class_map.by_label_id(), "user_colours": colours}
        self._note("class_map", class_map.rows())

    def scale_to(self, height: int) -> None:
        """Frames keep their proportions as nearly as the model allows."""
        self.height, self.has_size = height, True
        self._note("height", height)
        for self._width_step in WIDTH_STEPS:
            # An odd multiple, which is none of a larger power of two.
            width = self._width_step * (height // self._width_step + 2 | 1)
            try:
                with probing(self.model):
                    self.predict([np.zeros((height, width, 3), np.uint8)])
                return
            except Exception as error:
                if out_of_memory(error):
                    raise
                failure = error
        self._width_step = 1
        if isinstance(self.network, ModuleSegmentor) and self.network.needs_full_size:
            return  # it may take one width alone, which the frames have to show
        raise UserError(
            f"The model fails on frames at --height {height}: {cause_of(failure).rstrip('.')}. Many models need a "
            "multiple of 32, and some take one size alone."
        ) from failure

    @abstractmethod
    def predict_with(
        self, frames: Sequence[Frame], logits_of: Callable[[Tensor], Tensor], merged: bool = False
    ) -> Tensor:
        """Class ids (1, H, W), with `logits_of` the prepared images in the place of the network.

        It gives (1, C, h, w) in the model's own channels, or with `merged` in those of `classes`.
        """

    def _classes_of(self, logits: Tensor, merged: bool) -> Tensor:
        """From another network's logits to those of `classes`."""
        logits = torch.cat([-logits, logits], 1) / 2 if logits.shape[1] == 1 else logits
        return logits.float() if merged else self.merged(logits.float())

    @contextmanager
    def at_height(self, height: int | None, width_step: int) -> Iterator[None]:
        """For a trial with a model that has no size."""
        self.height, self._width_step = height, width_step
        try:
            yield
        finally:
            self.height, self._width_step = None, 1

    def scaled_size(self, size: Sequence[int]) -> tuple[int, int]:
        """The height and width to which a frame of this size is scaled."""
        if self.height is None:
            return size[0], size[1]
        steps = round(size[1] * self.height / size[0] / self._width_step)
        return self.height, max(1, steps) * self._width_step

    def _scaled(self, frames: Sequence[Frame]) -> Sequence[Frame]:
        """Bilinearly, as mmseg does it."""
        return [cv2.resize(each, self.scaled_size(each.shape)[::-1]) for each in frames] if self.height else frames

    def _note(self, key: str, value: Any) -> None:
        """Under `preprocessing`, by which saved work tells whether it belongs to this model."""
        before = self.description["preprocessing"]
        before = before if isinstance(before, dict) and "model" in before else {"model": before}
        self.description["preprocessing"] = before | {key: value}

    def _name_classes(self, offers: Sequence[Any], count: int) -> None:
        meta = names_and_palette(offers, count)
        self.classes = self.model_classes = list(meta["classes"])
        self.palette = self.model_palette = meta["palette"]

    def _of_binary(self, ids: Tensor) -> Tensor:
        """One sigmoid keeps its own threshold, since a class map can only swap its two classes."""
        return 1 - ids if self.class_map and self.class_map.members[0] == (1,) else ids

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
        self._name_classes([getattr(module, "dataset_meta", None)], max(2, module.num_classes))
        self.description = {
            "checkpoint": settings.checkpoint,
            "weights_sha256": weights_digest(self.model),
            "preprocessing": self.model.cfg.to_dict()["model"].get("data_preprocessor"),
        }
        self._loader, *steps = self.model.cfg.test_pipeline
        self.has_size = (self.model.test_cfg or {}).get("mode") == "slide" or any(
            "Resize" in step_name(x) for x in steps
        )
        self.label_options = label_options(config)
        self.reads_files = not (reads_colour(self._loader) and set(self._loader) <= {"type", "to_float32"})
        from_file = {"type": "LoadImageFromFile"} if step_name(self._loader) == "LoadImageFromNDArray" else {}
        self._from_file, self._pipeline = Compose([{**self._loader, **from_file}]), Compose(steps)
        self._from_array = Compose([{"type": "LoadImageFromNDArray", "to_float32": self._loader.get("to_float32")}])
        self._prefer_channels_last()

    def scale_to(self, height: int) -> None:
        from mmengine.dataset import Compose

        steps = self.model.cfg.test_pipeline[1:]
        self._pipeline = Compose([step for step in steps if step_name(step) not in ("Resize", "ResizeShortestEdge")])
        super().scale_to(height)

    def frames_of(self, samples: Sequence[Sample]) -> list[Frame]:
        """A pipeline that asks for more than a stream's 8-bit colour reads the file itself."""
        return [self._read(sample) for sample in samples] if self.reads_files else super().frames_of(samples)

    def predict(self, frames: Sequence[Frame]) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            (result,) = self.model.test_step(self._packed(frames))
        ids, logits, classifier = result.pred_sem_seg.data, result.seg_logits.data[None], self.network.classifier
        if classifier.binary:
            return self._narrow(self._of_binary(ids)), self.merged(classifier.two_sided(as_logits(logits[SAMPLED])))
        if not self.class_map:
            return self._narrow(ids), as_logits(logits[SAMPLED]) if self.network.returns_scores else logits[SAMPLED]
        logits = self.merged(as_logits(logits) if self.network.returns_scores else logits.float())
        return self._narrow(logits.max(1).indices), logits[SAMPLED]

    @torch.no_grad()
    def predict_with(
        self, frames: Sequence[Frame], logits_of: Callable[[Tensor], Tensor], merged: bool = False
    ) -> Tensor:
        def inference(images: Tensor, _: object) -> Tensor:
            return F.interpolate(logits_of(images).float(), images.shape[2:], mode="bilinear")

        # mmseg then takes its padding off, as it does for its own logits.
        with overridden(self.model, "inference", inference):
            (result,) = self.model.test_step(self._packed(frames))
        if len(result.seg_logits.data) == 1:
            return self._narrow(self._of_binary(result.pred_sem_seg.data))
        return self._narrow(self._classes_of(result.seg_logits.data[None], merged).max(1).indices)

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
        if self.height:
            from mmcv.transforms import Resize

            loaded = [Resize(self.scaled_size(each["img"].shape)[::-1])(each) for each in loaded]
        packed = [self._pipeline(each) for each in loaded]
        return {key: [each[key] for each in packed] for key in ("inputs", "data_samples")}

    def _as_file(self, rgb: np.ndarray) -> np.ndarray:
        """A frame of a video or camera, as the pipeline would have read it from a file of the model's kind."""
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
            origin.note(module, training={name: each.training for name, each in module.named_modules()})
            if saved is not None:
                weights = saved.state_dict
                if hugging_face.renames(module, weights):
                    weights = hugging_face.renamed(module, weights, file)
                load_weights(module, weights, str(file))
                origin.note(module, trained_on=saved.trained_on)
                names = hugging_face.saved_class_names(split_checkpoint(str(file))[0]) or names
            module.to(resolve_device(settings.device))
        else:
            names = getattr(module, "classes", None)
        stated, self.height = _stated_format(module)
        self.model, pixels, self.height = module.eval(), pixels or stated, settings.height or self.height
        try:
            self.network = ModuleSegmentor(self.model, pixels)
        except NeedsExampleError:
            if example is None:
                raise
            self.network = ModuleSegmentor(self.model, pixels, self._batch([example()]))
        self.has_size = self.network.needs_full_size or isinstance(self, HuggingFacePredictor)
        offers = [{"classes": names}, getattr(self.model, "dataset_meta", None)]
        self._name_classes(offers, self.network.classifier.classes)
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
            if self.network.classifier.binary:
                ids = self._of_binary(self._ids(output, logits, frame.shape[:2]))
                return self._narrow(ids), self.merged(logits[SAMPLED])
            logits = self.merged(logits)
            return self._narrow(self._ids(output, logits, frame.shape[:2])), logits[SAMPLED]

    @torch.no_grad()
    def predict_with(
        self, frames: Sequence[Frame], logits_of: Callable[[Tensor], Tensor], merged: bool = False
    ) -> Tensor:
        logits = self._classes_of(logits_of(self.prepare(frames)), merged)
        return self._narrow(ModulePredictor._ids(self, None, logits, frames[0].shape[:2]))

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
        like, images = next(self.model.parameters()), torch.from_numpy(np.stack(self._scaled(frames)))
        return images.to(like.device).permute(0, 3, 1, 2).contiguous().to(like.dtype) / 255

    def _ids(self, output: Any, logits: Tensor, size: tuple[int, ...]) -> Tensor:
        return self.network.classifier.two_sided(self.network.at_size(logits, size)).max(1).indices


def _stated_format(module: nn.Module) -> tuple[Pixels, int | None]:
    """The input's scale and height."""
    stated = dict(given) if isinstance(given := getattr(module, "input_format", None), dict) else {}
    try:
        height: int | None = TypeAdapter(Height | None).validate_python(stated.pop("height", None))
        return Pixels(**stated), height
    except (TypeError, ValueError, RuntimeError) as error:
        raise UserError(
            f"The module's input_format takes numbers as mean and std, bgr, and a height: {error}"
        ) from error


class HuggingFacePredictor(ModulePredictor):
    """The model's own image processor comes before it and after it."""

    feeding_advice = SegmentationPredictor.feeding_advice

    def scale_to(self, height: int) -> None:
        if hasattr(self.processor, "unpad_image"):
            raise UserError(f"--height can't apply to {self.description['spec']}, which takes squares of one size.")
        super().scale_to(height)

    def prepare(self, frames: Sequence[Frame]) -> Tensor:
        return self._batch(frames)

    def _load(self, spec: str, settings: ModelSettings) -> tuple[nn.Module, Pixels | None, Sequence[str] | None]:
        model, self.processor = hugging_face.load_pretrained(spec, "segmentation", settings.checkpoint is None)
        if getattr(self.processor, "do_reduce_labels", False):
            self.label_options = {"reduce_zero_label": True}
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
        whole |= {"do_resize": False} if self.height else {}
        images = [Image.fromarray(frame) for frame in self._scaled(frames)]
        inputs = self.processor(images=images, return_tensors="pt", **whole)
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
        output = self.network.with_logits(output, logits) if self.class_map else output
        return torch.stack(processor.post_process_semantic_segmentation(output, target_sizes=[size]))
