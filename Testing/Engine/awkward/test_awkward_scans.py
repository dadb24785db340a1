"""Scans as people really have them, from files, through all three methods: each must find the known pose."""

import gzip
import socket
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import bayesreg
from bayesreg.errors import InputError
from bayesreg.io import read_image, read_labels, read_transform
from bayesreg.spatial import AffineTransform, Grid, LabelMap, Volume, resample
from phantoms import make_grid, phantom
from scan_files import PATIENT_FIELDS, save_dicom, save_nifti

SCALE = 1.25
FIXED, LABELS = phantom(make_grid(scale=SCALE))
ANATOMY = FIXED.grid.points()[LABELS.data > 0][::7]


def pose(degrees=(4, -3, 5), shift=(3, -2, 2)):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift
    return AffineTransform(matrix)


def moved(truth, grid=None):
    grid = grid or make_grid("oblique", extent=(80, 80, 80), centre=truth((0, 0, 0)), scale=SCALE)
    return phantom(grid, truth.inverse(), seed=1)[0]


def posed(**where):
    return FIXED, moved(pose(**where)), pose(**where)


def partial_view():
    slab = make_grid("las", extent=(70, 80, 30), centre=(0, 0, 13), scale=SCALE)
    return FIXED, moved(pose(), slab), pose()


def as_ct(volume, padding):
    """Air at -1000, and the scanner's padding outside its round field of view."""
    i, j = (np.linspace(-1, 1, length) for length in volume.grid.shape[:2])
    outside = (np.hypot(i[:, None], j) > 1.05)[..., None]
    return replace(volume, data=np.where(outside, padding, np.rint(volume.data * 12 - 1000)).astype(np.int16))


def with_bright_voxels(volume, seed):
    data = volume.data.copy()
    data.flat[np.random.default_rng(seed).integers(0, data.size, 6)] = 1e6
    return replace(volume, data=data)


def with_nan_background(volume):
    return replace(volume, data=np.where(volume.data > 0, volume.data, np.nan))


def single_slice():
    plane, truth = (
        Grid((47, 53, 1), pose((0, 0, 0), (-35, -39, 2)).matrix * (1.5, 1.5, 1.5, 1)),
        pose((0, 0, 6), (3, -2, 0)),
    )
    return phantom(plane)[0], moved(truth, plane), truth


CASES = {
    "origins 500 mm apart": lambda: posed(shift=(300, -400, 20)),
    "turned by 90 degrees": lambda: posed(degrees=(90, 0, 3)),
    "turned by 180 degrees": lambda: posed(degrees=(2, 0, 180)),
    "partial view": partial_view,
    "ct": lambda: (as_ct(FIXED, -1000), as_ct(moved(pose()), -3024), pose()),
    "bright voxels": lambda: (with_bright_voxels(FIXED, 0), with_bright_voxels(moved(pose()), 1), pose()),
    "nan background": lambda: (FIXED, with_nan_background(moved(pose())), pose()),
    "single slice": single_slice,
}


def run_register(fixed, moving, **inputs):
    settings = bayesreg.RegistrationSettings(preset="fast", candidates=16, samples=4)
    return bayesreg.register(fixed, moving, settings, **inputs)


def run_rigid(fixed, moving):
    try:
        return bayesreg.register_rigid(fixed, moving)
    except InputError as error:  # Scans that do not overlap are met with advice to search.
        if "--search" not in str(error):
            raise
        return bayesreg.register_rigid(fixed, moving, bayesreg.RigidSettings(search=True))


def run_group(fixed, moving):
    return bayesreg.register_group([fixed, moving])


METHODS = {"register": run_register, "rigid": run_rigid, "group": run_group}


def fixed_to_moving(folder):
    if (folder / "transform.h5").exists():
        return read_transform(folder / "transform.h5")
    return read_transform(folder / "00" / "inverse.h5").then(read_transform(folder / "01" / "transform.h5"))


def through_a_file(path, volume):
    return read_image(save_nifti(path, volume.data, volume.grid.affine))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_the_known_pose_is_found(tmp_path, method, case):
    fixed, moving, truth = CASES[case]()
    fixed, moving = through_a_file(tmp_path / "f.nii", fixed), through_a_file(tmp_path / "m.nii", moving)
    result = METHODS[method](fixed, moving)
    result.save(tmp_path / "out", report=False)
    points = ANATOMY if fixed.grid.shape[2] > 1 else fixed.grid.points()[fixed.data > 25]
    indices = moving.grid.to_index(truth(points)).round()
    points = points[((indices >= 0) & (indices < moving.grid.shape)).all(axis=1)]
    error = np.linalg.norm(fixed_to_moving(tmp_path / "out")(points) - truth(points), axis=1).mean()
    assert error < 0.4 * fixed.grid.spacing.min()
    assert set(moving.warnings) <= set(result.warnings)


@pytest.mark.parametrize("shape", [(2, 2, 2), (3, 5, 7), (9, 1, 1)])
@pytest.mark.parametrize("method", METHODS)
def test_a_tiny_image_stays_in_place_or_is_refused_by_name(tmp_path, method, shape):
    grid = Grid(shape, np.eye(4))
    image = through_a_file(tmp_path / "tiny.nii", Volume(np.random.default_rng(0).random(shape), grid))
    try:
        METHODS[method](image, image).save(tmp_path / "out", report=False)
    except InputError as error:
        refusal = str(error)
    else:
        np.testing.assert_allclose(fixed_to_moving(tmp_path / "out")(grid.centre), grid.centre, atol=0.5)
        return
    assert "tiny.nii" in refusal


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_image_is_refused_by_name(tmp_path, method):
    with pytest.raises(InputError, match=r"flat\.nii"):
        METHODS[method](FIXED, through_a_file(tmp_path / "flat.nii", replace(FIXED, data=FIXED.data * 0 + 7)))


def test_hundreds_of_sparse_labels_on_another_grid_are_carried(tmp_path):
    truth, grid = pose(), make_grid("sagittal", scale=0.75)

    def parcels(points):
        inside = np.linalg.norm(points / (26, 32, 23), axis=-1) < 1
        return inside * ((points // 7 + 9).astype(np.int32) @ np.array([1, 1000, 1_000_000], np.int32))

    stored = parcels(truth.inverse()(grid.points()))
    labels = read_labels(save_nifti(tmp_path / "labels.nii", stored.astype(float), grid.affine))
    carried = run_register(FIXED, moved(truth), moving_labels=labels).propagated
    expected = resample(LabelMap(stored, grid), FIXED, truth).data
    assert len(carried.structures) == len(np.unique(stored)) - 1 > 300
    assert np.mean((carried.labels.data == expected)[expected > 0]) > 0.75


@pytest.mark.parametrize("method", METHODS)
def test_outputs_hold_no_patient_field_and_no_markup_and_need_no_network(tmp_path, command, monkeypatch, method):
    def refuse(*arguments):
        pytest.fail("the network was used")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    moving = moved(pose())
    save_dicom(tmp_path / "fixed", FIXED.data, FIXED.grid.affine)
    save_nifti(tmp_path / "R&D's.nii", moving.data, moving.grid.affine)
    options = []
    if method == "register":
        labels = save_nifti(tmp_path / "labels.nii", (moving.data > 70).astype(np.uint8), moving.grid.affine)
        (tmp_path / "names.csv").write_text("label,name\n1,=1+1 <i>$\\x$</i>\n")
        options = ["--moving-labels", labels, "--label-names", tmp_path / "names.csv", "--preset", "fast"]
    code, printed = command(method, tmp_path / "fixed", tmp_path / "R&D's.nii", "-o", tmp_path / "out", *options)
    assert code == 0, printed
    for path in filter(lambda path: path.is_file(), (tmp_path / "out").rglob("*")):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        assert not [field for field in PATIENT_FIELDS.values() if field.encode() in content]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "R&amp;D&#39;s.nii" in page
    assert not [text for text in ("R&D", "<i>$", 'src="http', 'href="http') if text in page]
    if method == "register":
        assert "=1+1 &lt;i&gt;" in page
        assert ",'=1+1 <i>" in (tmp_path / "out" / "structures.csv").read_text()
