"""Trains the shipped classifier of the built-in road signs, on clean pictures alone."""

import argparse
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from torch.nn.functional import cross_entropy

from gold_seg.models.builtin_classifier import untrained
from gold_seg.streams.builtin.signs import BuiltInImages

BATCH = 64
SEED = 100_000  # the test streams have seed 0 unless told otherwise


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the .safetensors file to write")
    parser.add_argument("--images", type=int, default=16_000)
    parser.add_argument("--steps", type=int, default=2400)
    arguments = parser.parse_args()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(0)
    samples = list(BuiltInImages("source", arguments.images, SEED).read())
    images = torch.from_numpy(np.stack([sample.image for sample in samples])).permute(0, 3, 1, 2)
    labels = torch.tensor([sample.label for sample in samples])
    model = untrained()
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=arguments.steps)
    for step in range(1, arguments.steps + 1):
        batch = torch.randint(len(labels), (BATCH,))
        loss = cross_entropy(model(images[batch] / 255), labels[batch])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        if step % 200 == 0:
            print(f"step {step} of {arguments.steps}: loss {loss.item():.3f}")
    save_file(model.state_dict(), arguments.output, metadata={"format": "1"})


if __name__ == "__main__":
    main()
