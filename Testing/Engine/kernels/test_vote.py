import numpy as np
import pytest
import torch

from bayesreg.kernels.region import Region
from bayesreg.kernels.vote import SLOTS, Ballot, local_weights_twin

SHAPE = (5, 6, 21)


def run(method, label_count, noise):
    torch.manual_seed(0)
    region = torch.rand(SHAPE) > 0.9
    expected, truth = torch.rand(SHAPE), torch.randint(label_count, SHAPE)
    ballot = Ballot(Region(region, 1).inner, label_count, expected, noise, truth)
    samples = [(torch.randint(label_count, SHAPE).float(), torch.rand(SHAPE), 1 + n % 3) for n in range(20)]
    counts = [getattr(ballot, method)(*sample) for sample in samples]
    tally = torch.zeros(label_count, ballot.votes.shape[1]).scatter_add_(0, ballot.candidates.long(), ballot.votes)
    return ballot, tally, counts, samples, expected, truth


@pytest.mark.parametrize("method", ["add", "add_twin"])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_votes_are_the_weighted_count_of_each_label(method, noise):
    ballot, tally, counts, samples, expected, truth = run(method, SLOTS, noise)
    wanted = torch.zeros(SLOTS, *SHAPE)
    for (labels, warped, times), found in zip(samples, counts, strict=True):
        weight = local_weights_twin(warped, expected, noise) if noise else torch.ones(SHAPE)
        wanted.scatter_add_(0, labels.long()[None], times * weight[None])
        cast = labels[ballot.inside].long()
        np.testing.assert_array_equal(found[0], np.bincount(cast, minlength=SLOTS))
        np.testing.assert_array_equal(found[1], np.bincount(cast[cast == truth[ballot.inside]], minlength=SLOTS))
    torch.testing.assert_close(tally, wanted[:, ballot.inside], atol=1e-5, rtol=1e-4)


def test_both_paths_drop_the_same_weak_labels_when_slots_run_out():
    compiled, twin = (run(method, 3 * SLOTS, 0.05)[1] for method in ("add", "add_twin"))
    assert ((compiled > 0).sum(0) == SLOTS).any()
    torch.testing.assert_close(compiled, twin, atol=1e-5, rtol=1e-4)


def test_a_uniform_error_has_the_student_weight():
    weights = local_weights_twin(torch.full(SHAPE, 0.3), torch.full(SHAPE, 0.1), 0.04)
    torch.testing.assert_close(weights, torch.full(SHAPE, 0.25))
