import csv
import json

import numpy as np
import pytest

from bayesreg.errors import InputError
from bayesreg.io import read_points, write_points
from bayesreg.spatial import Points

POINTS = Points([[1.5, -2, 3], [-40, 50.25, 6]], ("Nasion", 'Tragus, "côté" droit'))


def markups(system, position, **more):
    points = [{"label": "A", "position": position}, {"label": "B", "position": "", "positionStatus": "undefined"}]
    return json.dumps({"markups": [{"coordinateSystem": system, "controlPoints": points, **more}]})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mrk.json", markups("RAS", [1.5, -2, 3])),
        ("a.MRK.JSON", markups("LPS", [-1.5, 2, 3])),
        ("a.mrk.json", markups("LPS", [-1500, 2000, 3000], coordinateUnits="um")),
        ("a.fcsv", "# CoordinateSystem = 0\n1,1.5,-2,3,0,0,0,1,1,1,0,A,,\n"),
        ("a.fcsv", "# CoordinateSystem = LPS\n1,-1.5,2,3,0,0,0,1,1,1,0,A,,,2,0\n2,0,0,0,0,0,0,1,1,1,0,B,,,0,0\n"),
        ("a.fcsv", "# CoordinateSystem = 1,,,\n# columns = label,x,y,z\nA,-1.5,2,3\n"),
        ("a.csv", "Landmarks\n\nName;R (mm);A (mm);S (mm)\nA;1,5;-2;3\n;;;\n"),
        ("a.csv", "label,l,p,s,defined\nA,-1.5,2,3,1\nB,,,,0\n"),
        ("a.csv", "x,y,z,t,label\n-1.5,2,3,0,A\n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_spelling_gives_the_same_point(tmp_path, name, text, encoding):
    (tmp_path / name).write_text(text, encoding=encoding)
    points = read_points(tmp_path / name)
    np.testing.assert_allclose(points.positions, [[1.5, -2, 3]])
    assert points.names == ("A",)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "x,y,z\n1,2,3\n", "r,a,s.*or l,p,s"),
        ("a.csv", "r,a,s\n1,2,3\n1,two,3\n", "line 3: a is 'two'"),
        ("a.csv", "r,a,s\n1,5,2,5,3,5\n", "more cells than columns"),
        ("a.csv", 'r,a,s\n"1,234",2,3\n', "thousands"),
        ("a.csv", "r,a,s\n", "no placed points"),
        ("a.fcsv", "# CoordinateSystem = 2\n1,1,2,3\n", "coordinate system"),
        ("a.fcsv", "# CoordinateSystem = LPS\n1,1,2", "line 2"),
        ("a.fcsv", "# CoordinateSystem = LPS\n1,1,2,3", "line 2"),
        ("a.fcsv", "1,1,2,3,0,0,0,1,1,1,0,A,,\n", "coordinate system"),
        ("a.mrk.json", markups("LPS", [1, 2, 3])[:-9], "cut short"),
        ("a.mrk.json", markups("LPS", [1, 2]), "not a position"),
    ],
)
def test_doubtful_points_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / name)


@pytest.mark.parametrize("name", ["a.mrk.json", "a.fcsv", "a.csv"])
@pytest.mark.parametrize("system", ["LPS", "RAS"])
def test_points_pass_through_slicer(tmp_path, name, system):
    slicer = pytest.importorskip("slicer")
    scene = slicer.vtkMRMLScene()
    node = scene.AddNode(slicer.vtkMRMLMarkupsFiducialNode())
    table = name.endswith(".csv")
    storage = slicer.vtkMRMLMarkupsJsonStorageNode() if "json" in name else slicer.vtkMRMLMarkupsFiducialStorageNode()
    scene.AddNode(storage)
    logic = slicer.vtkSlicerMarkupsLogic
    path, again = str(tmp_path / name), str(tmp_path / f"again-{name}")
    write_points(POINTS, path)
    storage.SetFileName(path)
    assert logic.ImportControlPointsFromCSV(node, path) if table else storage.ReadData(node)
    np.testing.assert_allclose([node.GetNthControlPointPosition(n) for n in range(2)], POINTS.positions)
    assert node.GetNthControlPointLabel(0) == "Nasion"
    code = getattr(slicer.vtkMRMLStorageNode, f"CoordinateSystem{system}")
    storage.SetFileName(again)
    storage.SetCoordinateSystem(code)
    assert logic.ExportControlPointsToCSV(node, again, code) if table else storage.WriteData(node)
    np.testing.assert_allclose(read_points(again).positions, POINTS.positions)
    assert read_points(path).names == POINTS.names


def test_a_table_of_points_carries_their_covariance(tmp_path):
    covariance = np.array([[4, 1, 0], [1, 3, 0.5], [0, 0.5, 2]])
    write_points(Points([[1, 2, 3]], covariances=covariance[None]), tmp_path / "a.csv")
    (row,) = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert (row["error_mm"], row["cov_ra_mm2"], row["cov_as_mm2"]) == ("3", "1", "0.5")
