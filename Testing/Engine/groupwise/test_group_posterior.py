"""What the generative model chooses for a group, and what it says of its own result."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

from bayesreg import BayesRegError, Grid, GroupSettings, LabelMap, Volume, io, register_group
from bayesreg.evaluation.known_groups import make_group
from bayesreg.evaluation.motion import GroupCheck
from bayesreg.groupwise import solving
from bayesreg.groupwise.bayes.decoder import ClassDecoder
from bayesreg.groupwise.labels import fuse_labels
from bayesreg.groupwise.space import Foreground
from bayesreg.groupwise.start import affine_start
from bayesreg.prepare.scan import Scan
from bayesreg.progress import no_tick
from bayesreg.spatial import AffineTransform
from phantoms import make_grid, phantom

GRID = make_grid(scale=1.3)
MODALITIES = ["t1", "t2", "t1"]
POINTS = np.random.default_rng(0).uniform(-13, 13, (300, 3))


@pytest.fixture(scope="module")
def bent():
    scans = [phantom(make_grid(), contrast=contrast, seed=seed) for seed, contrast in enumerate((0, 1, 0))]
    return make_group([image for image, _ in scans], scans[0][1], control_mm=14, voxel_mm=2, seed=2)


@pytest.fixture(scope="module")
def alone(bent):
    return register_group(bent.images, modalities=MODALITIES)


@pytest.fixture(scope="module")
def organ():
    grid = make_grid(extent=(100, 100, 100), scale=1.5)
    lumps = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=grid.shape), 1.2)
    return Volume((60 + 25 * lumps / lumps.std()).clip(20) * (np.abs(grid.points()).max(-1) < 45), grid, "organ")


def check(known, result):
    numbers = range(len(known.images))
    return known.check([result.transform(n) for n in numbers], [result.expected_error(n) for n in numbers])


def error_mm(result, moves, points=POINTS):
    return GroupCheck(np.array([move(result.transform(n)(points)) for n, move in enumerate(moves)])).errors_mm.mean()


def test_a_bent_ellipsoid_is_not_turned_to_match_its_outline(bent, alone):
    as_they_lie = bent.check([AffineTransform()] * 3).index_mm
    assert bent.check([alone.affine(number) for number in range(3)]).index_mm < 1.1 * as_they_lie
    assert check(bent, alone).index_mm < 0.7 * as_they_lie


def test_the_stated_error_follows_the_true_one(bent, alone):
    found = check(bent, alone)
    assert (alone.summary()["method"], alone.settings.freedom, alone.flagged) == ("bayes", "deformable", [])
    assert 0.5 < found.ratio < 2
    assert found.rank > 0.4


def test_forbidding_a_real_deformation_shows_in_the_stated_error(bent, alone):
    found = check(bent, register_group(bent.images, GroupSettings(freedom="affine"), modalities=MODALITIES))
    assert found.index_mm > 1.3 * check(bent, alone).index_mm
    assert 0.5 < found.ratio < 2


def test_another_organ_is_not_taken_as_the_reference(bent, organ):
    scans = [Scan.of(image) for image in (bent.images[0], organ, bent.images[2])]
    by_size = [replace(Foreground.of(scan), volume=size) for size, scan in enumerate(scans)]
    first, _, last = affine_start(scans.__getitem__, by_size, rigid=False, tick=no_tick)
    assert np.linalg.norm(last(first.inverse()(POINTS)) - POINTS, axis=1).mean() < 3


def test_another_organ_is_left_out_and_changes_nothing(bent, alone, organ, tmp_path):
    found = register_group([organ, *bent.images], modalities=["ct", *MODALITIES])
    assert found.left_out == found.flagged == [0]
    assert "organ fits the group badly" in found.warnings[0]
    assert np.array_equal(found.transform(1)(POINTS), alone.transform(0)(POINTS))
    assert np.allclose(found.transform(0)(POINTS), found.affine(0)(POINTS))
    assert found.expected_error(0).data.min() > 15
    found.save(tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").glob("template*")) == [
        "template_t1.nii.gz",
        "template_t2.nii.gz",
    ]


def test_one_contrast_is_not_blamed_for_a_stranger():
    heads = [phantom(GRID, seed=seed)[0] for seed in range(3)]
    noise = Volume(np.random.default_rng(0).uniform(20, 100, GRID.shape) * (heads[0].data > 5), GRID)
    found = register_group([*heads, noise], GroupSettings(start="none"), modalities=["t1", "t1", "t1", "pd"])
    assert found.left_out == found.flagged == [3]


@pytest.mark.parametrize(("freedom", "stretch"), [("auto", 1.05), ("affine", 1.05), ("rigid", 1.0)])
def test_an_unchanged_head_is_posed_and_not_deformed(freedom, stretch):
    turn = Rotation.from_rotvec((0.1, -0.05, 0.08)).as_matrix()
    moves = [lambda points: points, lambda points: stretch * points @ turn + (3, -2, 1), lambda points: points @ turn.T]
    images = [
        phantom(GRID, move, contrast, seed=n)[0]
        for n, (move, contrast) in enumerate(zip(moves, (0, 1, 0), strict=True))
    ]
    found = register_group(images, GroupSettings(freedom=freedom), modalities=MODALITIES)
    assert found.settings.freedom == freedom.replace("auto", "affine")
    assert [choice.chosen for choice in found.choices] == ["affine"] * (freedom == "auto")
    assert np.allclose(found.transform(1)(POINTS), found.affine(1)(POINTS))
    assert error_mm(found, moves) < 0.25
    if freedom == "rigid":
        assert np.linalg.svd(found.affine(1).matrix[:3, :3])[1] == pytest.approx(1, abs=1e-4)


def test_poses_are_found_from_the_headers_of_slices():
    grid = Grid((70, 64, 1), np.array([[1, 0, 0, -35], [0, 1, 0, -32], [0, 0, 3, 2], [0, 0, 0, 1.0]]))
    turn = Rotation.from_rotvec((0, 0, 0.06)).as_matrix()
    moves = [lambda points: points, lambda points: points @ turn + (1.5, -1, 0)]
    images = [phantom(grid, move, seed=n)[0] for n, move in enumerate(moves)]
    found = register_group(images, GroupSettings(freedom="rigid", start="none"))
    points = POINTS * (1, 1, 0) + (0, 0, 2)
    assert error_mm(found, moves, points) < 0.05


def test_an_unreadable_scan_is_refused_by_name_before_any_work(bent, tmp_path, monkeypatch):
    paths = [tmp_path / f"{number}.nii.gz" for number in range(3)]
    for image, path in zip(bent.images, paths, strict=True):
        io.write_image(image, path)
    paths[2].write_bytes(paths[2].read_bytes()[:-2000])
    monkeypatch.setattr(solving.Solver, "solve", lambda *_: pytest.fail("The work began."))
    with pytest.raises(BayesRegError, match=r"2\.nii\.gz"):
        register_group(paths)


def test_the_class_posterior_is_bayes_rule():
    means, spreads = torch.tensor([[0.2, 0.6], [0.9, 0.4]]), torch.tensor([[0.2, 0.1], [0.3, 0.2]])
    values, shares = torch.tensor([[0.45], [0.5]]), torch.tensor([0.3, 0.7])
    joint = shares.numpy() * stats.norm.pdf(values, means, spreads).prod(0)
    moments = torch.stack([values**power for power in range(3)])
    found = ClassDecoder(shares, means, spreads**2).posterior(moments)
    assert found[:, 0].tolist() == pytest.approx(joint / joint.sum(), rel=1e-4)


def test_a_fused_label_has_the_share_of_its_votes():
    first = LabelMap(np.array([0, 4, 4, 9], np.uint8).reshape(4, 1, 1), Grid((4, 1, 1), np.eye(4)))
    fused = fuse_labels([first, first, first, replace(first, data=first.data[[0, 1, 3, 0]])])
    assert fused.probability.data.ravel().tolist() == [1, 1, 0.75, 0.75]
    assert fused.probability_of(9).data.ravel().tolist() == [0, 0, 0.25, 0.75]
    with pytest.raises(BayesRegError, match="No scan has the label 5"):
        fused.probability_of(5)
