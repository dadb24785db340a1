import numpy as np
import pytest
import SimpleITK as sitk

from bayesreg.errors import InputError
from bayesreg.io import read_labels, read_mask, write_image
from bayesreg.spatial import Grid, LabelMap, resample
from phantoms import make_grid, phantom
from scan_files import itk_image, save_nifti

GRID = make_grid("oblique")
IMAGE, LABELS = phantom(GRID)


def blocks(count, width):
    return np.kron(np.arange(count**3).reshape((count,) * 3), np.ones((width,) * 3)).astype(np.int32)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (LABELS.data.astype(np.float32), LABELS.data),
        (LABELS.data * (1 + 1e-6), LABELS.data),
        (np.where(LABELS.data, LABELS.data, np.nan), LABELS.data),
        (LABELS.data.astype(np.uint32) * 300_000_007, LABELS.data.astype(int) * 300_000_007),
        (blocks(9, 2) * 37, blocks(9, 2) * 37),
        (blocks(7, 3)[:, :, :1], blocks(7, 3)[:, :, :1]),
    ],
    ids=["floats", "rounding", "nan background", "large and sparse", "728 small labels", "single slice"],
)
def test_labels_keep_their_values(tmp_path, stored, expected):
    labels = read_labels(save_nifti(tmp_path / "a.nii", stored, GRID.affine))
    assert labels.data.dtype.kind in "iu"
    np.testing.assert_array_equal(labels.data, expected)
    write_image(labels, tmp_path / "b.nii.gz")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(str(tmp_path / "b.nii.gz"))).T, expected)


def test_an_origin_off_by_rounding_moves_no_label(tmp_path):
    labels = read_labels(save_nifti(tmp_path / "a.nii", LABELS.data, np.round(GRID.affine, 3)))
    np.testing.assert_array_equal(resample(labels, GRID).data, LABELS.data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (IMAGE.data, "fractional"),
        (IMAGE.data.astype(np.uint8), "from voxel to voxel"),
        (IMAGE.data.astype(np.uint16) + 1000, "from voxel to voxel"),
        (IMAGE.data.astype(np.int16) - 1000, "negative"),
        (blocks(17, 2), "limit is 4,096"),
        (LABELS.data * 1e10, "above the limit"),
        (LABELS.data * 0, "no labels"),
    ],
)
def test_what_is_not_a_label_map_is_refused(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read_labels(save_nifti(tmp_path / "a.nii", data, GRID.affine))


def test_names_come_from_a_table(tmp_path):
    path = save_nifti(tmp_path / "a.nii", LABELS.data, GRID.affine)
    (tmp_path / "names.csv").write_text("Atlas\nLabel;Name\n1;Crâne\n2,0;White, deep\n", encoding="utf-16")
    assert read_labels(path, names=tmp_path / "names.csv").names == {1: "Crâne", 2: "White, deep"}
    (tmp_path / "names.csv").write_text("label,name\n1,One\n1,Other\n")
    with pytest.raises(InputError, match="line 3: label 1 already has a name"):
        read_labels(path, names=tmp_path / "names.csv")


@pytest.mark.parametrize("old_style", [False, True])
def test_the_smaller_of_two_overlapping_segments_survives(tmp_path, old_style):
    layers = np.zeros((8, 8, 8, 2), np.uint8)
    layers[3:5, 3:5, 3:5, 0] = layers[1:7, 1:7, 1:7, 1] = 1
    image = itk_image(layers, GRID.affine)
    for number, name in enumerate(("Lésion", "Liver")):
        fields = {"Name": name, "Color": "1 0.5 0"} | ({} if old_style else {"Layer": str(number), "LabelValue": "1"})
        for key, value in fields.items():
            image.SetMetaData(f"Segment{number}_{key}", value)
    sitk.WriteImage(image, str(tmp_path / "a.seg.nrrd"))
    labels = read_labels(tmp_path / "a.seg.nrrd")
    assert labels.names == {1: "Lésion", 2: "Liver"}
    assert labels.colours[2] == (1, 0.5, 0)
    assert np.bincount(labels.data.ravel()).tolist() == [512 - 216, 8, 208]
    assert "overlap in 8 voxels" in labels.warnings[-1]
    assert read_mask(tmp_path / "a.seg.nrrd").data.sum() == 216


def test_slicer_reads_a_written_segmentation(tmp_path):
    slicer = pytest.importorskip("slicer")
    labels = LabelMap(blocks(2, 3) % 2 * 17, Grid((6, 6, 6), GRID.affine), names={17: "Hippocampe gauche é"})
    write_image(labels, tmp_path / "a.seg.nrrd")
    assert read_labels(tmp_path / "a.seg.nrrd").names == labels.names
    scene = slicer.vtkMRMLScene()
    node = scene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    storage = scene.AddNewNodeByClass("vtkMRMLSegmentationStorageNode")
    storage.SetFileName(str(tmp_path / "a.seg.nrrd"))
    assert storage.ReadData(node)
    segment = node.GetSegmentation().GetNthSegment(0)
    assert (segment.GetName(), segment.GetLabelValue()) == ("Hippocampe gauche é", 17)


def test_real_segmentations(shared_data):
    folder = shared_data / "formats" / "slicerio"
    plain, layered = (read_labels(folder / f"Segmentation{kind}.seg.nrrd") for kind in ("", "Overlapping"))
    expected = sitk.GetArrayFromImage(sitk.ReadImage(str(folder / "Segmentation.seg.nrrd"))).T
    np.testing.assert_array_equal(plain.data, expected)
    assert (plain.names[5], plain.warnings) == ("right lung", ())
    assert layered.names == {**plain.names, 8: "overlapping sphere"}
    assert set(np.unique(layered.data)) == set(range(9))


def test_real_scans_are_told_from_real_labels(shared_data):
    assert len(np.unique(read_labels(shared_data / "brains" / "1000_labels.nii.gz").data)) == 32
    with pytest.raises(InputError, match="not a label map"):
        read_labels(shared_data / "brains" / "1000_t1.nii.gz")


@pytest.mark.parametrize(
    ("data", "warning"),
    [(LABELS.data, None), ((LABELS.data > 0) * 255.0, None), ((LABELS.data > 0) * 0.7 + 0.1, "at least 0.5")],
)
def test_masks(tmp_path, data, warning):
    mask = read_mask(save_nifti(tmp_path / "a.nii", data, GRID.affine))
    np.testing.assert_array_equal(mask.data, LABELS.data > 0, strict=True)
    assert warning in mask.warnings[0] if warning else mask.warnings == ()


def test_doubtful_masks(tmp_path):
    assert "looks like a scan" in read_mask(save_nifti(tmp_path / "a.nii", IMAGE.data, GRID.affine)).warnings[0]
    with pytest.raises(InputError, match="empty mask"):
        read_mask(save_nifti(tmp_path / "a.nii", LABELS.data * 0, GRID.affine))
