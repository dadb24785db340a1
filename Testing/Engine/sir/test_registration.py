"""Whole registrations of phantoms whose true transform is known."""

from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
import torch
from scipy import ndimage

import bayesreg
from bayesreg import RegistrationSettings, io
from bayesreg.evaluation.calibration import boundary_band
from bayesreg.kernels.runtime import twins_only
from bayesreg.sir.maps import maps_by_points
from bayesreg.spatial import AffineTransform, DisplacementField, Points, Volume, resample
from phantoms import bend, make_grid, phantom

QUICK = RegistrationSettings(candidates=48, samples=16)
POINTS = np.random.default_rng(0).uniform(-14, 14, (200, 3))


def error_mm(transform):
    return np.linalg.norm(transform(POINTS) - bend(POINTS), axis=1).mean()


@pytest.fixture(scope="module")
def scans():
    return (*phantom(make_grid("las"), bend), *phantom(make_grid("oblique"), seed=1))


@pytest.fixture(scope="module")
def result(scans):
    fixed, fixed_labels, moving, moving_labels = scans
    moving_labels = replace(moving_labels, names={3: "<b>Ventricle</b>"})
    return bayesreg.register(
        fixed, moving, QUICK, moving_labels=moving_labels, fixed_labels=fixed_labels, points=Points(bend(POINTS))
    )


@pytest.mark.parametrize(
    ("fixed_kind", "moving_kind"),
    [("ras", "las"), ("las", "lps"), ("lps", "oblique"), ("oblique", "anisotropic"), ("anisotropic", "sagittal")],
)
def test_simpleitk_reproduces_the_warped_image_and_the_inverse_undoes_it(fixed_kind, moving_kind, tmp_path):
    io.write_image(phantom(make_grid(fixed_kind), bend)[0], tmp_path / "fixed.nii.gz")
    io.write_image(phantom(make_grid(moving_kind), seed=1)[0], tmp_path / "moving.nii.gz")
    found = bayesreg.register(*(io.read_image(tmp_path / f"{name}.nii.gz") for name in ("fixed", "moving")), QUICK)
    found.save(tmp_path / "out", report=False)
    assert error_mm(found.transform) < 0.6
    assert found.warnings == []

    fixed, moving, warped = (sitk.ReadImage(tmp_path / f"{name}.nii.gz") for name in ("fixed", "moving", "out/warped"))
    forward, inverse = (sitk.ReadTransform(str(tmp_path / "out" / name)) for name in ("transform.h5", "inverse.h5"))
    difference = sitk.Resample(moving, fixed, forward) - warped  # Fails unless the two lie on one grid.
    assert np.abs(sitk.GetArrayFromImage(difference)).max() < 0.02
    corners = found.fixed.grid.corners() * (-1, -1, 1)
    for point in np.concatenate([2 * POINTS, corners]):
        assert np.linalg.norm(inverse.TransformPoint(forward.TransformPoint(point)) - point) < 0.1


def test_label_maps_are_consistent_probabilities(result, scans):
    labels = result.propagated
    shares = np.stack([labels.probability(label).data for label in range(7)])
    np.testing.assert_allclose(shares.sum(0), 1, atol=1e-5)
    np.testing.assert_allclose(shares.max(0), labels.confidence.data, atol=1e-6)
    np.testing.assert_allclose(np.take_along_axis(shares, labels.labels.data[None], 0)[0], shares.max(0))
    np.testing.assert_allclose(-(shares * np.log(shares + 1e-30)).sum(0), labels.entropy.data, atol=1e-5)
    wrong = labels.labels.data != scans[1].data
    assert labels.entropy.data[wrong].mean() > 5 * labels.entropy.data[~wrong].mean()
    assert labels.dice["voted"] > labels.dice["mean"] > 0.8


def test_global_weights_count_the_samples_labels(scans):
    fixed, _, moving, moving_labels = scans
    found = bayesreg.register(fixed, moving, replace(QUICK, weighting="global"), moving_labels=moving_labels)
    carried = [resample(moving_labels, fixed, found.posterior.sample(n)).data == 3 for n in range(16)]
    assert np.mean(np.abs(found.propagated.probability(3).data - np.mean(carried, 0)) > 1e-5) < 1e-4


def test_oracle_is_the_best_sample_by_an_independent_dice(result, scans):
    fixed, truth, _, moving_labels = scans

    def dice(transform):
        found = resample(moving_labels, fixed, transform).data
        pairs = [(found == label, truth.data == label) for label in range(1, 7)]
        return [2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs]

    scores, labels = np.array([dice(result.posterior.sample(n)) for n in range(16)]), result.propagated
    assert labels.oracle.sample == scores.mean(1).argmax()
    np.testing.assert_allclose([row.dice_best_sample for row in labels.structures], scores.max(0), atol=3e-3)
    np.testing.assert_allclose([row.dice_mean for row in labels.structures], dice(result.transform), atol=3e-3)
    corrected = labels.oracle.map.data == 1
    assert corrected.any()
    np.testing.assert_array_equal(labels.oracle.labels.data[corrected], truth.data[corrected])


def test_volumes_are_near_the_truth_and_their_ranges_hold_it_and_the_samples(result, scans):
    fixed, truth, _, moving_labels = scans
    voxel_ml = 2**3 / 1000
    carried = np.stack([resample(moving_labels, fixed, result.posterior.sample(n)).data for n in range(16)])
    assert [row.label for row in result.propagated.structures] == [1, 2, 3, 4, 5, 6]
    for row in result.propagated.structures:
        assert row.volume_ml == pytest.approx((truth.data == row.label).sum() * voxel_ml, rel=0.15)
        expected_ml = result.propagated.probability(row.label).data.sum() * voxel_ml
        assert row.volume_ml == pytest.approx(expected_ml, abs=1e-3)
        sampled_ml = (carried == row.label).sum((1, 2, 3)) * voxel_ml
        # A sphere of this volume, whose outline lies 0.15 voxels in or out; an ellipsoid's surface is a little larger.
        outline_ml = 0.15 * (36 * np.pi * (expected_ml / voxel_ml) ** 2) ** (1 / 3) * voxel_ml
        margin = (row.volume_high_ml - row.volume_low_ml) / 2
        assert row.volume_low_ml < (truth.data == row.label).sum() * voxel_ml < row.volume_high_ml
        if row.label > 2:  # The first two are shells.
            assert margin == pytest.approx(1.96 * np.hypot(sampled_ml.std(), outline_ml), rel=0.12)


ALLOWS_FOR_OUTLINE_NOISE = pytest.mark.xfail(
    reason="States 0.81 and scores 0.92: the allowance for outline noise is fixed, and these outlines are exact."
)


@pytest.mark.parametrize("label", [1, 2, 3, 4, pytest.param(5, marks=ALLOWS_FOR_OUTLINE_NOISE), 6])
def test_expected_dice_is_near_the_true_one(result, label):
    row = result.propagated.structures[label - 1]
    assert row.expected_dice == pytest.approx(row.dice_voted, abs=0.1)


def test_expected_dice_is_that_against_outlines_drawn_from_the_probabilities(result):
    labels, random = result.propagated, np.random.default_rng(0)
    for row in labels.structures:
        voted, chances = labels.labels.data == row.label, labels.probability(row.label).data
        drawn = (random.random(chances.shape) < chances for _ in range(100))
        scores = [2 * (each & voted).sum() / (each.sum() + voted.sum()) for each in drawn]
        assert row.expected_dice == pytest.approx(np.mean(scores), abs=0.01)


def test_the_report_s_check_counts_the_band(result, scans):
    labels, truth = result.propagated, scans[1].data
    assert result.summary()["doubtful_structures"] == []
    band = np.any([boundary_band(truth == label) for label in range(1, 7)], 0)
    right = (labels.labels.data == truth)[band]
    np.testing.assert_allclose(
        labels.reliability.sum(1), [band.sum(), labels.confidence.data[band].sum(), right.sum()], rtol=1e-4
    )


def test_a_structure_whose_match_is_missing_is_named(scans):
    fixed, _, moving, moving_labels = scans
    random = np.random.default_rng(0)
    gone = np.linalg.norm(moving.grid.points() - (6, 13, 6), axis=-1) < 11
    scrambled = ndimage.gaussian_filter(random.normal(80, 300, moving.grid.shape), 1.2).clip(10, 130)
    moving = replace(moving, data=np.where(gone, scrambled, moving.data).astype(np.float32))
    rows = bayesreg.register(fixed, moving, QUICK, moving_labels=moving_labels).propagated.structures
    assert [row.label for row in rows if row.doubtful] == [5]


def test_a_single_match_gives_one_mode(result):
    assert [mode.share for mode in result.modes] == [1]


def test_spread_map_is_the_samples_distance_from_the_transform(result):
    grid = result.fixed.grid
    indices = np.array(grid.shape) // 2 + np.random.default_rng(0).integers(-8, 8, (100, 3))
    points = grid.to_world(indices)
    offsets = np.stack([result.posterior.sample(n)(points) - result.transform(points) for n in range(16)])
    covariances = np.einsum("sna,snb->nab", offsets, offsets) / 16
    found = result.displacement_std.data[tuple(indices.T)], result.displacement_entropy.data[tuple(indices.T)]
    np.testing.assert_allclose(found[0], np.sqrt(np.trace(covariances, axis1=1, axis2=2)), rtol=0.08)
    np.testing.assert_allclose(found[1], 0.5 * np.linalg.slogdet(2 * np.pi * np.e * covariances)[1], atol=0.25)


def test_landmarks_land_on_their_origin_within_their_error(result):
    distances = np.linalg.norm(result.points.positions - POINTS, axis=1)
    assert distances.mean() < 0.6
    assert (distances < 2 * result.points.errors_mm).mean() > 0.95
    assert result.points.errors_mm.max() < 5


def test_fixed_labels_do_not_steer_and_a_seed_repeats(result, scans):
    fixed, _, moving, moving_labels = scans
    again = bayesreg.register(fixed, moving, QUICK, moving_labels=moving_labels)
    np.testing.assert_array_equal(again.warped.data, result.warped.data)
    np.testing.assert_array_equal(again.propagated.entropy.data, result.propagated.entropy.data)
    other = bayesreg.register(fixed, moving, replace(QUICK, seed=1))
    assert not np.allclose(other.displacement_std.data, result.displacement_std.data)


def test_names_stay_text_in_the_report(result, tmp_path):
    result.save(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "&lt;b&gt;Ventricle" in page
    assert page.count("data:image/png") == 7


def test_unlike_contrasts_take_mutual_information(scans):
    moving, labels = phantom(make_grid("lps"), contrast=1, seed=1)
    found = bayesreg.register(scans[0], moving, QUICK, moving_labels=labels, fixed_labels=scans[1])
    assert found.settings.similarity == "mi"
    assert error_mm(found.transform) < 0.9
    assert found.propagated.dice["voted"] > 0.8


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_a_mask_hides_a_misleading_lesion(scans, side):
    volumes = {"fixed": scans[0], "moving": scans[2]}
    volume = volumes[side]
    lesion = np.linalg.norm(volume.grid.points() - (8, 2, -2), axis=-1) < 10
    volumes[side] = replace(volume, data=np.where(lesion, np.roll(volume.data, 3, 1), volume.data))
    masked = bayesreg.register(**volumes, settings=QUICK, **{f"{side}_mask": Volume(~lesion, volume.grid)})
    assert error_mm(masked.transform) < 0.8 * error_mm(bayesreg.register(**volumes, settings=QUICK).transform)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_result_includes_the_initial_transform(scans, nonlinear, tmp_path):
    shift, nodes = np.eye(4), make_grid(extent=(100, 100, 100), scale=2)
    shift[:3, 3] = 200, 0, 0
    moving, labels = phantom(make_grid(centre=(200, 0, 0)), AffineTransform(shift).inverse())
    initial = AffineTransform(shift)
    if nonlinear:
        initial = DisplacementField(bend(nodes.points(), 1.5) - nodes.points(), nodes).then(initial)
    settings = replace(QUICK, affine=False)
    found = bayesreg.register(scans[0], moving, settings, initial_transform=initial, moving_labels=labels)
    assert error_mm(found.transform.then(AffineTransform(shift).inverse())) < 0.6
    assert (found.propagated.labels.data == scans[1].data).mean() > 0.95
    assert np.abs(found.inverse(found.transform(POINTS)) - POINTS).max() < 0.1
    found.save(tmp_path / "out", report=False)
    np.testing.assert_array_equal(
        bayesreg.load_posterior(tmp_path / "out").sample(3)(POINTS), found.posterior.sample(3)(POINTS)
    )


def test_cholespy_gives_the_same_weights(scans):
    ours, theirs = (
        bayesreg.register(scans[0], scans[2], replace(QUICK, solver=solver)) for solver in ("triangular", "cholespy")
    )
    torch.testing.assert_close(theirs.posterior.log_weights, ours.posterior.log_weights, atol=0.05, rtol=0)


def test_the_torch_twins_register_as_well(scans):
    fixed, fixed_labels, moving, moving_labels = scans
    with twins_only():
        found = bayesreg.register(fixed, moving, QUICK, moving_labels=moving_labels, fixed_labels=fixed_labels)
    assert error_mm(found.transform) < 0.6
    assert found.propagated.dice["voted"] > found.propagated.dice["mean"] > 0.8


def test_progress_rises_to_one_and_can_cancel(scans):
    seen = []
    bayesreg.register(scans[0], scans[2], QUICK, progress=lambda stage, share: seen.append(share))
    assert (np.diff(seen) > -1e-9).all()
    assert seen[-1] == pytest.approx(1)

    def cancel(stage, share):
        if share > 0.4:
            raise bayesreg.Cancelled

    with pytest.raises(bayesreg.Cancelled):
        bayesreg.register(scans[0], scans[2], QUICK, progress=cancel)


def test_the_maps_are_those_of_the_transform_taken_point_by_point(scans, result):
    warped, jacobian = maps_by_points(scans[0].grid, scans[2], result.transform)
    assert np.mean(np.abs(result.warped.data - warped.data) > 1e-4 * warped.data.max()) < 1e-4  # Ties at the edge.
    np.testing.assert_allclose(result.jacobian.data, jacobian.data, atol=2e-3)


def test_the_early_transform_is_the_result_and_threads_change_nothing(scans, on_threads):
    def run(threads):
        stages, early = [], []
        with on_threads(threads):
            result = bayesreg.register(
                *scans[::2],
                replace(QUICK, candidates=400),
                moving_labels=scans[3],
                progress=lambda stage, _: stages.append(stage),
                on_transform=lambda transform: early.append((stages[-1], transform(POINTS))),
            )
        ((stage, points),) = early
        assert stage == "Fitting the deformation"
        np.testing.assert_array_equal(points, result.posterior.mean()(POINTS))
        return points, result.posterior.log_weights, result.propagated.confidence.data

    for one, three in zip(run(1), run(3), strict=True):
        np.testing.assert_array_equal(one, three)
