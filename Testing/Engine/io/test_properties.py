"""Seeded property-based tests of grids, transforms and the table readers."""

import csv
import io
from contextlib import suppress

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bayesreg.errors import InputError
from bayesreg.io import read_image, read_points, read_table, read_transform, write_image, write_table, write_transform
from bayesreg.spatial import AffineTransform, CompositeTransform, DisplacementField, Grid, SplineField, Volume
from bayesreg.spatial.orientation import to_ras
from bayesreg.spatial.resampling import values_at
from scan_files import LPS, save_nifti

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def triples(elements):
    return st.tuples(elements, elements, elements)


@st.composite
def grids(draw, smallest=1):
    angles = draw(triples(st.sampled_from([0, 90, 180]) | st.floats(-180, 180)))
    spacing = np.array(draw(triples(st.floats(0.1, 8)))) * (draw(st.sampled_from([-1, 1])), 1, 1)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * spacing
    affine[:3, 3] = draw(triples(st.floats(-600, 600)))
    return Grid(draw(triples(st.integers(smallest, 7))), affine)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def numbered(grid):
    return Volume(np.arange(grid.size, dtype=np.float32).reshape(grid.shape), grid)


@seeded
@given(grids(), st.sampled_from(["a.nii.gz", "a.nrrd", "a.mha"]))
def test_any_grid_survives_a_file_and_itk_agrees(folder, grid, name):
    write_image(numbered(grid), folder / name)
    volume, image = read_image(folder / name), sitk.ReadImage(str(folder / name))
    assert volume.warnings == ()
    np.testing.assert_array_equal(volume.data, numbered(grid).data)
    np.testing.assert_allclose(volume.grid.corners(), grid.corners(), atol=1e-3)
    last = [length - 1 for length in grid.shape]
    np.testing.assert_allclose(LPS * image.TransformIndexToPhysicalPoint(last), grid.to_world(last), atol=1e-3)


@seeded
@given(grids())
def test_reorienting_moves_no_voxel(grid):
    volume = numbered(grid)
    np.testing.assert_array_equal(values_at(to_ras(volume), grid.points(), nearest=True), volume.data)


@seeded
@given(grids(smallest=4), st.lists(st.sampled_from([AffineTransform, DisplacementField, SplineField]), max_size=3))
def test_any_chain_of_transforms_means_the_same_to_itk(folder, grid, kinds):
    rng = np.random.default_rng(len(kinds))
    matrix = np.eye(4)
    matrix[:3, :3] += rng.normal(0, 0.05, (3, 3))
    matrix[:3, 3] = grid.centre - matrix[:3, :3] @ grid.centre
    vectors = rng.normal(0, 0.3 * grid.spacing.min(), (*grid.shape, 3))
    chain = CompositeTransform(
        tuple(kind(matrix) if kind is AffineTransform else kind(vectors, grid) for kind in kinds)
    )
    points = grid.to_world(rng.uniform(-1, grid.shape, (30, 3)))
    write_transform(chain, folder / "a.h5")
    by_itk = sitk.ReadTransform(str(folder / "a.h5"))
    np.testing.assert_allclose([LPS * by_itk.TransformPoint(LPS * p) for p in points], chain(points), atol=1e-4)
    np.testing.assert_allclose(read_transform(folder / "a.h5")(points), chain(points), atol=1e-6)


cells = st.text("ab 1.,;\t\"'=-@é頭\n", max_size=8).map(str.strip)
rows = st.lists(st.tuples(cells.filter(bool), cells), min_size=1, max_size=4)


@seeded
@given(
    rows,
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    st.sampled_from(["\n", "\r\n"]),
    st.lists(st.sampled_from([[], ["", ""], ["Cohort 3, second visit; fixed"]]), max_size=2),
    st.sampled_from([str.lower, str.upper, str.title]),
)
def test_a_table_reads_the_same_however_it_was_saved(folder, rows, delimiter, encoding, line_end, titles, case):
    rows = [tuple(cell.replace("'", "x") for cell in row) for row in rows]
    text = io.StringIO()
    header = [case("fixed"), case("moving labels")]
    csv.writer(text, delimiter=delimiter, lineterminator=line_end).writerows([*titles, header, [], *rows, ["", ""]])
    (folder / "a.csv").write_bytes(text.getvalue().encode(encoding))
    table = read_table(folder / "a.csv", required=("fixed", "moving_labels"))
    assert [(row["fixed"], row["moving_labels"]) for row in table] == rows


@seeded
@given(rows)
def test_a_written_table_holds_no_formula_and_reads_back(folder, rows):
    write_table([{"one": one, "two": two} for one, two in rows], folder / "a.csv")
    with (folder / "a.csv").open(encoding="utf-8-sig", newline="") as stream:
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for row in csv.reader(stream) for cell in row)
    assert [(row["one"], row["two"]) for row in read_table(folder / "a.csv", required=("one", "two"))] == rows


@settings(seeded, max_examples=150)
@given(st.sampled_from(["a.csv", "a.fcsv", "a.mrk.json"]), st.binary(max_size=20) | st.text('1,;\n"e.-', max_size=20))
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_any_content_gives_finite_points_or_a_clear_error(folder, name, content):
    start = {"a.csv": b"r,a,s\n", "a.fcsv": b"# CoordinateSystem = LPS\n", "a.mrk.json": b'{"markups": '}[name]
    (folder / name).write_bytes(start + (content.encode() if isinstance(content, str) else content))
    with suppress(InputError):
        assert np.isfinite(read_points(folder / name).positions).all()


@settings(seeded, max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 347), st.sampled_from([0, 1, 127, 128, 255])), min_size=1, max_size=8))
def test_any_damaged_nifti_header_gives_a_volume_or_a_clear_error(folder, changes):
    content = bytearray(
        save_nifti(folder / "b.nii", np.ones((4, 5, 6), np.int16), np.diag([2.0, 1, 3, 1])).read_bytes()
    )
    for place, value in changes:
        content[place] = value
    (folder / "b.nii").write_bytes(content)
    with suppress(InputError):
        assert np.isfinite(read_image(folder / "b.nii").data).all()
