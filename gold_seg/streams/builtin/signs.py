"""The built-in stand-in for the classification benchmarks: road signs, clean or under one corruption after another."""

from collections.abc import Generator
from typing import Any

import numpy as np

from gold_seg.errors import UserError, unknown_name
from gold_seg.streams.base import Sample, Stream
from gold_seg.streams.builtin.sign_corruptions import CORRUPTIONS
from gold_seg.streams.builtin.sign_pictures import CLASSES, draw_sign

PER_DOMAIN = {"source": 2000, "corrupted": 600}


class BuiltInImages(Stream):
    """`per_domain` images of each of `domains` in turn, with classes in random order. No image occurs twice."""

    labelled = True
    length: int
    classes = CLASSES

    def __init__(self, split: str, per_domain: int | None = None, seed: int = 0) -> None:
        if split not in PER_DOMAIN:
            raise unknown_name("built-in split", split, PER_DOMAIN)
        self.split, self.seed = split, seed
        self.per_domain = PER_DOMAIN[split] if per_domain is None else per_domain
        if self.per_domain < 1 or seed < 0:
            raise UserError(
                f"The built-in signs need 1 image or more and a seed from 0 on, not {per_domain} and {seed}."
            )
        self.domains = list(CORRUPTIONS) if split == "corrupted" else ["clean"]
        self.length = self.per_domain * len(self.domains)

    def __getitem__(self, index: int) -> Sample:
        if not 0 <= index < self.length:
            raise IndexError(index)
        number, place = divmod(index, self.per_domain)
        domain = self.domains[number]
        random = np.random.default_rng([self.seed, place, number, self.split == "corrupted"])
        label = int(random.integers(len(CLASSES)))
        image = draw_sign(label, random)
        if self.split == "corrupted":
            image = CORRUPTIONS[domain](image, random)
        return Sample(f"{domain}-{place:05d}", image.clip(0, 255).round().astype(np.uint8), label, domain)

    def read(self, start: int = 0) -> Generator[Sample, None, None]:
        for index in range(start, self.length):
            yield self[index]

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "built-in",
            "split": self.split,
            "domains": self.domains,
            "images": self.length,
            "seed": self.seed,
        }

    def fingerprint(self) -> str:
        return f"built-in signs 1 {self.split} {self.per_domain} {self.seed}"
