"""The self-similarity kernels against their twins, and against what a descriptor must do."""

from itertools import product

import numpy as np
import pytest
import torch

from bayesreg.kernels.descriptors import describe
from bayesreg.kernels.matching import block_costs, compare, structure_tensor
from bayesreg.kernels.runtime import twins_only
from bayesreg.kernels.separable import smooth
from bayesreg.kernels.warp import identity_grid

SHAPES = [(9, 12, 19), (2, 3, 2), (7, 8, 1)]
REACH = np.array([1, 1, 0.4])


def texture(*shape, seed=0):
    return smooth(torch.rand(shape, generator=torch.Generator().manual_seed(seed)), 1.2)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_kernel_matches_its_twin(shape):
    images = texture(*shape), texture(*(size + 2 for size in shape), seed=1)
    positions = identity_grid(shape, images[0]) + 30 * (texture(3, *shape, seed=2) - 0.47)
    weight = (texture(*shape, seed=3) - 0.45).relu()
    offsets = np.array(list(product(range(3), repeat=3)))

    def results():
        pair = [describe(image, REACH) for image in images]
        compared = [compare(*pair, positions, weight, force=force) for force in (False, True)]
        return (
            *pair,
            *compared,
            structure_tensor(pair[0], weight),
            block_costs(*pair, weight, np.array([3, 2, 1]), offsets),
        )

    compiled = results()
    with twins_only():
        for found, twin in zip(compiled, results(), strict=True):
            torch.testing.assert_close(found, twin, atol=1e-4, rtol=1e-3)


def test_a_descriptor_ignores_the_contrast_and_its_sign():
    image = texture(12, 12, 12)
    torch.testing.assert_close(describe(1 - 7 * image, REACH), describe(image, REACH), atol=1e-3, rtol=0)


def test_the_costs_are_least_and_the_force_points_at_the_true_shift():
    moving = describe(texture(24, 24, 24), np.ones(3))
    fixed, weight = moving[4:20, 3:19, 6:22].contiguous(), torch.ones(16, 16, 16)
    offsets = np.array(list(product(range(8), repeat=3)))
    best = block_costs(fixed, moving, weight, np.full(3, 4), offsets).argmin(-1).unique()
    assert offsets[best.numpy()].tolist() == [[4, 3, 6]]
    positions = identity_grid(weight.shape, weight) + torch.tensor([3.5, 3.5, 6]).view(3, 1, 1, 1)
    x, y, z = compare(fixed, moving, positions, weight, force=True).mean((1, 2, 3))
    assert x > 3 * abs(z)
    assert y < -3 * abs(z)


def test_the_structure_tensor_of_a_ramp_is_the_product_of_its_slopes():
    weight = torch.full((4, 5, 6), 2.0)
    ramp = torch.tensordot(torch.tensor([1.0, 2, -3]), identity_grid(weight.shape, weight), 1)
    found = structure_tensor(ramp[..., None].repeat(1, 1, 1, 16), weight)[:, 2, 2, 2] / 32
    assert found.tolist() == pytest.approx([1, 2, -3, 4, -6, 9])


def test_offsets_beyond_the_moving_descriptors_are_refused():
    values = torch.zeros(4, 4, 4, 16)
    with pytest.raises(ValueError, match="beyond"):
        block_costs(values, values, values[..., 0], np.full(3, 2), np.array([[0, 1, 0]]))
