import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from scipy import ndimage, stats

from bayesreg.align.pair import Pair as ScanPair
from bayesreg.kernels import stencil
from bayesreg.kernels.noise import normal_noise_twin
from bayesreg.prepare.scan import Scan
from bayesreg.sir import candidates
from bayesreg.sir.network.architecture import Prediction
from bayesreg.sir.proposal import FORMS, Proposal, SparseCholesky
from bayesreg.sir.target import Target as RegistrationTarget
from bayesreg.spatial import AffineTransform, Grid
from bayesreg.training.objective import ObjectiveSettings, Target, candidate_noise, training_loss
from bayesreg.training.pairs import Pair
from bayesreg.training.sir_task import SirTask
from bayesreg.training.supervision import folding_loss, overlap_loss

CPU = torch.device("cpu")


def parts(shape=(2, 3, 2), dtype=torch.float64):
    """Mean, scale, neighbours, links and low-rank columns."""
    torch.manual_seed(0)
    coarse = [(size + 1) // 2 for size in shape]
    sizes = (3, *shape), (3, *shape), (3, 13, *shape), (3, *shape), (2, 3, *coarse)
    mean, scale, neighbours, links, low_rank = (0.05 * torch.randn(size, dtype=dtype) for size in sizes)
    return [part.requires_grad_() for part in (mean, scale + 0.4, neighbours, links, 4 * low_rank)]


def random_pair(size):
    return Pair(*torch.rand(2, size, size, size, generator=torch.Generator().manual_seed(1)), None, None)


def test_gradient_through_the_triangular_solve():
    _, _, neighbours, links, _ = parts()
    right = torch.randn(2, *links.shape, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(stencil.solve, (neighbours, links, right), fast_mode=True)


def test_gradient_of_draws_and_their_density():
    noise = torch.randn(2, 2, dtype=torch.float64), torch.randn(2, 3, 2, 3, 2, dtype=torch.float64)

    def second_pass(mean, scale, neighbours, links, low_rank):
        proposal = Proposal(mean, SparseCholesky(scale, neighbours, links), low_rank)
        return proposal.draw(*noise), proposal.log_density_of_draws(*noise)

    assert torch.autograd.gradcheck(second_pass, parts(), fast_mode=True)


def test_compiled_solve_has_the_gradient_of_the_checked_one():
    double = parts((3, 4, 5))[1:4]
    gradients = []
    for right, neighbours, links in (double, [part.detach().float().requires_grad_() for part in double]):
        gradients.append(
            torch.autograd.grad(stencil.solve(neighbours, links, right).square().sum(), (neighbours, links))
        )
    torch.testing.assert_close(gradients[1], gradients[0], check_dtype=False, atol=1e-5, rtol=1e-4)


def test_second_pass_rebuilds_the_log_weights_of_the_first():
    mean, *covariance = parts((5, 5, 5), torch.float32)
    prediction = Prediction(mean, [], *covariance)
    settings = ObjectiveSettings("variational", window=3, mean_prior_weight=0, off_diagonal_weight=0, kept=3)
    target = Target(random_pair(9), settings)
    loss, _ = training_loss(prediction, target, torch.zeros(()), seed=7)
    log_weights = target.log_weights(prediction.proposal(), 7, 3)
    assert loss.item() == pytest.approx(settings.similarity_weight - float(log_weights.mean()) / 9**3, abs=1e-4)


def test_the_default_loss_is_minus_the_log_weight_that_register_gives():
    mean, *covariance = parts((7, 6, 8), torch.float32)
    images = torch.zeros(2, 13, 11, 14)
    images[:, 6:] = torch.rand(2, 7, 11, 14)  # Some background, and tissue that the mean moves out of view.
    prediction, grid = Prediction(mean + 1.5, [], *covariance), Grid((13, 11, 14), np.diag([2.0, 2, 2, 1]))
    settings = ObjectiveSettings("variational", mean_prior_weight=0, off_diagonal_weight=0, kept=3)
    target = Target(Pair(*images, None, None), settings, prediction.mean)
    loss, _ = training_loss(prediction, target, torch.zeros(()), seed=7)
    with torch.no_grad():
        scans = ScanPair(*(Scan(image, grid) for image in images), AffineTransform())
        density = RegistrationTarget(scans, "ncc", prediction.mean)
        expected = candidates.Candidates(prediction.proposal(), 7).log_weights(density, 3)
    torch.testing.assert_close(target.log_weights(prediction.proposal(), 7, 3), expected)
    assert (1 - loss.item()) * grid.size == pytest.approx(float(expected.mean()), abs=0.05)


def test_log_weights_match_a_dense_gaussian():
    mean, *covariance = (part.detach() for part in parts((3, 3, 3), torch.float32))
    proposal = Prediction(mean, [], *covariance).proposal()
    basis = torch.eye(2 + 81)
    root = (proposal.draw(basis[:, :2], basis[:, 2:].reshape(-1, 3, 3, 3, 3)) - mean).flatten(1).double()
    fields = proposal.draw(*candidate_noise(proposal, 3, range(4)))
    log_proposal = stats.multivariate_normal(mean.flatten(), root.T @ root).logpdf(fields.flatten(1))
    prior = [
        -sum((np.diff(field, axis=a) ** 2).sum() for a in (1, 2, 3)) / 4 * (5 / 3) ** 3 for field in fields.numpy()
    ]
    target = Target(random_pair(5), ObjectiveSettings(similarity_weight=0, sample_prior_weight=1, window=3))
    np.testing.assert_allclose(target.log_weights(proposal, 3, 4), prior - log_proposal, atol=1e-2)


def test_sir_keeps_better_draws_and_tracks_their_spread():
    mean, *covariance = parts((5, 5, 5), torch.float32)
    prediction, spread, losses = Prediction(mean, [], *covariance), torch.zeros(()), {}
    for inference in ("variational", "sir"):
        target = Target(random_pair(9), ObjectiveSettings(inference, window=3, kept=8))
        losses[inference] = training_loss(prediction, target, spread, seed=0)[0].item()
    first = float(target.log_weights(prediction.proposal(), 0, 48).std())
    assert float(spread) == pytest.approx(first)
    assert losses["sir"] < losses["variational"] - 0.7 * first / 9**3
    second = training_loss(prediction, target, spread, seed=1)[1]["log_weight_spread"]
    assert float(spread) == pytest.approx(0.9 * first + 0.1 * second)


@pytest.mark.parametrize(("inference", "form"), list(product(("variational", "sir"), FORMS)))
def test_each_variant_trains_every_weight_of_the_papers_network(recipe, inference, form):
    settings = recipe(f"objective.inference={inference}", f"network.form={form}", "network.backbone=unet")
    task = SirTask(settings, CPU)
    task.loss(task.model, 0, np.random.default_rng(0))[0].backward()
    assert task.model(*random_pair(9)[:2]).proposal().form == form
    for name, parameter in task.model.named_parameters():
        assert "bias" not in name
        assert 0 < parameter.grad.abs().max() < np.inf, name


@pytest.mark.parametrize("window", [5, None])
def test_no_tensor_of_a_step_is_made_on_the_default_device(recipe, monkeypatch, window):
    """On the path that a GPU takes, a tensor that does not follow its inputs lands on `meta`, and the step fails."""
    settings = recipe("objective.label_weight=1", "objective.folding_weight=1")
    task = SirTask(replace(settings, objective=replace(settings.objective, window=window)), CPU)

    def step():
        loss, _ = task.loss(task.model, 0, np.random.default_rng(0))
        loss.backward()
        task.model.log_weight_spread.zero_()
        return loss.item()

    compiled = step()
    for name, module in list(sys.modules.items()):
        if name.startswith("bayesreg.") and hasattr(module, "use_compiled"):
            monkeypatch.setattr(module, "use_compiled", lambda *tensors: False)
    monkeypatch.setattr(candidates, "normal_noise", lambda *arguments: normal_noise_twin(*arguments[:4]))
    step()  # fills the solver's cache of indices, which it builds on the host and then moves
    with torch.device("meta"):
        assert step() == pytest.approx(compiled, abs=1e-3)


@pytest.mark.parametrize("stride", [1, 2])
def test_overlap_loss_is_one_minus_soft_dice(stride):
    rng = np.random.default_rng(0)
    fixed, moving = rng.integers(0, 3, (2, 5, 5, 5)).repeat(4, 1).repeat(4, 2).repeat(4, 3)
    truth = fixed[::stride, ::stride, ::stride]
    displacement = rng.uniform(-2, 2, (3, *truth.shape))
    points = np.indices(truth.shape) * stride + displacement
    inside = ((points >= 0) & (points <= 19)).all(0)
    dice = []
    for label in (1, 2):
        soft, hard = ndimage.map_coordinates((moving == label) * 1.0, points, order=1)[inside], truth[inside] == label
        dice.append(2 * (soft * hard).sum() / (soft.sum() + hard.sum()))
    found = overlap_loss(*map(torch.tensor, (displacement, fixed, moving)), stride)
    assert float(found) == pytest.approx(1 - np.mean(dice))


@pytest.mark.parametrize(("slope", "expected"), [(0.5, 0.0), (-0.9, 0.15), (-1.5, 0.75)])
def test_folding_loss_of_a_uniform_squeeze(slope, expected):
    field = torch.zeros(3, 4, 4, 4)
    field[1] = slope * 2 * torch.arange(4.0)[:, None]
    assert float(folding_loss(field)) == pytest.approx(expected, abs=1e-6)


def test_two_threads_weigh_a_network_s_candidates_as_one_does(on_threads):
    mean, scale, neighbours, links, low_rank = parts((5, 5, 5), torch.float32)
    proposal, found = Proposal(mean, SparseCholesky(scale, neighbours, links), low_rank), []
    for threads in (1, 2):
        with on_threads(threads):
            found.append(Target(random_pair(9), ObjectiveSettings()).log_weights(proposal, 0, 4))
    torch.testing.assert_close(*found)
