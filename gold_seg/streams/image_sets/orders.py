"""Orders that a real stream has and a shuffled test set lacks: classes that come in runs, and shifts that grow."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample
from gold_seg.streams.image_sets.base import ImageSet

#: NOTE's protocol has a slot a class. With 1,000 classes, that would leave most slots empty.
MOST_SLOTS = 100


def sorted_by_class(images: ImageSet) -> ImageSet:
    return _reordered(images, lambda labels: labels.argsort(kind="stable"), class_order="sorted")


def dirichlet_runs(images: ImageSet, concentration: float, seed: int) -> ImageSet:
    """Each class is dealt over time slots in Dirichlet proportions, and is one run in a slot (Gong et al., 2022)."""
    random = np.random.RandomState(seed % 2**32)

    def order(labels: np.ndarray) -> np.ndarray:
        names, classes = np.unique(labels, return_inverse=True)
        count = min(len(names), MOST_SLOTS)
        slots, filled = np.empty(len(labels), int), np.zeros(count, int)
        for number in range(len(names)):
            members, free = np.flatnonzero(classes == number), np.flatnonzero(filled < len(labels) / count)
            parts = random.dirichlet(np.full(len(free), concentration))
            slots[members] = random.choice(free, len(members), p=parts if np.isfinite(parts).all() else None)
            filled += np.bincount(slots[members], minlength=count)
        turns = random.rand(count, len(names))
        return np.lexsort((turns[slots, classes], slots))

    return _reordered(images, order, class_order="dirichlet", concentration=concentration)


def rising_and_falling(severities: list[ImageSet]) -> ImageSet:
    """Each domain at every severity up to the last and down again. Every stage is a domain of its own."""
    peak = len(severities)
    stages = [(f"up{level}", level) for level in range(1, peak + 1)]
    stages += [(f"down{level}", level) for level in range(peak - 1, 0, -1)]
    parts = [
        (f"{domain}_{stage}", images, images.visits[images.domains[images.visits] == domain])
        for domain in severities[-1].domain_names()
        for stage, images in ((stage, severities[level - 1]) for stage, level in stages)
    ]
    sizes = [len(visits) for _, _, visits in parts]
    owners, indices = np.arange(len(parts)).repeat(sizes), np.concatenate([visits for _, _, visits in parts])

    def load(index: int) -> Sample:
        domain, images, _ = parts[owners[index]]
        sample = images.load(int(indices[index]))
        return replace(sample, name=f"{domain}/{sample.name.partition('/')[2]}", domain=domain)

    def label(index: int) -> int:
        return parts[owners[index]][1].label_of(int(indices[index]))

    return replace(
        severities[-1],
        load=load,
        label=label,
        domains=np.array([domain for domain, _, _ in parts], dtype=object)[owners],
        visits=np.arange(len(owners)),
        description={**severities[-1].description, "gradual": True},
    )


def _reordered(images: ImageSet, order: Callable[[np.ndarray], np.ndarray], **description: object) -> ImageSet:
    """Within each domain, or over the whole stream if that mixes them."""
    if not images.labelled:
        raise UserError(f"data.class_order needs labels, and {images.description.get('path', 'the input')} has none.")
    visits, domains = images.visits.copy(), images.domains[images.visits]
    labels = np.array([images.label_of(int(index)) for index in visits])
    by_domain = [np.flatnonzero(domains == name) for name in images.domain_names()]
    for positions in [np.arange(len(visits))] if images.description.get("mixed") else by_domain:
        visits[positions] = visits[positions[order(labels[positions])]]
    return replace(images, visits=visits, description={**images.description, **description})
