"""A covariance from one predicted map, and the loss that teaches it."""

import numpy as np
import pytest
import torch
from scipy import stats

from bayesreg.errors import SettingsError
from bayesreg.kernels.spline import halved, lattice_shape
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.network import load_model
from bayesreg.sir.network.architecture import Prediction
from bayesreg.training.coverage import coverage_loss
from bayesreg.training.evaluate import EvaluationSettings, evaluate
from bayesreg.training.loop import train
from bayesreg.training.pairs import Pair
from bayesreg.training.sir_task import SirTask

LOCAL = "network.covariance=local"


def walls(shifts):
    """A wall across the first axis, which in the fixed labels each column has moved by its own shift."""
    depth = torch.arange(33.0).view(-1, 1, 1).expand(33, *shifts.shape)
    return Pair(depth, depth, (depth > 16.5 + shifts).long(), (depth > 16.5).long())


def loss_of(pair, spread, seeds=8):
    mean = torch.zeros(3, *lattice_shape(pair.fixed.shape))
    spread = torch.full(halved(mean.shape[1:]), spread)
    return np.mean([float(coverage_loss(mean, spread, pair, seed)) for seed in range(seeds)])


def test_the_loss_of_a_wall_in_place_has_its_closed_form():
    counted = np.arange(6, 27, 2)  # The nodes that lie five voxels or more from the border.
    expected = -np.log(0.02 + 0.98 * stats.norm.cdf(np.abs(counted - 16.5) / 1.2)).mean()
    assert loss_of(walls(torch.zeros(13, 13)), 1.2, seeds=200) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("true", [0.6, 1.5])
def test_the_loss_is_lowest_near_the_true_spread(true):
    pair = walls(true * torch.randn(49, 49, generator=torch.Generator().manual_seed(0)))
    assert loss_of(pair, true) < min(loss_of(pair, true / 1.6), loss_of(pair, true * 1.6))


@pytest.mark.parametrize("form", ["D", "C", "LD", "LC"])
def test_draws_have_the_predicted_spread_on_either_lattice(form):
    mean, spread = torch.ones(3, 13, 9, 9), torch.linspace(0.3, 2, 7).view(-1, 1, 1).expand(7, 5, 5)
    prediction = Prediction(mean, [], spread=spread, form=form, rank=25)
    for candidates in (prediction.candidates(0), Candidates(prediction.proposal(), 0)):
        draw = candidates.drawer()
        offsets = torch.stack([draw(number) - mean for number in range(400)])[..., ::2, ::2, ::2]
        np.testing.assert_allclose(offsets.square().mean((0, 1, 3, 4)).sqrt(), spread[:, 0, 0], rtol=0.07)


def test_labels_teach_the_spread_of_a_frozen_mean_and_the_model_can_be_evaluated(recipe, tmp_path):
    first = train(recipe("objective.inference=mean", "training.steps=1"), SirTask)
    start = f"start.checkpoint={first}", "start.freeze_backbone=true", f"training.output={tmp_path / 'spread'}"
    later = recipe(LOCAL, "objective.inference=labels", *start, "training.steps=24", "training.validate_every=2")
    reports = []
    model = load_model(train(later, SirTask, reports.append))
    scores = [report.validation for report in reports if report.validation]
    assert scores[-1]["label_surprise"] < scores[0]["label_surprise"]
    assert scores[-1]["dice"] == scores[0]["dice"]
    found = evaluate(model, later.data, EvaluationSettings("validation", pairs=1, candidates=8, samples=4))
    assert found.variant == "local+LC"
    assert found.scores[0].figures["label_entropy"] > 0


def test_a_spread_that_nothing_would_train_is_refused(recipe):
    with pytest.raises(SettingsError, match="would leave the 'local'"):
        train(recipe(LOCAL, "objective.inference=mean"), SirTask)
