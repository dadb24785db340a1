"""`register_group` and `bayesreg group`, on phantoms whose true alignment is known."""

import json
from functools import partial

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import special

from bayesreg import BayesRegError, Cancelled, Grid, GroupSettings, Volume, io, register_group
from bayesreg.groupwise import stacks
from bayesreg.groupwise.bayes import structure
from phantoms import bend, make_grid, phantom

MODALITIES = ["t1", "t2", "t1"]
MOVES = [
    partial(bend, millimetres=2.5, scale=6),
    lambda points: points + np.array([4, -3, 2]),
    lambda points: 1.08 * points,
]
POINTS = np.random.default_rng(0).uniform(-13, 13, (300, 3))


@pytest.fixture(scope="module")
def scans():
    kinds = zip(("oblique", "sagittal", "anisotropic"), MOVES, (0, 1, 0), strict=True)
    return [
        phantom(make_grid(kind, scale=0.7), move, contrast, seed=n) for n, (kind, move, contrast) in enumerate(kinds)
    ]


@pytest.fixture(scope="module")
def images(scans):
    return [image for image, _ in scans]


@pytest.fixture(scope="module")
def result(images):
    return register_group(images, modalities=MODALITIES)


def error_mm(transform, moves=MOVES, points=POINTS):
    landed = np.array([move(transform(number)(points)) for number, move in enumerate(moves)])
    return np.linalg.norm(landed - landed.mean(0), axis=-1).mean()


def test_mixed_contrasts_on_different_grids_meet_in_their_mean_space(result):
    assert error_mm(result.transform) < 0.6 * error_mm(result.affine)
    assert error_mm(result.transform) < 0.6
    assert np.prod([np.linalg.det(result.affine(number).matrix) for number in range(3)]) == pytest.approx(1)
    assert (result.warnings, result.summary()["folding_pct"]) == ([], 0)
    assert np.abs(result.inverse(1)(result.transform(1)(POINTS)) - POINTS).max() < 0.15


def test_a_nearly_ellipsoidal_body_is_not_turned_the_wrong_way():
    moves = [partial(bend, millimetres=1.5), lambda points: bend(points, -2) + np.array([4, -3, 2]), MOVES[2]]
    kinds = enumerate(zip(("oblique", "sagittal", "anisotropic"), moves, (0, 1, 0), strict=True))
    images = [phantom(make_grid(kind), move, contrast, seed=n)[0] for n, (kind, move, contrast) in kinds]
    found = register_group(images, modalities=MODALITIES)
    assert error_mm(found.transform, moves) <= error_mm(found.affine, moves) < 0.5


def test_velocities_sum_to_zero(result):
    velocities = np.concatenate(list(result._solution.velocities.total))
    assert np.abs(velocities).max() > 0.1 > 1e-5 > np.abs(velocities.sum(0)).max()


def test_the_order_of_the_input_changes_nothing(images, result):
    turned = register_group(images[1:] + images[:1], modalities=MODALITIES[1:] + MODALITIES[:1])
    for number in range(3):
        assert np.array_equal(turned.transform(number - 1)(POINTS), result.transform(number)(POINTS))
    assert np.array_equal(turned.templates["t1"].data, result.templates["t1"].data)


def test_streaming_through_files_changes_nothing(images, result, monkeypatch):
    monkeypatch.setattr(stacks, "CHUNK_VOXELS", 1)
    monkeypatch.setattr(stacks, "MEMORY_BYTES", 0)
    monkeypatch.setattr(structure, "_HELD_VOXELS", 0)
    streamed = register_group(images, modalities=MODALITIES)
    assert np.abs(streamed.transform(1)(POINTS) - result.transform(1)(POINTS)).max() < 0.02
    folder = streamed._solution.velocities.total.store._folder
    assert any(folder.iterdir())
    del streamed
    assert not folder.exists()


@pytest.mark.parametrize("method", ["ape", "cte", "xcoreg", "local", "bayes"])
def test_every_method_aligns_single_slices(method):
    grid = Grid((70, 1, 64), np.array([[1, 0, 0, -35], [0, 3, 0, 2], [0, 0, 1, -32], [0, 0, 0, 1.0]]))
    moves = [lambda points, mm=mm: points + mm * np.sin(points[..., ::-1] / 13) * (1, 0, 1) for mm in (2, -2)]
    slices = [phantom(grid, move, seed=seed)[0] for seed, move in enumerate(moves)]
    found = register_group(slices, GroupSettings(method=method, start="none"))
    points = POINTS * (1, 0, 1) + (0, 2, 0)
    assert error_mm(found.transform, moves, points) < 0.5 * error_mm(found.affine, moves, points)


def test_unnamed_contrasts_are_told_apart_and_a_stranger_is_flagged(images):
    noise = np.random.default_rng(0).uniform(20, 100, images[0].grid.shape) * (images[0].data > 5)
    found = register_group([*images, Volume(noise, images[0].grid, "stranger")])
    assert found.modalities[0] == found.modalities[2] != found.modalities[1]
    assert found.flagged == [3]
    assert "stranger fits the group badly" in found.warnings[0]


def test_two_strangers_that_explain_each_other_are_flagged(images):
    noise = np.random.default_rng(0).uniform(20, 100, images[0].grid.shape) * (images[0].data > 5)
    strangers = [Volume(noise, images[0].grid), Volume(noise * 1.1, images[0].grid)]
    assert register_group([*images, *strangers], modalities=[*MODALITIES, "pd", "pd"]).flagged == [3, 4]


def test_local_correlation_refuses_mixed_contrasts(images):
    with pytest.raises(BayesRegError, match="local needs one contrast, but this group has t1, t2"):
        register_group(images, GroupSettings(method="local"), modalities=MODALITIES)


def test_the_command_writes_files_that_itk_agrees_with(scans, command, tmp_path):
    arguments = []
    for number, ((image, labels), modality) in enumerate(zip(scans, MODALITIES, strict=True)):
        io.write_image(image, tmp_path / f"{number}_{modality}.nii.gz")
        io.write_image(labels, tmp_path / f"{number}_labels.nii.gz")
        arguments += [tmp_path / f"{number}_{modality}.nii.gz", "--labels", tmp_path / f"{number}_labels.nii.gz"]
    out = tmp_path / "out"
    code, printed = command("group", *arguments, "-o", out)
    assert code == 0, printed
    warped, transform = sitk.ReadImage(out / "01/warped.nii.gz"), sitk.ReadTransform(out / "01/transform.h5")
    again = sitk.Resample(sitk.ReadImage(tmp_path / "1_t2.nii.gz"), warped, transform)
    assert np.percentile(np.abs(sitk.GetArrayFromImage(again - warped)), 99.9) < 0.05
    back = sitk.ReadTransform(out / "01/inverse.h5").TransformPoint(transform.TransformPoint((5.0, -8.0, 3.0)))
    assert back == pytest.approx((5, -8, 3), abs=0.15)
    assert json.loads((out / "summary.json").read_text())["labels"]["dice"] > 0.75
    template, member = (io.read_image(out / name).data for name in ("template_t1.nii.gz", "00/warped.nii.gz"))
    assert np.corrcoef(template.ravel(), member.ravel())[0, 1] > 0.99
    maps = [io.read_image(path).data for path in sorted((out / "structural_maps").iterdir())]
    assert np.abs(np.sum(maps, 0) - 1).max() < 0.04
    assert len(io.read_table(out / "structures.csv").rows) == 6
    assert io.read_image(out / "01/expected_error.nii.gz").data.min() > 0
    nats = io.read_image(out / "anatomy_entropy.nii.gz").data
    assert np.abs(nats - special.entr(np.array(maps)).sum(0)).mean() < 0.02 < nats.mean()
    assert np.unique((3 * io.read_image(out / "label_probability.nii.gz").data).round(4)).tolist() == [1, 2, 3]
    assert (out / "report.html").read_text("utf-8").count("<img") == 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a_t1.nii"], "at least two images"),
        (["a.nii", "b.nii", "--modalities", "t1,t2,flair"], "2 images but 3 modalities"),
        (
            ["a.nii", "b.nii", "--modalities", "t1,ct", "--checkpoint", "brain-group"],
            "does not know its modality, 'ct'",
        ),
        (["a_t1.nii", "b.nii", "--checkpoint", "brain-group"], "b.nii: the checkpoint brain-group needs its modality"),
        (["a.nii", "b.nii", "--modalities", "t1,../x"], "cannot name a modality"),
        (["a.nii", "b.nii", "--labels", "c.nii"], "2 images but 1 label maps"),
        (["a.nii", "b.nii", "--checkpoint", "none", "--no-refine"], "nothing would register"),
        (["a.nii", "b.nii", "--freedom", "rigid", "--no-refine"], "A network gives a deformation"),
        (["a.nii", "b.nii", "--freedom", "affine", "--method", "ape"], "The method ape gives a deformation"),
    ],
)
def test_mistakes_get_a_clear_error(command, tmp_path, arguments, message):
    code, printed = command("group", *arguments, "-o", tmp_path / "out")
    assert (code, list(tmp_path.iterdir())) == (2, [])
    assert message in printed


def test_cancelling_a_save_leaves_no_folder(result, tmp_path):
    def cancel(stage, fraction):
        if fraction > 0.2:
            raise Cancelled

    with pytest.raises(Cancelled):
        result.save(tmp_path / "out", progress=cancel)
    assert list(tmp_path.iterdir()) == []


def test_the_bundled_network_registers_and_gives_counterfactuals(result):
    with pytest.raises(BayesRegError, match="need a decoder"):
        result.reconstruct("t1")
    moves = [partial(bend, millimetres=mm) for mm in (2.5, -2.5)]
    pair = [phantom(make_grid(), move, seed=seed)[0] for seed, move in enumerate(moves)]
    found = register_group(pair, GroupSettings(refine=False, start="none"), modalities=["t1", "t1"])
    assert error_mm(found.transform, moves) < 0.5 * error_mm(found.affine, moves)
    velocities = np.concatenate(list(found._solution.velocities.total))
    assert np.abs(velocities.sum(0)).max() < 1e-5

    classes = found.anatomy().data
    chosen = int(classes[tuple(size // 2 for size in classes.shape)])
    effect = found.reconstruct("flair", without=[chosen]).data - found.reconstruct("flair").data
    assert np.abs(effect[classes != chosen]).max() < 1e-6 < 0.01 < np.abs(effect[classes == chosen]).mean()
    shaped = found.reconstruct("t1", shaped_like=0).data.ravel()
    own, other = (np.corrcoef(shaped, image.data.ravel())[0, 1] for image in pair)
    assert own > max(0.9, other + 0.03)
