from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk

from bayesreg.errors import BayesRegError
from bayesreg.evaluation.known_groups import KnownGroup, make_group, random_motion
from bayesreg.evaluation.motion import GroupCheck, beyond_affine
from bayesreg.io.itk import from_itk, to_itk
from bayesreg.spatial import AffineTransform, Volume
from phantoms import make_grid, phantom

FLIP = np.array([-1, -1, 1])


def shift(*millimetres):
    matrix = np.eye(4)
    matrix[:3, 3] = millimetres
    return AffineTransform(matrix)


def two_contrasts(kind="ras", **options):
    (first, labels), (second, _) = (phantom(make_grid(kind), contrast=contrast) for contrast in (0, 1))
    return [first, second], labels, {"control_mm": 15, "voxel_mm": 4, "seed": 3, **options}


@pytest.mark.parametrize("kind", ["ras", "las", "lps", "oblique", "anisotropic"])
def test_simpleitk_makes_the_same_images_and_motions(kind):
    volumes, labels, options = two_contrasts(kind)
    group, random = make_group(volumes, labels, **options), np.random.default_rng(3)
    for volume, image, motion in zip(volumes, group.images, group.motions, strict=True):
        np.testing.assert_allclose(image.grid.spacing, 4)
        like = to_itk(image.data, image.grid)
        spline = sitk.BSplineTransformInitializer(like, [round(4 * size / 15) for size in like.GetSize()])
        spline.SetParameters(random.uniform(-9.75, 9.75, spline.GetNumberOfParameters()))
        expected = [spline.TransformPoint(point) for point in group.points[:50] * FLIP]
        np.testing.assert_allclose(motion(group.points[:50]) * FLIP, expected, atol=1e-3)
        bent = sitk.Resample(sitk.DiscreteGaussian(to_itk(volume.data, volume.grid), 2.0), like, spline)
        np.testing.assert_allclose(image.data, from_itk(bent)[..., 0], atol=0.02)


def test_a_motion_does_not_depend_on_the_order_of_the_axes():
    points = make_grid(scale=4).points()
    axial, sagittal = (random_motion(make_grid(kind), 12, np.random.default_rng(0)) for kind in ("ras", "sagittal"))
    np.testing.assert_allclose(axial(points), sagittal(points), atol=1e-4)
    np.testing.assert_allclose(sagittal.grid.spacing, 12, rtol=0.1)


def test_air_surrounds_a_ct_and_the_points_lie_in_the_region():
    volumes, labels, options = two_contrasts(voxel_mm=2)
    scans = [replace(volume, data=10 * volume.data - 1000) for volume in volumes]
    group = make_group(scans, replace(labels, data=(labels.data == 5).astype(np.uint8)), **options)
    np.testing.assert_allclose(group.images[0].data[::34, ::39, ::31], -1000, atol=0.01)
    assert len(group.points) == np.sum(labels.data == 5)
    assert np.linalg.norm(group.points - (6, 13, 6), axis=1).max() < 5


def test_the_found_transform_comes_before_the_true_one():
    image, points = phantom(make_grid(scale=4))[0], np.random.default_rng(0).uniform(-20, 20, (40, 3))
    doubling = AffineTransform(np.diag([2.0, 2, 2, 1]))
    group = KnownGroup([image] * 2, [doubling, shift(6, 8, 0)], points)
    assert group.check([shift(1, 0, 0), doubling.then(shift(-4, -8, 0))]).index_mm == pytest.approx(0)
    unmended = group.check([doubling.inverse(), AffineTransform()])
    np.testing.assert_allclose(unmended.errors_mm, np.full((2, 40), 5))
    assert np.isnan([unmended.rank, unmended.ratio]).all()


def test_stated_errors_are_read_at_the_common_points():
    grid, points = make_grid("oblique", scale=3), np.random.default_rng(0).uniform(1, 15, (40, 3))
    group = KnownGroup([Volume(np.zeros(grid.shape), grid)] * 2, [AffineTransform()] * 2, points)
    # The two land 2x apart, so each is x from their mean.
    found = [AffineTransform(np.diag([3.0, 1, 1, 1])), AffineTransform()]
    check = group.check(found, [Volume(1.5 * grid.points()[..., 0], grid)] * 2)
    assert (check.rank, check.ratio) == pytest.approx((1, 1.5), abs=1e-3)


def test_the_rank_pools_the_images():
    landed = np.zeros((3, 2, 3))
    landed[..., 0] = [[1, 2], [3, 5], [-4, -7]]
    stated = np.array([[10, 20], [30, 60], [40, 50]])  # The two largest errors, 5 and 7, have changed places.
    assert GroupCheck(landed, stated).rank == pytest.approx(1 - 6 * 2 / (6 * 35))


def test_beyond_affine_leaves_a_parabolas_spread():
    points = make_grid(scale=4).points().reshape(-1, 3)
    moved = points @ np.random.default_rng(0).normal(size=(3, 3)) + 7
    assert beyond_affine(points, moved) == pytest.approx(0, abs=1e-9)
    moved[:, 1] += points[:, 0] ** 2  # On a symmetric grid no line explains any of it.
    assert beyond_affine(points, moved) == pytest.approx(np.std(points[:, 0] ** 2))


def test_mistakes_are_named():
    volumes, labels, options = two_contrasts()
    with pytest.raises(BayesRegError, match="at least two"):
        make_group(volumes[:1], labels, **options)
    with pytest.raises(BayesRegError, match="control_mm is 1;"):
        make_group(volumes, labels, **options | {"control_mm": 1})
    with pytest.raises(BayesRegError, match="covers no voxel"):
        make_group(volumes, replace(labels, data=0 * labels.data), **options)
    with pytest.raises(BayesRegError, match="2 images, but there are 1 transforms"):
        make_group(volumes, labels, **options).check([AffineTransform()])
