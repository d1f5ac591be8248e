import subprocess
import sys

import numpy as np
import pytest

from gold_seg.errors import UserError
from gold_seg.streams.builtin.signs import BuiltInImages


def test_corruptions_come_one_after_another_and_can_be_joined_anywhere():
    stream = BuiltInImages("corrupted", per_domain=20)
    samples = list(stream.read())
    assert [sample.domain for sample in samples] == [domain for domain in stream.domains for _ in range(20)]
    assert len({sample.name for sample in samples}) == len({s.image.tobytes() for s in samples}) == stream.length
    assert {sample.label for sample in samples} == set(range(10))
    assert all(sample.image.shape == (32, 32, 3) and sample.image.dtype == np.uint8 for sample in samples)
    for joined, sample in zip(stream.read(150), samples[150:], strict=True):
        assert np.array_equal(joined.image, sample.image) and joined.label == sample.label
    assert stream.describe()["kind"] == "built-in"


def test_mistakes_are_named():
    with pytest.raises(UserError, match="Did you mean 'source'"):
        BuiltInImages("sorce")
    with pytest.raises(UserError, match="1 image or more"):
        BuiltInImages("source", per_domain=0)


def test_the_signs_need_no_mmseg():
    code = "import sys, gold_seg.streams.builtin.signs; print({'mmseg', 'mmcv'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
