"""DINOv2 (Oquab et al., 2023), frozen: features that hardly change with the light or the weather."""

import hashlib
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.errors import UserError
from gold_seg.models.devices import mixed_precision
from gold_seg.models.hugging_face import pretrained
from gold_seg.storage import tensor_digest

DEFAULT = "facebook/dinov2-with-registers-small"
KINDS = ("dinov2", "dinov2_with_registers")
#: Patches on a frame's short side, and at most on its long one. The time grows with the square of their count.
SHORT_SIDE, LONG_SIDE = 28, 84
MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Backbone:
    """`name` is one on the Hugging Face Hub, or a folder. No code from there is run."""

    #: Whether it computes in bfloat16.
    amp = False

    def __init__(self, name: str, device: torch.device) -> None:
        folder = Path(name).expanduser()
        self.name = str(folder.resolve()) if folder.is_dir() else name
        with pretrained(name, f"the mentor's backbone {name}", files=("config.json",)) as (transformers, place):
            config = transformers.AutoConfig.from_pretrained(place, trust_remote_code=False)
            if config.model_type not in KINDS:
                raise UserError(
                    f"The mentor's backbone must be a DINOv2, and {name} is a {config.model_type} model. If that is a "
                    f"segmentor, `finetune` takes it as --mentor hf:{name}."
                )
            model, report = transformers.AutoModel.from_pretrained(place, output_loading_info=True)
        if report["missing_keys"]:
            raise UserError(f"The mentor's backbone {name} lacks weights, such as {min(report['missing_keys'])}.")
        self.model = model.float().eval().requires_grad_(False)
        # Without the weights' names, which transformers changes between releases.
        digests = {name: tensor_digest(parameter) for name, parameter in self.model.named_parameters()}
        # It also splits the giant size's gated layers in some releases and not in others, so those are left out.
        steady = [digest for name, digest in digests.items() if not (config.use_swiglu_ffn and ".mlp." in name)]
        #: Earlier files have the fingerprint of all weights.
        self.fingerprint, self.whole_fingerprint = (
            hashlib.sha256("".join(sorted(each)).encode()).hexdigest() for each in (steady, digests.values())
        )
        self.model.to(device)
        self.mean, self.std = torch.tensor([MEAN, STD], device=device).view(2, 3, 1, 1)

    @torch.no_grad()
    def __call__(self, pixels: Tensor) -> Tensor:
        """RGB in [0, 1] to (N, L, rows, columns): the patch tokens after 3/4 of the blocks, and after all."""
        config, sides = self.model.config, pixels.shape[2:]
        patches_a_pixel = min(SHORT_SIDE / min(sides), LONG_SIDE / max(sides))
        rows, columns = (max(1, round(patches_a_pixel * side)) for side in sides)
        size = rows * config.patch_size, columns * config.patch_size
        images = (F.interpolate(pixels.float(), size, mode="bilinear", antialias=True) - self.mean) / self.std
        with mixed_precision(images.device, self.amp):
            states = self.model(images, output_hidden_states=True).hidden_states
        tokens = [self.model.layernorm(states[block]) for block in (3 * config.num_hidden_layers // 4, -1)]
        return torch.cat(tokens, 2)[:, -rows * columns :].float().transpose(1, 2).unflatten(2, (rows, columns))
