import json

import numpy as np
import pytest
import torch
from sklearn.calibration import calibration_curve

from bayesreg.evaluation import calibration
from bayesreg.io import read_table
from bayesreg.sir.proposal import Proposal, SparseCholesky
from bayesreg.training.assessment import assess_pair
from bayesreg.training.objective import candidate_noise
from bayesreg.training.pairs import Pair


def test_calibration_error_matches_scikit_learn():
    rng = np.random.default_rng(0)
    probability = rng.random(5000) ** 2
    truth = rng.random(5000) < np.sqrt(probability)
    observed, predicted = calibration_curve(truth, probability, n_bins=10)
    expected = np.average(np.abs(observed - predicted), weights=np.histogram(probability, 10, (0, 1))[0])
    assert calibration.expected_calibration_error(calibration.reliability(probability, truth)) == pytest.approx(
        expected
    )


def test_ause_is_zero_for_a_perfect_order_and_has_its_closed_form_for_none():
    error = (np.arange(1000) < 200).astype(float)
    assert calibration.sparsification_error(error, error + np.linspace(0, 0.5, 1000)).mean() == pytest.approx(0)
    flat = calibration.sparsification_error(error, np.zeros(1000)).mean()
    assert flat == pytest.approx(-0.8 * np.log(0.8), abs=2e-3)


def test_band_reaches_three_voxels_to_each_side():
    structure = np.zeros((20, 5, 5), bool)
    structure[:10] = True
    assert np.flatnonzero(calibration.boundary_band(structure)[:, 2, 2]).tolist() == [*range(7, 13)]


def test_scores_of_a_posterior_that_only_slides_a_wall():
    """Each sample is a translation along the first axis, so every score follows from the translations."""
    truth, moving = torch.zeros(2, 25, 9, 9, dtype=torch.long)
    truth[:12], moving[:14] = 5, 5
    low_rank = torch.zeros(1, 3, 7, 3, 3)
    low_rank[0, 0] = 1.5
    proposal = Proposal(torch.zeros(3, 13, 5, 5), SparseCholesky(torch.full((3, 13, 5, 5), 1e-6)), low_rank)
    samples = [*range(28), 0, 0, 3]
    walls = 14 - np.round(1.5 * candidate_noise(proposal, 0, samples)[0][:, 0].numpy())
    found = assess_pair(proposal, Pair(truth.float(), moving.float(), truth, moving), 0, samples, 1.0).figures

    def dice(wall):
        return 2 * min(wall, 12) / (wall + 12)

    planes = np.arange(9, 15)
    probability = (planes[:, None] < walls).mean(1)
    entropy = -sum(p * np.log(np.maximum(p, 1e-12)) for p in (probability, 1 - probability))
    assert found["dice_mean"] == pytest.approx(dice(14))
    assert found["dice_sir"] == pytest.approx(dice(np.median(walls)))
    assert found["dice_oracle"] == pytest.approx(max(map(dice, walls)))
    assert found["label_entropy"] == pytest.approx(entropy.mean(), abs=1e-5)
    table = calibration.reliability(probability, planes < 12)
    assert found["ece"] == pytest.approx(calibration.expected_calibration_error(table), abs=1e-5)
    assert found["folding_samples_percent"] == 0


def test_train_and_then_evaluate_from_the_command_line(config, command, tmp_path):
    run = "--set", f"training.output={tmp_path / 'run'}"
    code, printed = command("train", "sir", config, *run, "--set", "training.steps=2")
    assert code == 0
    assert "Step 2/2" in printed
    code, printed = command("evaluate", config, *run, "-o", tmp_path / "out", "--candidates", 20, "--samples", 8)
    assert code == 0
    rows = read_table(tmp_path / "out" / "pairs.csv").rows
    assert len({(row["fixed"], row["moving"]) for row in rows}) == 6
    assert {row["fixed"] for row in rows} == {"11.nii", "12.nii", "13.nii"}
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["variant"] == "S+LC"
    assert summary["scores"]["ece"]["mean"] == pytest.approx(np.mean([float(row["ece"]) for row in rows]), abs=1e-4)
    assert (tmp_path / "out" / "report.html").read_text().count("data:image/png") == 2

    code, printed = command("evaluate", config, *run, "--set", "data.test=1", "-o", tmp_path / "none")
    assert code == 2
    assert "2 are needed" in printed
    assert not (tmp_path / "none").exists()
