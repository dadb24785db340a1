"""The optimiser's parts, the common space, names and label scores."""

import numpy as np
import pytest
import SimpleITK as sitk
import torch
from scipy.sparse.csgraph import laplacian
from scipy.spatial.transform import Rotation
from scipy.stats import entropy

from bayesreg import Grid, LabelMap
from bayesreg.groupwise.iterative.prior import SmoothnessPrior
from bayesreg.groupwise.labels import fuse_labels
from bayesreg.groupwise.modalities import guess_modality, resolve_modalities
from bayesreg.groupwise.start import unbiased
from bayesreg.kernels import classes
from bayesreg.kernels.normal_equations import normal_equations, normal_equations_twin


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("step", [1, 2, 4])
def test_the_normal_equations_agree_with_their_twin(step):
    fields = torch.rand(3, 8, 12, 20)
    torch.testing.assert_close(normal_equations(*fields, step), normal_equations_twin(*fields, step))


def test_the_class_kernels_agree_with_their_twins():
    labels, tables = torch.rand(50, classes.CLASSES).softmax(1), torch.rand(6, 10, classes.CLASSES)
    positions, weights = 8.99 * torch.rand(6, 50), torch.rand(6, 50)
    for name, arguments in {
        "multiply_classes": (positions, weights, tables),
        "expect_over_classes": (positions, tables),
        "count_classes": (positions, weights, 10),
    }.items():
        expected = getattr(classes, f"{name}_twin")(labels, *arguments)
        torch.testing.assert_close(getattr(classes, name)(labels.clone(), *arguments), expected)


def test_the_newton_step_and_the_variance_match_a_dense_solve():
    points = torch.cartesian_prod(torch.arange(5.0), torch.arange(6.0))
    graph = laplacian((torch.cdist(points, points, 1) == 1).double().numpy())
    precision = 0.5 * (graph + 1e-3 * np.eye(30)) + 2 * graph @ graph
    velocity, slope = torch.randn(2, 1, 2, 5, 6)
    weight = 1 + torch.rand(5, 6)
    prior = SmoothnessPrior((5, 6), 0.5, 2.0, torch.device("cpu"))
    step = prior.step(velocity, slope, (torch.eye(2)[..., None, None] * weight)[None])
    right = -slope[0].flatten(1).T.numpy() - precision @ velocity[0].flatten(1).T.numpy()
    expected = np.linalg.solve(precision + np.diag(weight.flatten()), right)
    assert step[0].flatten(1).T.numpy() == pytest.approx(expected, abs=1e-3)
    variance = np.linalg.inv(precision + 3 * np.eye(30)).diagonal().mean()
    assert prior.variance(torch.tensor([3.0])).item() == pytest.approx(variance, rel=0.01)


def test_the_common_space_is_the_mean_whichever_scan_was_the_reference():
    matrices = np.tile(np.eye(4), (3, 1, 1))
    for matrix, size, degrees in zip(matrices, (1, 2, 4), (0, 10, 20), strict=True):
        matrix[:3] = np.c_[size * Rotation.from_euler("z", degrees, degrees=True).as_matrix(), (degrees, 0, 0)]
    found = unbiased(matrices, np.zeros(3))
    assert np.linalg.det(found) == pytest.approx([1 / 8, 1, 8])
    assert found[1] == pytest.approx(np.eye(4), abs=1e-9)
    assert unbiased(matrices @ np.linalg.inv(matrices[2]), matrices[2, :3, 3]) == pytest.approx(found, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "modality"),
    [
        ("t2/sub-01_T1w.nii.gz", "t1"),
        ("BraTS_001_t1ce.nii", "t1post"),
        ("7: AX T1 SE +C", "t1post"),
        ("sub-01_ce-gad_T1w", "t1post"),
        ("t1post.nii.gz", "t1post"),
        ("T2 FLAIR", "flair"),
        ("study2_T2W", "t2"),
        ("patient12_doctor", ""),
    ],
)
def test_a_modality_is_guessed_from_a_name(name, modality):
    assert guess_modality(name) == modality


def test_given_modalities_win_and_blanks_are_guessed():
    assert resolve_modalities(["T1w", "", "LGE"], ["t2", "flair", "t2"]) == ["t1", "flair", "lge"]


def test_label_scores_and_votes_match_independent_answers():
    grid, maps = Grid((20, 9, 9), np.diag([2.0, 1, 1, 1])), np.zeros((3, 20, 9, 9), np.int32)
    maps[0, 2:10] = maps[1, 3:11] = maps[2, 5:13] = 70_000
    fused = fuse_labels(LabelMap(labels, grid) for labels in maps)
    overlap, scores = sitk.LabelOverlapMeasuresImageFilter(), []
    for a, b in ((0, 1), (0, 2), (1, 2)):
        overlap.Execute(sitk.GetImageFromArray(maps[a]), sitk.GetImageFromArray(maps[b]))
        scores.append(overlap.GetDiceCoefficient(70_000))
    assert fused.dice == pytest.approx(np.mean(scores))
    assert fused.surface_distance_mm == pytest.approx(2 * np.mean([1, 3, 2]))
    assert np.array_equal(fused.labels.data, maps[1])
    inside = (maps > 0).mean(0)
    assert fused.entropy.data == pytest.approx(entropy([inside, 1 - inside]), abs=1e-6)
