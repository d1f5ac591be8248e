import math

import pytest
import torch

from tests.methods.helpers import batch, plain_twin, start, watch_inputs


def test_neighbours_outvote_the_model_once_the_bank_has_filled():
    method = start("adacontrast", vote_after=6)
    method.bank_features[:6] = torch.eye(8)[[0, 0, 0, 1, 1, 1]]
    method.bank_shares[:6] = torch.eye(4)[[2, 2, 1, 3, 3, 3]]
    features, logits = torch.eye(8)[:2], torch.eye(4)[[0, 0]]
    assert method.pseudo_labels(features, logits).tolist() == [0, 0]
    method.seen = 6
    assert method.pseudo_labels(features, logits).tolist() == [2, 3]


def test_keys_of_the_querys_own_class_are_no_negatives():
    method, query = start("adacontrast"), torch.eye(8)[:1]
    method.keys[:], method.key_labels[:] = query, torch.tensor([0] * 15 + [1] * 5)
    assert method.contrast(query, query, torch.tensor([0])).item() == pytest.approx(math.log(1 + 5))


def test_predicts_with_running_statistics_that_the_students_two_views_have_moved():
    method, twin = start("adacontrast", lr=0.0), plain_twin()
    images, seen = batch(method.network), watch_inputs(method)
    method.step(images)
    weak, strong = seen[-2:]
    twin(weak), twin(strong)
    torch.testing.assert_close(method.predict(images), twin.eval()(images))
