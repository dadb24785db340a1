"""Screened weights, against those of whole candidates at full resolution."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from bayesreg.align.pair import Pair
from bayesreg.kernels.runtime import twins_only
from bayesreg.prepare.scan import Scan
from bayesreg.sir.covariance import on_every_node
from bayesreg.sir.curvature import fit_candidates
from bayesreg.sir.screening import screened_log_weights, screening_step, worth_screening
from bayesreg.sir.target import Target
from bayesreg.spatial import AffineTransform
from phantoms import bend, make_grid, phantom

COUNT = 60


@pytest.fixture(scope="module")
def pair():
    return Pair(Scan.of(phantom(make_grid(), bend)[0]), Scan.of(phantom(make_grid(), seed=1)[0]), AffineTransform())


@pytest.fixture(scope="module")
def candidates(pair):
    """About a mean that is not zero, and wide enough for the prior to matter."""
    found = fit_candidates(pair, pair.zero_field() + 0.5, "LC", seed=3)
    return replace(found, proposal=replace(found.proposal, low_rank=4 * found.proposal.low_rank))


@pytest.mark.parametrize("similarity", ["ncc", "mi"])
@pytest.mark.parametrize("lattice", ["every second node", "every node"])
def test_screened_weights_follow_the_exact_ones(pair, candidates, similarity, lattice):
    if lattice == "every node":
        candidates = replace(candidates, proposal=on_every_node(candidates.proposal, candidates.base), base=None)
    assert screening_step(pair) > 1
    exact = candidates.log_weights(Target(pair, similarity, candidates.mean), COUNT)
    assert np.corrcoef(screened_log_weights(pair, similarity, candidates, COUNT), exact)[0, 1] > 0.9


def test_each_candidate_is_screened_in_its_own_mode_on_any_device(pair, candidates):
    candidates = replace(candidates, jumps=torch.full((1, *candidates.mean.shape), 6.0))
    compiled = screened_log_weights(pair, "ncc", candidates, 19)
    with twins_only():
        twin = screened_log_weights(pair, "ncc", candidates, 19)
    assert compiled[1::2].mean() < compiled[::2].min()
    assert float((compiled - twin).abs().max()) < 2e-3 * float(twin.std())


def test_only_many_candidates_of_a_mostly_low_rank_proposal_are_screened(pair, candidates):
    proposal = candidates.proposal
    assert worth_screening(pair, candidates, 1200)
    assert not worth_screening(pair, candidates, 16)
    for low_rank in (None, proposal.low_rank / 20):
        assert not worth_screening(pair, replace(candidates, proposal=replace(proposal, low_rank=low_rank)), 1200)
