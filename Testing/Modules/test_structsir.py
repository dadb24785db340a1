"""The StructSIR panel and logic, with the real worker."""

import os

import numpy as np
import pytest
import slicer
from scipy.spatial.transform import Rotation

from bayesreg.errors import BayesRegError
from bayesreg.io import read_labels, read_points
from bayesreg.spatial import Volume
from bayesreg.spatial.grid import apply_matrix
from bayesreg_slicer import labels, tables, volumes
from phantoms import bend, make_grid, phantom
from SlicerHarness import views
from SlicerHarness.checks import add_linear_transform, add_volume, as_displayed, assert_nothing_left_behind, scene_state
from SlicerHarness.user import User


@pytest.fixture
def user(application, tmp_path_factory, monkeypatch):
    """The worker finds none of the packages that the installer leaves out."""
    absent = tmp_path_factory.mktemp("absent")
    for name in ("cholespy", "typer", "rich", "sklearn", "accelerate"):
        (absent / f"{name}.py").write_text(f"raise ModuleNotFoundError('Slicer has no {name}')")
    monkeypatch.setenv("PYTHONPATH", str(absent), prepend=os.pathsep)
    return User(application, "StructSIR")


def apply_quickly(user):
    user.choose("presetBox", "Fast")
    user.unfold("advancedSection")
    user.enter("candidatesBox", 32)
    user.enter("samplesBox", 8)
    user.click("applyButton")
    user.wait()
    assert user.status == "Finished.", user.application.dialogs.errors
    return user.panel.logic.results()[-1]


def assert_transform_gives_warped(moving, result):
    parent = moving.GetTransformNodeID()
    moving.SetAndObserveTransformNodeID(result.transform.GetID())
    displayed, warped = as_displayed(moving, result.warped), slicer.util.arrayFromVolume(result.warped)
    moving.SetAndObserveTransformNodeID(parent)
    assert np.abs(displayed - warped).max() < 0.01 * warped.max()
    assert np.abs(as_displayed(moving, result.warped) - warped).max() > 0.3 * warped.max()


def layers():
    composite = views.slice_logic().GetSliceCompositeNode()
    ids = composite.GetBackgroundVolumeID(), composite.GetForegroundVolumeID(), composite.GetLabelVolumeID()
    return [slicer.mrmlScene.GetNodeByID(node_id) if node_id else None for node_id in ids]


def test_a_session_with_the_demo_pair(user, tmp_path):
    """One test, so that the demo is registered once."""
    user.click("demoButton")
    settings = user.panel.logic.settings
    result = apply_quickly(user)
    assert_transform_gives_warped(settings["moving"], result)
    assert labels.structures_of(result.labels)[0].name == labels.structures_of(settings["moving_labels"])[0].name
    hierarchy = slicer.mrmlScene.GetSubjectHierarchyNode()
    for role in ("transform", "warped", "labels", "label_entropy", "spread", "jacobian", "oracle", "structures"):
        assert hierarchy.GetItemParent(hierarchy.GetItemByDataNode(result.get(role))) == result.folder
    assert result.folder != hierarchy.GetSceneItemID()

    assert not result.summary["probably_failed"]
    assert (
        f"the expected error averages {result.summary['mean_displacement_std_mm']:.2g} mm" in user.ui.verdictLabel.text
    )
    (similarity,) = (choice for choice in result.summary["choices"] if choice["what"] == "similarity")
    assert f"Similarity: ncc. {similarity['why']}" in user.ui.choicesLabel.text
    middle = views.slice_logic().GetSliceOffset()
    first_look = look_at_every_view(user, result)
    click_a_structure(user, result)
    first_draw = flip_through_samples(user, result)

    user.application.save_scene(tmp_path / "session.mrb")
    user.application.reset()
    user = User(user.application, "StructSIR")
    add_volume(phantom(make_grid(scale=4))[0], "Another scan, which takes the saved nodes' ids")
    user.application.load_scene(tmp_path / "session.mrb", clear=False)
    (result,) = user.panel.logic.results()
    assert user.ui.fixedSelector.currentNode().GetName() == "ICBM152"
    assert (user.ui.presetBox.currentText, user.ui.candidatesBox.value) == ("Fast", 32)
    assert_transform_gives_warped(user.ui.movingSelector.currentNode(), result)
    views.slice_logic().SetSliceOffset(middle)  # the click left it at a peak of entropy, where all may be uncertain
    change = np.subtract(look_at_every_view(user, result), first_look, dtype=int)
    assert np.abs(change).max() <= 4  # one step of a colour table: a scene rounds the ends of the scale

    user.enter("drawCountBox", 100)
    user.click("drawButton")
    user.wait()
    assert result.drawn_samples == list(range(8))
    assert len(slicer.util.getNodesByClass("vtkMRMLSequenceNode")) == 1
    for number, position in first_draw.items():
        user.enter("sampleSlider", number)
        np.testing.assert_allclose(probe_sample(result), position, atol=1e-4)

    user.application.dialogs.file = tmp_path / "my report"
    user.click("reportButton")
    assert "not a medical device" in (tmp_path / "my report.html").read_text(encoding="utf-8")
    assert user.application.dialogs.opened == [str(tmp_path / "my report.html")]
    assert_nothing_left_behind()


def look_at_every_view(user, result):
    """Returns the picture of each map."""
    fixed = user.panel.logic.settings["fixed"]
    user.click("labelsButton")
    assert layers() == [fixed, None, None]
    assert result.labels.GetDisplayVisibility()
    plain = views.slice_pixels()
    for button, role in (("beforeButton", "moving_before"), ("afterButton", "moving_after")):
        user.click(button)
        assert layers() == [result.get("fixed_copy"), result.get(role), None]
        assert not result.labels.GetDisplayVisibility()
    pictures = []
    for button, role, legend in (
        ("labelEntropyButton", "label_entropy", "Entropy (nats)"),
        ("spreadButton", "spread_in_body", "Error (mm)"),
        ("jacobianButton", "jacobian_in_body", "Volume ratio"),
        ("oracleButton", "oracle", "Oracle"),
    ):
        user.click(button)
        assert [node for node in layers() if node] == [fixed, result.get(role)]
        assert views.legend_titles() == [legend]
        pictures.append(views.slice_pixels())
        coloured = (pictures[-1] != plain).any(axis=-1)
        assert coloured.any()
        assert not coloured[0].any(), "the air around the head stays black"
        assert not coloured[plain.max(axis=-1) > 100].all(), "low values let the scan show through"
    return pictures


def click_a_structure(user, result):
    user.click_cell("structuresTable", 1)
    header = [
        user.ui.structuresTable.horizontalHeaderItem(n).text() for n in range(user.ui.structuresTable.columnCount)
    ]
    (row,) = (row for row in result.structures if row["name"] == user.ui.structuresTable.item(1, 0).text())
    assert user.ui.structuresTable.item(1, header.index("Dice")).text() == f"{row['dice_voted']:.2f}"
    assert user.ui.structuresTable.item(1, header.index("Expected\nDice")).text() == f"{row['expected_dice']:.2f}"
    assert user.ui.structuresTable.item(1, header.index("Change\n(%)")).text().startswith(f"{row['change_pct']:+.0f}\n")
    peak = np.array([row["peak_r"], row["peak_a"], row["peak_s"]])
    for view in ("Red", "Green", "Yellow"):
        plane = slicer.util.arrayFromVTKMatrix(views.slice_logic(view).GetSliceNode().GetSliceToRAS())
        assert (peak - plane[:3, 3]) @ plane[:3, 2] == pytest.approx(0, abs=1e-3)
    assert layers()[1] is result.get("label_entropy")


def probe_sample(result):
    return result.get("sample_volume").GetParentTransformNode().GetTransformFromParent().TransformPoint(10, -20, 15)


def flip_through_samples(user, result):
    """Returns where each drawn sample takes one point."""
    assert not user.ui.sampleSlider.enabled
    user.enter("drawCountBox", 2)
    user.click("oracleSampleButton")  # draws the samples first
    user.wait()
    assert user.ui.sampleLabel.text == f"Sample {result.summary['oracle']['sample']}"
    assert set(result.drawn_samples) == {0, 1, result.oracle_sample, *(mode["sample"] for mode in result.modes)}
    for index, mode in enumerate(result.modes):
        user.choose("modeBox", user.ui.modeBox.itemText(index))
        assert user.ui.sampleLabel.text == f"Sample {mode['sample']}"

    positions = {}
    for index, number in enumerate(result.drawn_samples):
        user.enter("sampleSlider", index)
        positions[number] = probe_sample(result)
    assert len(set(positions.values())) > 1
    mean = result.transform.GetTransformFromParent().TransformPoint(10, -20, 15)
    assert np.linalg.norm(np.array(list(positions.values())) - mean, axis=1).max() < 8
    assert result.get("sample_labels").GetDisplayVisibility()
    result.get("sample_browser").SetSelectedItemNumber(0)  # as Slicer's sequence toolbar does
    assert user.ui.sampleSlider.value == 0
    return positions


def rigid(degrees, shift):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift
    return matrix


def test_oblique_scans_under_parent_transforms(user):
    fixed_parent, moving_parent = rigid((5, 0, -10), (20, -5, 8)), rigid((-6, 9, 4), (-14, 11, 0))
    fixed = add_volume(phantom(make_grid("oblique"), bend)[0], "Fixed")
    scan, truth = phantom(make_grid("oblique", extent=(84, 92, 78)), seed=1)
    moving = add_volume(scan, "Moving")
    outlined = add_volume(Volume(truth.data.astype(np.int16) * 17, truth.grid), "Outlined", label_map=True)
    mask = add_volume(Volume(np.ones(scan.data.shape, np.uint8), scan.grid), "Mask", label_map=True)
    fixed.SetAndObserveTransformNodeID(add_linear_transform(fixed_parent).GetID())
    above = add_linear_transform(moving_parent)
    for node in (moving, outlined, mask):
        node.SetAndObserveTransformNodeID(above.GetID())
    user.choose("fixedSelector", fixed)
    user.choose("movingSelector", moving)
    user.choose("movingLabelsSelector", outlined)
    user.unfold("advancedSection")
    user.choose("movingMaskSelector", mask)
    user.choose("initialTransformSelector", fixed.GetParentTransformNode())
    user.choose("modelBox", "None (fit to these scans)")
    result = apply_quickly(user)

    assert moving.GetParentTransformNode() is above
    assert_transform_gives_warped(moving, result)
    assert labels.structures_of(result.labels) == labels.structures_of(outlined)
    assert [row["label"] for row in result.structures] == [17 * part for part in range(1, 7)]
    assert user.ui.oracleLabel.visible
    for control in (user.ui.oracleButton, user.ui.oracleSampleButton):
        assert not control.enabled
        assert "needs the fixed image's labels" in control.toolTip

    in_fixed = np.array([[-8.0, 8, 3], [9, -10, -3]])
    markups = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLMarkupsFiducialNode", "Targets")
    for name, position in zip("AB", bend(in_fixed), strict=True):
        markups.AddControlPoint(position, name)
    markups.SetAndObserveTransformNodeID(above.GetID())
    user.choose("pointsSelector", markups)
    user.click("carryButton")
    user.wait()
    carried, (first, second) = result.get("points"), tables.rows_of(result.get("point_errors"))
    found = slicer.util.arrayFromMarkupsControlPoints(carried, world=True)
    assert np.linalg.norm(found - apply_matrix(fixed_parent, in_fixed), axis=1).max() < 1.0
    assert carried.GetNthControlPointLabel(0) == f"A ±{first['error_mm']:.1f} mm"
    assert 0 < second["error_mm"] < 5


@pytest.mark.parametrize(("start", "shift"), [("placed", (0, 0, 0)), ("centres", (300, 0, 0)), ("mass", (306, 0, 0))])
def test_each_start_gives_its_initial_transform(tmp_path, monkeypatch, start, shift):
    from bayesreg import io
    from bayesreg.sir import tasks

    scans = {
        "fixed": phantom(make_grid(scale=2))[0],
        "moving": phantom(make_grid(scale=2, centre=(300, 0, 0)), lambda points: points - (306, 0, 0))[0],
    }
    files, given = {role: tmp_path / f"{role}.nrrd" for role in scans}, {}
    for role, scan in scans.items():
        io.write_image(scan, files[role])
    monkeypatch.setattr(tasks, "run_and_save", lambda method, settings, inputs, *_, **__: given.update(inputs))
    tasks.register(
        tmp_path, None, files=files, names={}, structures=[], warnings=[], settings={}, report=False, start=start
    )
    np.testing.assert_allclose(given["initial_transform"](np.zeros((1, 3)))[0], shift, atol=0.7)


def test_the_advanced_choices_reach_the_engine_and_the_registered_scan(user):
    scan = phantom(make_grid(scale=2))[0]
    tens = Volume((10 * np.round(scan.data / 10)).astype(np.int16), scan.grid)
    user.choose("fixedSelector", add_volume(phantom(make_grid(scale=2), bend)[0], "Fixed"))
    user.choose("movingSelector", add_volume(tens, "Moving"))
    user.unfold("advancedSection")
    user.choose("similarityBox", "Mutual information")
    user.enter("smoothnessBox", 4)
    user.choose("interpolationBox", "Nearest neighbour")
    user.click("keepTypeBox")
    user.click("affineBox")
    result = apply_quickly(user)

    used, warped = result.summary["settings"], slicer.util.arrayFromVolume(result.warped)
    assert (used["similarity"], used["smoothness"], used["affine"]) == ("mi", 4, False)
    assert warped.dtype == np.int16
    assert 5 < len(np.unique(warped)) <= len(np.unique(tens.data)) + 1  # one more for what lies outside


def test_a_rigid_ct_to_mr_pair(user, shared_data, tmp_path):
    """A real thigh, with a known motion added to scans that were published aligned."""
    folder = shared_data / "thigh_ct_mr" / "STS_002"
    points = {side: read_points(folder / f"{side}_points.csv").positions for side in ("fixed", "moving")}
    user.unfold("advancedSection")
    user.choose("modelBox", "brain")  # left over from a deformable run
    user.choose("freedomBox", "Rigid")
    assert not user.ui.modelBox.enabled
    for side in points:
        user.choose(f"{side}Selector", volumes.read_volume(folder / f"{side}.nii.gz", side))
    apply_quickly(user)
    user.application.save_scene(tmp_path / "rigid.mrb")
    user.application.reset()
    user = User(user.application, "StructSIR")
    user.application.load_scene(tmp_path / "rigid.mrb")

    (result,) = user.panel.logic.results()
    assert user.ui.freedomBox.currentText == "Rigid"
    assert user.ui.choicesLabel.text.startswith("Pose: rigid.")
    matrix = np.linalg.inv(slicer.util.arrayFromTransformMatrix(result.transform))
    np.testing.assert_allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=1e-5)
    before, after = (
        np.linalg.norm(found - points["moving"], axis=1).mean()
        for found in (points["fixed"], apply_matrix(matrix, points["fixed"]))
    )
    assert after < 3 < before
    for button in ("beforeButton", "afterButton", "jacobianButton", "spreadButton"):
        user.click(button)
    assert views.legend_titles() == ["Error (mm)"]
    user.enter("drawCountBox", 2)
    user.click("drawButton")
    user.wait()
    assert user.ui.sampleLabel.text == "Sample 0"


def test_the_engines_refusal_names_the_node(user):
    scan, _ = phantom(make_grid(scale=2))
    user.choose("fixedSelector", add_volume(scan, "Fixed"))
    user.choose("movingSelector", add_volume(Volume(np.ones_like(scan.data), scan.grid), "Flat scan"))
    before = scene_state()
    user.click("applyButton")
    user.wait()
    assert "Flat scan" in user.application.dialogs.errors[0].text
    assert ".nrrd" not in user.status
    assert scene_state() == before


def test_fixed_labels_are_paired_by_name_and_doubtful_pairings_are_warned_of(user, tmp_path):
    from StructSIRLib.run import Run

    scan, truth = phantom(make_grid(scale=2))
    volume = add_volume(scan, "Scan")
    two_parts = add_volume(Volume(truth.data.clip(max=2), truth.grid), "Parts", label_map=True)
    path = labels.write_labels(two_parts, volume, tmp_path / "parts.nrrd")

    def written(moving_names, fixed_names):
        nodes = [
            labels.read_segmentation(path, "S", [labels.Structure(*each, (1, 0, 0)) for each in enumerate(names, 1)])
            for names in (moving_names, fixed_names)
        ]
        arguments = Run(volume, volume, *nodes, None, None, None).write_inputs(tmp_path)
        return read_labels(arguments["files"]["fixed_labels"]).data, arguments["warnings"]

    swapped, warnings = written(("Rim", "Core"), ("core", "rim"))
    np.testing.assert_array_equal(swapped, np.array([0, 2, 1])[truth.data.clip(max=2)])
    assert warnings == []
    unchanged, (warning,) = written(("Rim", "Core"), ("Segment_1", "Segment_2"))
    np.testing.assert_array_equal(unchanged, truth.data.clip(max=2))
    assert "pair them by label value" in warning


def test_apply_says_what_is_missing(user):
    scan, truth = phantom(make_grid(scale=4))
    first, second, outlined = add_volume(scan, "A"), add_volume(scan, "B"), add_volume(truth, "L", label_map=True)
    for selector, node, reason in (
        ("fixedSelector", None, "Choose a fixed volume and a moving volume."),
        ("fixedSelector", first, "Choose a moving volume."),
        ("movingSelector", first, "are the same"),
        ("fixedLabelsSelector", outlined, "are the same"),
        ("movingSelector", second, "Choose the moving labels too"),
    ):
        user.choose(selector, node)
        assert not user.ui.applyButton.enabled
        assert reason in user.status
        assert reason in user.ui.applyButton.toolTip
    user.choose("movingLabelsSelector", outlined)
    assert user.ui.applyButton.enabled
    assert user.ui.fixedSelector.nodeCount() == 2  # not the label map


def test_deleting_a_chosen_scan_does_not_choose_another(user):
    scan, _ = phantom(make_grid(scale=4))
    first, _, third = (add_volume(scan, name) for name in "ABC")
    user.choose("fixedSelector", first)
    user.choose("movingSelector", third)
    slicer.mrmlScene.RemoveNode(first)
    assert user.ui.fixedSelector.currentNode() is None
    assert user.status == "Choose a fixed volume."


def test_the_panel_opens_simple_and_explains_every_control(user):
    assert user.controls_without_tooltip() == []
    assert user.ui.presetBox.visible
    assert not user.ui.seedBox.visible
    assert not user.ui.resultsSection.visible


def test_the_model_box_lists_the_bundled_models(user):
    from bayesreg.io.checkpoints import bundled_checkpoints

    box = user.ui.modelBox
    assert [box.itemText(index) for index in range(2, box.count)] == bundled_checkpoints("sir")


def test_a_scene_from_a_newer_version_is_refused_plainly(user):
    user.panel.logic.settings.node.SetParameter("format_version", "2")
    assert "newer version" in user.status
    assert not user.ui.applyButton.enabled

    summary = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTextNode", "Later")
    summary.SetAttribute("BayesianRegistration.Module", "StructSIR")
    summary.SetAttribute("BayesianRegistration.FormatVersion", "3")
    with pytest.raises(BayesRegError, match="'Later' was saved by a newer version"):
        user.panel.logic.results()


def test_a_result_without_doubts_says_so_and_states_its_error(user, tmp_path):
    from bayesreg_slicer.results import Result

    (tmp_path / "summary.json").write_text('{"doubtful_regions": [], "mean_displacement_std_mm": 1.234}')
    user.panel.logic.settings["result"] = Result.create("StructSIR", "Run", tmp_path).node
    assert user.ui.verdictLabel.text.startswith(
        "No automatic check found a fault, and the expected error averages 1.2 mm"
    )
    assert not user.ui.doubtsTable.visible


def test_warnings_are_shown_as_text(user, tmp_path):
    from bayesreg_slicer.results import Result

    (tmp_path / "summary.json").write_text('{"probably_failed": true, "warnings": ["The scans overlap by <20%."]}')
    user.panel.logic.settings["result"] = Result.create("StructSIR", "Run", tmp_path).node
    assert user.ui.verdictLabel.text.startswith("The registration probably failed")
    assert user.ui.warningsLabel.visible
    assert "The scans overlap by &lt;20%." in user.ui.warningsLabel.text


@pytest.mark.parametrize("cancelled", [False, True])
def test_the_preview_shows_the_transform_early_and_leaves_nothing_behind(user, cancelled):
    fixed = add_volume(phantom(make_grid(), bend)[0], "Fixed")
    moving = add_volume(phantom(make_grid("oblique"), seed=1)[0], "Moving")
    moving.SetAndObserveTransformNodeID(add_linear_transform(rigid((-6, 9, 4), (-4, 3, 0))).GetID())
    slicer.util.setSliceViewerLayers(moving)
    user.choose("fixedSelector", fixed)
    user.choose("movingSelector", moving)
    before = scene_state()
    user.click("applyButton")
    slicer.app.run_until(lambda: layers()[1] is not None, seconds=300)
    background, preview, _ = layers()
    assert (background, preview.GetName(), preview.GetSaveWithScene()) == (fixed, "Unchecked preview", False)
    shown = as_displayed(preview, fixed)
    if cancelled:
        user.click("cancelButton")
    user.wait()
    assert not [node for node in slicer.mrmlScene.GetNodes() if "preview" in (node.GetName() or "")]
    if cancelled:
        assert scene_state() == before
    else:
        warped = slicer.util.arrayFromVolume(user.panel.logic.results()[-1].warped)
        assert np.percentile(np.abs(shown - warped), 99.9) < 0.01 * warped.max()
