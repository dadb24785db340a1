import os
import sys

import numpy as np
import pytest
import SimpleITK as sitk

from bayesreg.io import read_image, read_points, read_transform, write_image, write_transform
from bayesreg.spatial import AffineTransform, SplineField
from phantoms import bend, make_grid, phantom
from scan_files import save_nifti

SHIFT = AffineTransform(np.array([[1, 0, 0, 3.1], [0, 1, 0, -4.3], [0, 0, 1, 5.2], [0, 0, 0, 1]]))


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, labels = phantom(make_grid("sagittal"))
    like, nodes = make_grid("oblique"), make_grid("oblique", extent=(120, 120, 120), scale=4)
    save_nifti("image.nii", image.data, image.grid.affine)
    save_nifti("ct.nii", image.data * 10 - 1000, image.grid.affine)
    save_nifti("labels.nii", labels.data * np.float32(100), image.grid.affine)
    save_nifti("like.nii", np.zeros(like.shape, np.uint8), like.affine)
    write_transform(SplineField(bend(nodes.points()) - nodes.points(), nodes).then(SHIFT), "bend.h5")
    write_transform(SHIFT, "shift.mat")
    (tmp_path / "points.csv").write_text("name,r,a,s\nA,1,2,3\n")
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "interpolator", "outside"),
    [
        (["image.nii"], sitk.sitkLinear, 0),
        (["ct.nii"], sitk.sitkLinear, -1000),
        (["ct.nii", "--outside", "7"], sitk.sitkLinear, 7),
        (["labels.nii"], sitk.sitkNearestNeighbor, 0),
        (["labels.nii", "--kind", "image"], sitk.sitkLinear, 0),
    ],
)
def test_volumes_are_resampled_as_simpleitk_does(files, command, arguments, interpolator, outside):
    assert command("apply", "bend.h5", *arguments, "--like", "like.nii", "-o", "out.nii.gz")[0] == 0
    source, like, out = (sitk.ReadImage(name) for name in (arguments[0], "like.nii", "out.nii.gz"))
    expected = sitk.Resample(source, like, sitk.ReadTransform("bend.h5"), interpolator, outside)
    assert out.IsSameImageGeometryAs(like, 1e-4, 1e-4)
    np.testing.assert_allclose(sitk.GetArrayFromImage(out), sitk.GetArrayFromImage(expected), atol=1e-2)


@pytest.mark.parametrize(("flags", "expected"), [([], [4.1, -2.3, 8.2]), (["--invert"], [-2.1, 6.3, -2.2])])
def test_points_go_from_the_fixed_scan_to_the_moving(files, command, flags, expected):
    code, printed = command("apply", "shift.mat", "points.csv", "-o", "out.mrk.json", *flags)
    assert code == 0
    assert "from the fixed scan to the moving" in printed
    np.testing.assert_allclose(read_points("out.mrk.json").positions, [expected])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bend.h5 image.nii -o out.nii", "Add --like"),
        ("bend.h5 points.csv -o out.csv --invert", "inverse.h5"),
        ("bend.h5 image.nii --like like.nii -o image.nii --overwrite", "one of the inputs"),
        ("bend.h5 image.nii --like like.nii -o ct.nii", "--overwrite"),
        ("bend.h5 image.nii --like like.nii -o out.nii --kind labels", "not a label map"),
        ("image.nii bend.h5 --like like.nii -o out.nii", "order of the arguments"),
    ],
)
def test_a_mistake_changes_no_file(files, command, arguments, message):
    before = {path: path.read_bytes() for path in files.iterdir()}
    code, printed = command("apply", *arguments.split())
    assert (code, message in printed) == (2, True)
    assert {path: path.read_bytes() for path in files.iterdir()} == before


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such names")
def test_a_folder_whose_name_is_not_utf8(files):
    folder = files / os.fsdecode("tête".encode("latin-1"))
    image = read_image("image.nii")
    write_image(image, folder / "a.nrrd")
    write_transform(SHIFT, folder / "a.h5")
    np.testing.assert_array_equal(read_image(folder / "a.nrrd").data, image.data)
    np.testing.assert_allclose(read_transform(folder / "a.h5").matrix, SHIFT.matrix)
