import torch

from tests.methods.helpers import feed, start


def test_is_eta_started_anew_at_each_interval():
    parts = [feed(start("eata", fisher_weight=0.0, lr=0.1), seeds) for seeds in ([0, 1, 2], [3, 4])]
    torch.testing.assert_close(feed(start("rdumb", reset_every=3, lr=0.1), range(5)), parts[0] + parts[1])
