"""The proposal against dense linear algebra, scipy and cholespy."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats

from bayesreg.errors import SettingsError
from bayesreg.kernels import stencil
from bayesreg.kernels.diffusion import diffusion_energy, diffusion_energy_twin
from bayesreg.kernels.noise import normal_noise, normal_noise_twin
from bayesreg.sir.proposal import FORMS, Proposal, SparseCholesky
from bayesreg.sir.solvers import CholespyFactor

CPU = torch.device("cpu")


def make_proposal(form, shape=(3, 4, 5), same_stencil=False):
    torch.manual_seed(0)
    neighbours = 0.12 * torch.randn(3, 13, *((1, 1, 1) if same_stencil else shape))
    entries = (neighbours, 0.3 * torch.randn(3, *shape)) if "C" in form else ()
    low_rank = 0.4 * torch.randn(4, 3, *((size + 1) // 2 for size in shape)) if "L" in form else None
    return Proposal(torch.randn(3, *shape), SparseCholesky(0.5 + torch.rand(3, *shape), *entries), low_rank)


def dense_factor(factor):
    """L, entry by entry from its definition."""
    shape = factor.scale.shape
    index = np.arange(factor.scale.numel()).reshape(shape)
    upper = np.eye(index.size)
    if factor.neighbours is not None:
        neighbours = factor.neighbours.expand(3, 13, *shape[1:])
        for c, *node in product(*map(range, shape)):
            for n, offset in enumerate(stencil.OFFSETS):
                other = np.add(node, offset)
                if (other >= 0).all() and (other < shape[1:]).all():
                    upper[index[(c, *node)], index[(c, *other)]] = neighbours[(c, n, *node)]
        for link, (row, column) in zip(factor.links, stencil.LINKS, strict=True):
            upper[index[row], index[column]] = link
    assert (np.tril(upper, -1) == 0).all()
    return (upper / factor.scale.flatten().numpy()).T


def dense_covariance(proposal):
    lower, columns = dense_factor(proposal.factor), proposal.columns().flatten(1).double().numpy()
    return np.linalg.inv(lower @ lower.T) + columns.T @ columns


def draw(proposal, count):
    noise = torch.randn(count, proposal.rank), torch.randn(count, *proposal.mean.shape)
    return proposal.draw(*noise), noise


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("same_stencil", [False, True])
def test_density_matches_a_dense_gaussian(form, same_stencil):
    proposal = make_proposal(form, same_stencil=same_stencil)
    assert proposal.form == form
    fields, noise = draw(proposal, 6)
    expected = stats.multivariate_normal(proposal.mean.flatten(), dense_covariance(proposal)).logpdf(fields.flatten(1))
    np.testing.assert_allclose(proposal.log_density(fields), expected, atol=2e-3)
    np.testing.assert_allclose(proposal.log_density_of_draws(*noise), expected, atol=2e-3)


@pytest.mark.parametrize("form", FORMS)
def test_log_determinant_matches_dense(form):
    proposal = make_proposal(form)
    found = torch.logdet(proposal.capacitance()) - proposal.factor.log_determinant()
    assert float(found) == pytest.approx(np.linalg.slogdet(dense_covariance(proposal))[1], abs=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_sample_covariance_matches_dense(form):
    proposal = make_proposal(form, (2, 3, 3))
    expected = dense_covariance(proposal)
    found = np.cov(draw(proposal, 40_000)[0].flatten(1).T)
    spread = np.sqrt(expected.diagonal())
    assert np.abs((found - expected) / np.outer(spread, spread)).max() < 0.03


@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 3, 37), (4, 2, 16), (1, 1, 1), (5, 4, 1)])
@pytest.mark.parametrize("same_stencil", [False, True])
def test_solve_and_products_match_dense_cholespy_and_their_twins(shape, same_stencil):
    factor = make_proposal("C", shape, same_stencil).factor
    lower, noise = dense_factor(factor), torch.randn(3, 3, *shape)
    flat = noise.flatten(1).numpy()
    twin = SparseCholesky(factor.scale.double(), factor.neighbours.double(), factor.links.double())
    cholespy = CholespyFactor(factor.scale, factor.neighbours, factor.links)
    for solver, values in ((factor, noise), (twin, noise.double()), (cholespy, noise)):
        np.testing.assert_allclose(solver.solve(values).flatten(1), np.linalg.solve(lower.T, flat.T).T, atol=1e-4)
        np.testing.assert_allclose(solver.whiten(values).flatten(1), flat @ lower, atol=1e-4)
        np.testing.assert_allclose(solver.multiply(values).flatten(1), flat @ lower.T, atol=1e-4)


def test_cholespy_refuses_a_grid_that_would_take_hours():
    with pytest.raises(SettingsError, match="triangular solver"):
        CholespyFactor(torch.ones(3, 30, 30, 30))


def test_noise_matches_its_twin_and_is_standard_normal():
    noise = normal_noise(3, 7, 200_001, CPU)
    torch.testing.assert_close(noise, normal_noise_twin(3, 7, 200_001, CPU), atol=2e-5, rtol=0)
    assert stats.kstest(noise, "norm").pvalue > 0.01
    others = [noise.roll(1), noise.roll(100_001), normal_noise(3, 8, 200_001, CPU), normal_noise(4, 7, 200_001, CPU)]
    assert np.abs(np.corrcoef([noise.numpy(), *(other.numpy() for other in others)])[0, 1:]).max() < 0.01


def test_diffusion_energy_of_a_ramp_and_against_its_twin():
    ramp = torch.arange(19.0).expand(3, 4, 5, 19) * 2
    assert diffusion_energy(ramp) == pytest.approx(4 * 3 * 4 * 5 * 18)
    field = torch.randn(3, 4, 5, 19)
    assert diffusion_energy(field) == pytest.approx(float(diffusion_energy_twin(field)), rel=1e-5)
