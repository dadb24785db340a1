"""Candidates, weights and modes, against known answers."""

import numpy as np
import pytest
import torch
from scipy import stats

from bayesreg.align.pair import Pair
from bayesreg.kernels.runtime import twins_only
from bayesreg.prepare.scan import Scan
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.curvature import fit_candidates
from bayesreg.sir.proposal import FORMS, Proposal, SparseCholesky
from bayesreg.sir.spread import two_clusters
from bayesreg.sir.target import Target
from bayesreg.sir.weights import effective_sample_size, resample_indices, tempered_weights
from bayesreg.spatial import AffineTransform
from phantoms import bend, make_grid, phantom


@pytest.fixture(scope="module")
def pair():
    grid = make_grid(scale=1.5)
    return Pair(Scan.of(phantom(grid)[0]), Scan.of(phantom(grid, bend, seed=1)[0]), AffineTransform())


def test_untempered_sir_recovers_a_posterior_with_two_modes():
    shape, centres, shares = (3, 1, 1, 2), np.array([-3.0, 2.0]), np.array([0.3, 0.7])
    factor = SparseCholesky(torch.full(shape, 0.6), torch.full((3, 13, 1, 1, 1), -0.2), torch.full(shape, 0.1))
    candidates = Candidates(Proposal(torch.zeros(shape), factor, torch.full((1, 3, 1, 1, 1), 3.0)), seed=0)

    def log_target(field):
        squared = ((field.numpy().reshape(-1, 1) - centres) ** 2).sum(0)
        return float(np.logaddexp(*(np.log(shares) - squared / (2 * 0.5**2))))

    weights = tempered_weights(candidates.log_weights(log_target, 20_000), None)
    draw = candidates.drawer()
    samples = torch.stack([draw(number).flatten().clone() for number in resample_indices(weights, 2000, 0)])
    upper = samples.mean(1) > -0.5
    assert float(upper.float().mean()) == pytest.approx(0.7, abs=0.04)
    for members, centre in zip((samples[~upper], samples[upper]), centres, strict=True):
        assert float(members.mean()) == pytest.approx(centre, abs=0.05)
        assert float(members.std()) == pytest.approx(0.5, abs=0.04)

    (first, first_share), (second, _) = two_clusters(samples[:200], np.full(200, 1 / 200))
    assert upper[first]
    assert not upper[second]
    assert first_share == pytest.approx(float(upper[:200].float().mean()))


def test_tempering_keeps_the_expected_share_of_candidates():
    log_weights = torch.from_numpy(5000 * stats.norm.ppf(np.linspace(0.00001, 0.99999, 50_000)))
    assert effective_sample_size(tempered_weights(log_weights, 1.0)) / 50_000 == pytest.approx(np.exp(-1), rel=0.05)
    assert effective_sample_size(tempered_weights(log_weights, None)) == pytest.approx(1)


@pytest.mark.parametrize(("form", "similarity"), [*((form, "ncc") for form in FORMS), ("LC", "mi")])
def test_compiled_weights_match_the_twin(pair, form, similarity):
    candidates = fit_candidates(pair, pair.zero_field(), form, seed=3)
    assert candidates.proposal.form == form
    compiled = candidates.log_weights(Target(pair, similarity, candidates.mean), 10)
    with twins_only():
        twin = candidates.log_weights(Target(pair, similarity, candidates.mean), 10)
    assert float((compiled - twin).abs().max()) < 2e-3 * float(twin.std())


def test_weights_do_not_depend_on_the_number_of_threads(pair, on_threads):
    candidates = fit_candidates(pair, pair.zero_field(), "LC", seed=0)
    target, found = Target(pair, "ncc", candidates.mean), []
    for threads in (1, 3):
        with on_threads(threads):
            found.append(candidates.log_weights(target, 30))
    assert torch.equal(*found)


def test_every_form_draws_the_spread_that_the_curvature_asks_for(pair):
    fitted = {form: fit_candidates(pair, pair.zero_field(), form, seed=0).proposal for form in FORMS}
    torch.manual_seed(0)
    for proposal in fitted.values():
        draws = proposal.draw(torch.randn(400, proposal.rank), torch.randn(400, *proposal.mean.shape))
        ratio = (draws.std(0) / fitted["D"].factor.scale)[:, ::2, ::2, ::2]
        assert float(ratio.median()) == pytest.approx(1, abs=0.1)
