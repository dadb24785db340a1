"""The loops of a fit's bookkeeping, against plain numpy."""

from itertools import product

import numpy as np
import pytest
import torch

from bayesreg.fields.jacobian import node_volumes
from bayesreg.kernels.descriptors import describe, descriptor_correlation
from bayesreg.kernels.linear import weighted_sums
from bayesreg.kernels.matching import compare
from bayesreg.kernels.minima import barrier_margins, cheapest, nearby_minima
from bayesreg.kernels.noise import last_noise, normal_noise
from bayesreg.kernels.runtime import twins_only
from bayesreg.kernels.spline import lattice_shape, upsampling
from bayesreg.kernels.stepping import Stepper, approach
from bayesreg.kernels.warp import Warp, identity_grid, warp_together

SHAPES = [(5, 6, 37), (4, 7, 2), (6, 5, 1), (1, 4, 17)]


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed)) - 0.5


def on_both_paths(function):
    with twins_only():
        twin = function()
    return function(), twin


@pytest.mark.parametrize("shape", SHAPES)
def test_steps_follow_their_formula(shape):
    gradients, scales, stride = (
        [random(2, 3, *shape, seed=n) for n in range(3)],
        random(2, 3).numpy(),
        np.arange(1.0, 4),
    )
    velocity, power = 0, 0
    for each in gradients:
        combined = np.einsum("tcxyz,tc->cxyz", each, scales)
        velocity, power = velocity + 0.3 * (combined - velocity), power + 0.6 * (np.square(combined).sum(0) - power)
    expected = stride[:, None, None, None] * velocity / (power**0.5 + 1.5 * power.sum() / (power**0.5).sum())

    def last_step():
        stepper = Stepper(gradients[0][0], stride, 1.5)
        return [stepper.step(each, scales, (0.3, 0.6)) for each in gradients][-1]

    for found in on_both_paths(last_step):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_field_approaches_its_goal():
    def moved():
        field = torch.full((3, 2, 3, 7), 2.0)
        approach(field, field + 3, torch.ones_like(field), 0.25)
        return field

    assert [found.unique().tolist() for found in on_both_paths(moved)] == [[3.0], [3.0]]


@pytest.mark.parametrize("shape", SHAPES)
def test_node_volumes_are_determinants_of_differences(shape):
    field, steps = random(3, *shape), np.array([2, 1.5, 4])
    slopes = [np.gradient(field, steps[a], axis=a + 1) if shape[a] > 1 else 0 * field.numpy() for a in range(3)]
    expected = np.linalg.det(np.eye(3) + np.transpose(slopes, (2, 3, 4, 0, 1)))
    for found in on_both_paths(lambda: node_volumes(field, steps)):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_cheapest_choice_pays_for_its_distance():
    costs, choices, near = random(50, 37), 4 * random(50, 3, seed=1), 4 * random(3, 37, seed=2)
    expected = (costs + 0.2 * torch.cdist(choices, near.T) ** 2).argmin(0)
    assert not torch.equal(expected, costs.argmin(0))
    for found in on_both_paths(lambda: cheapest(costs, choices, near, 0.2)):
        assert torch.equal(found, expected)


def test_a_margin_is_the_barrier_less_the_excess():
    """Five choices in a line. The first block has a second minimum; the second block's fit lies beyond all choices."""
    choices, fitted = np.float32(np.outer(range(5), (1, 0, 0))), np.float32([[0.2, 9], [0, 0], [0, 0]])
    costs, margins = np.float32([[1, 4, 7, 5, 2]] * 2).T.copy(), np.empty((5, 2), np.float32)
    own, nearest = nearby_minima(costs, choices, fitted, 1.5)
    assert (own.tolist(), nearest[0]) == ([1, np.inf], 0)
    halfway = np.arange(5)[:, None] // 2, np.zeros(2, np.int64)
    barrier_margins(costs, choices, fitted, own, halfway, (2.5, 2.0), margins, 0, 5)
    assert margins.T.tolist() == [[0, 0, 0, 3 - 2 * 4, 6 - 2 * 1], [0] * 5]


@pytest.mark.parametrize(("count", "last"), list(product((34, 35, 51, 1000, 1001), (1, 17, 34))))
def test_the_last_noise_is_that_of_the_whole(count, last):
    whole = normal_noise(3, 7, count, torch.device("cpu"))
    np.testing.assert_allclose(last_noise(3, 7, count, last), whole[-last:], atol=1e-5)


def test_weighted_sums_are_a_product_of_matrices():
    rows, weights, out = random(5, 37).numpy(), random(6, 5, seed=1).numpy(), np.empty((6, 37), np.float32)
    weighted_sums(rows, weights, out)
    np.testing.assert_allclose(out, weights @ rows, atol=1e-6)


def test_two_warps_together_give_what_each_gives_alone():
    shape, shifted = (7, 9, 21), np.eye(4) + np.eye(4, k=3)
    taps, field = upsampling(lattice_shape(shape), shape), 3 * random(3, *lattice_shape(shape))
    warps = Warp(random(8, 8, 20), np.eye(4), taps), Warp(random(9, 11, 23, seed=1), shifted, taps, nearest=True)
    for found, warp in zip(warp_together(warps, field, None, (None, None)), warps, strict=True):
        torch.testing.assert_close(found, warp.twin(field), atol=1e-4, rtol=0)


def test_a_matrix_stands_for_the_positions_that_it_gives():
    shape, matrix = (6, 7, 19), np.eye(4) + 0.1 * random(4, 4).numpy()
    pair, weight = [describe(random(*shape, seed=seed), np.ones(3)) for seed in range(2)], random(*shape).relu()
    voxels = identity_grid(shape, weight).numpy()
    positions = torch.tensor(np.tensordot(matrix[:3, :3], voxels, 1) + matrix[:3, 3, None, None, None]).float()
    for found in on_both_paths(lambda: compare(*pair, None, weight, force=True, matrix=matrix)):
        torch.testing.assert_close(found, compare(*pair, positions, weight, force=True), atol=1e-4, rtol=0)


def test_descriptors_correlate_about_each_channels_own_mean():
    image, inside = random(6, 7, 9), random(6, 7, 9, seed=2) > 0
    pair = describe(image, np.ones(3)), describe(image + random(6, 7, 9, seed=1), np.ones(3))
    centred = [(values[inside] - values[inside].mean(0)).ravel() for values in pair]
    assert descriptor_correlation(*pair, inside) == pytest.approx(np.corrcoef(centred)[0, 1], abs=1e-5)
    assert descriptor_correlation(pair[0], torch.full_like(pair[0], 0.3), inside) == 0
