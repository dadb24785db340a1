"""The GroupwiseBayes panel and logic, with the real worker."""

import json
from pathlib import Path

import numpy as np
import pytest
import slicer
from scipy.spatial.distance import pdist

from bayesreg.errors import BayesRegError, Cancelled
from bayesreg.spatial import Volume
from phantoms import bend, make_grid, phantom
from SlicerHarness import faults, views
from SlicerHarness.checks import (
    add_linear_transform,
    add_volume,
    as_displayed,
    assert_nothing_left_behind,
    listed_volumes,
    scene_state,
)
from SlicerHarness.user import User

RELEASED_SCENE = Path(__file__).parents[1] / "Released" / "0.1.0" / "stored" / "GroupwiseBayes.mrb"


@pytest.fixture
def user(application):
    return User(application, "GroupwiseBayes")


@pytest.fixture
def scans(application):
    volumes = {
        "visit1_T1w": phantom(make_grid("ras"))[0],
        "visit1 T2": phantom(make_grid("oblique"), lambda points: bend(points, 1), contrast=1)[0],
        "scan 3": phantom(make_grid("lps"), lambda points: bend(points, -2.5), seed=1)[0],
    }
    return [add_volume(volume, name) for name, volume in volumes.items()]


def layers():
    composite = views.slice_logic().GetSliceCompositeNode()
    return composite.GetBackgroundVolumeID(), composite.GetForegroundVolumeID(), composite.GetLabelVolumeID()


def modalities(user):
    return [box.currentText for box in user.panel.modality_boxes]


def column(user, title):
    """The cells of the results' table under a title, or None."""
    table = user.ui.fitsTable
    for number in range(table.columnCount):
        if table.horizontalHeaderItem(number).text().replace("\n", " ") == title:
            return [table.item(row, number).text() for row in range(table.rowCount)]
    return None


def show_summary(user, folder, images, **rest):
    """A result that has a summary and no nodes."""
    from bayesreg_slicer.results import Result

    usual = {"modality": "t1", "fit": 1, "fits_badly": False, "deformation_mm": 0}
    summary = {"classes": 1, "images": [usual | image for image in images], **rest}
    (folder / "summary.json").write_text(json.dumps(summary))
    user.panel.logic.settings["result"] = Result.create("GroupwiseBayes", "Run", folder).node


@pytest.fixture
def engine_calls(monkeypatch):
    """Runs the worker's task in this process as far as the engine, and keeps the settings and masks that reach it."""
    from bayesreg import worker
    from bayesreg.groupwise import tasks

    def keep(_, settings, *, masks, **__):
        calls.append((settings, masks))
        raise Cancelled("That is all.")

    calls = []
    monkeypatch.setattr(tasks, "register_group", keep)
    monkeypatch.setattr(worker, "write_job", lambda folder, _, given: tasks.register(folder / "out", None, **given))
    return calls


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def test_the_list_guesses_modalities_and_keeps_corrections(user, scans):
    assert user.controls_without_tooltip() == []
    user.ui.addSelector.setCurrentNode(scans[1])
    assert (user.ui.applyButton.enabled, user.status) == (False, "Add at least two scans.")
    user.click("addAllButton")
    assert modalities(user) == ["t2", "t1", ""]
    user.choose(user.panel.modality_boxes[2], "flair")
    user.click_cell("scansTable", 0)
    user.click("removeButton")
    assert modalities(user) == ["t1", "flair"]
    slicer.mrmlScene.RemoveNode(scans[0])
    assert (modalities(user), user.ui.applyButton.enabled) == (["flair"], False)


def test_a_renamed_scan_keeps_its_modality(user, scans):
    user.click("addAllButton")
    user.choose(user.panel.modality_boxes[2], "flair")
    scans[2].SetName("follow-up")
    scans[0].SetName("baseline")
    assert [user.ui.scansTable.item(row, 0).text() for row in range(3)] == ["baseline", "visit1 T2", "follow-up"]
    assert modalities(user) == ["t1", "t2", "flair"]
    user.choose(user.panel.modality_boxes[1], "")
    assert modalities(user) == ["t1", "", "flair"]


def test_clicking_through_a_group(user, scans, tmp_path, monkeypatch):
    faults.remember(monkeypatch, tmp_path)
    shift = np.eye(4)
    shift[:3, 3] = 6, -4, 3
    scans[2].SetAndObserveTransformNodeID(add_linear_transform(shift).GetID())
    user.click("addAllButton")
    user.choose(user.panel.modality_boxes[2], "t1")
    user.click("applyButton")
    user.wait()
    assert user.status == "Finished.", user.application.dialogs.errors
    assert len(listed_volumes()) == 6
    transform, count = user.panel.logic.results()[0].transform(2), slicer.mrmlScene.GetNumberOfNodes()
    user.click("applyButton")
    user.wait()
    (result,) = user.panel.logic.results()
    assert (result.transform(2), slicer.mrmlScene.GetNumberOfNodes()) == (transform, count)
    first, third = (slicer.util.arrayFromVolume(result.warped(number)) for number in (0, 2))
    assert correlation(first, third) > 0.98 > 0.9 > correlation(first, as_displayed(scans[2], result.warped(0)))
    assert (sorted(result.summary["templates"]), result.warnings) == (["t1", "t2"], [])
    assert user.ui.verdictLabel.text.startswith("Every scan fits the group, and the expected error averages 0.")
    errors = [scan["expected_error_mm"] for scan in result.scans]
    assert list(map(float, column(user, "Expected error (mm)"))) == pytest.approx(errors, abs=0.005)
    assert all(choice["why"] in user.ui.choicesLabel.text for choice in result.summary["choices"])
    assert "Smoothness: " in user.ui.choicesLabel.text

    user.enter("scanSlider", 1)
    assert layers() == (result.warped(1).GetID(), None, None)
    user.click("beforeButton")
    user.click_cell("fitsTable", 2)
    assert layers()[0] == scans[2].GetID()
    user.click("templateButton")
    assert layers()[0] == result.template("t1").GetID()
    user.click("anatomyButton")
    assert layers()[2] == result.get("anatomy").GetID()
    user.enter("classBox", 3)
    assert layers()[1] == result.structural_map(3).GetID()
    user.click("uncertaintyButton")
    assert views.legend_titles() == ["Error (mm)"]
    shown, whole = slicer.mrmlScene.GetNodeByID(layers()[1]), result.expected_error(2)
    head = as_displayed(result.warped(2), whole) > 20
    in_body, everywhere = (slicer.util.arrayFromVolume(node) for node in (shown, whole))
    np.testing.assert_array_equal(in_body[head], everywhere[head])
    assert in_body[0, 0, 0] == 0 < everywhere[0, 0, 0]
    assert everywhere[head].mean() == pytest.approx(errors[2], rel=0.3)
    user.click("entropyButton")
    assert (layers()[1], views.legend_titles()) == (result.get("anatomy_entropy").GetID(), ["Entropy (nats)"])
    assert "needs labels" in user.ui.probabilityButton.toolTip
    user.screenshot(tmp_path / "panel.png")
    assert "Groupwise registration of 3 scans" in result.export_report(tmp_path / "report.html").read_text("utf-8")
    assert user.panel.logic.scans_in_scene() == scans

    scans[2].SetAndObserveTransformNodeID(result.transform(2).GetID())
    assert correlation(third, as_displayed(scans[2], result.warped(2))) > 0.999

    user.application.save_scene(tmp_path / "group.mrb")
    user.application.load_scene(tmp_path / "group.mrb")
    assert modalities(user) == ["t1", "t2", "t1"]
    user.click("afterButton")
    assert layers()[0] == user.panel.logic.results()[0].warped(2).GetID()


def test_the_verdict_names_the_scan_that_fits_badly(user, tmp_path):
    show_summary(user, tmp_path, [{"name": "A"}, {"name": "B", "fits_badly": True}])
    assert user.ui.verdictLabel.visible
    assert user.ui.verdictLabel.text.startswith("The fit is poor for B,")


def test_a_scan_that_was_left_out_is_named_and_counts_for_nothing(user, tmp_path):
    heads = [{"name": name, "left_out": False, "expected_error_mm": mm} for name, mm in (("A", 0.4), ("B", 0.8))]
    knee = {"name": "Knee", "modality": "pd", "fit": 0.1, "fits_badly": True, "left_out": True, "expected_error_mm": 30}
    show_summary(user, tmp_path, [*heads, knee], templates={"t1": "template_t1.nii.gz"})
    assert user.ui.verdictLabel.text.startswith(
        "Knee did not belong and was left out, and the others' expected error averages 0.6 mm,"
    )
    assert column(user, "Fit") == ["1.00", "1.00", "Left out"]
    user.click_cell("fitsTable", 2)
    assert not user.ui.templateButton.enabled
    assert "no other scan has its modality" in user.ui.templateButton.toolTip


def test_a_released_result_shows_what_it_has_under_its_own_name(user):
    user.application.load_scene(RELEASED_SCENE)
    user.click("uncertaintyButton")
    assert (user.ui.uncertaintyButton.text, views.legend_titles()) == ("Velocity spread", ["Velocity spread (mm)"])
    assert "expected" not in user.ui.verdictLabel.text + user.ui.viewLabel.text
    assert (column(user, "Expected error (mm)"), column(user, "Fit")) == (None, ["0.96", "0.96"])
    assert not user.ui.entropyButton.enabled
    assert "earlier release" in user.ui.entropyButton.toolTip


def test_a_scene_keeps_its_smoothness_whichever_release_saved_it(user, scans, engine_calls, tmp_path):
    user.click("addAllButton")
    user.application.save_scene(tmp_path / "new.mrb")
    for scene in (RELEASED_SCENE, tmp_path / "new.mrb"):
        user.application.load_scene(scene)
        user.choose("freedomBox", "Deformable")
        user.click("applyButton")
    assert [settings.smoothness for settings, _ in engine_calls] == [1, None]


def test_the_parameters_of_a_deformation_reach_the_engine_only_if_it_may_deform(user, scans, engine_calls):
    user.click("addAllButton")
    user.unfold("advancedSection")
    user.choose("methodBox", "Bayesian")
    user.choose("modelBox", "brain-group")
    user.enter("smoothnessBox", 4)
    user.click("applyButton")
    user.choose("freedomBox", "Rigid")
    assert not any(box.enabled for box in (user.ui.modelBox, user.ui.refineBox, user.ui.smoothnessBox))
    user.click("applyButton")
    assert [(each.freedom, each.method, each.model, each.smoothness) for each, _ in engine_calls] == [
        ("auto", "bayes", "brain-group", 4),
        ("rigid", "auto", None, None),
    ]


def test_a_rigid_group_is_not_deformed(user, scans):
    result = user.panel.logic.register(scans, freedom="rigid", report=False)
    points = np.array([[0.0, 0, 0], [15, 5, 0], [-8, 18, 4], [3, -12, 14]])
    moved = [result.transform(2).GetTransformFromParent().TransformPoint(point) for point in points]
    np.testing.assert_allclose(pdist(moved), pdist(points), atol=1e-3)
    for view in ("template", "anatomy", "map", "uncertainty", "entropy"):
        result.show(view, 2)


def test_cancelling_leaves_the_scene_as_it_was(user, scans):
    user.click("addAllButton")
    before = scene_state()
    user.click("applyButton")
    user.click("cancelButton")
    user.wait()
    assert scene_state() == before
    assert_nothing_left_behind()


def test_labels_are_fused(user, tmp_path):
    logic = user.panel.logic
    pairs = [phantom(make_grid(), lambda points, mm=mm: bend(points, mm)) for mm in (2, -2)]
    scans = [add_volume(image, "T1") for image, _ in pairs]
    with pytest.raises(BayesRegError, match="at least two"):
        logic.register(scans[:1])
    with pytest.raises(BayesRegError, match="2 images but 1 modalities"):
        logic.register(scans, modalities=["t1"])
    user.click("addAllButton")
    for row, (_, labels) in enumerate(pairs):
        assert user.ui.applyButton.enabled == (row == 0)
        user.click_cell("scansTable", row)
        user.choose("labelsSelector", add_volume(labels, f"Labels {row}", True))
    user.application.save_scene(tmp_path / "labelled.mrb")
    user.application.load_scene(tmp_path / "labelled.mrb")
    assert [user.ui.scansTable.item(row, 2).text() for row in (0, 1)] == ["Labels 0", "Labels 1"]
    user.click("applyButton")
    user.wait()
    (result,) = logic.results()
    user.click("labelsButton")
    assert result.get("labels").GetDisplayVisibility()
    assert result.summary["labels"]["dice"] > 0.8
    assert result.get("labels").GetSegmentation().GetNumberOfSegments() == 6
    user.click("probabilityButton")
    probability = result.get("label_probability")
    assert (layers()[1], views.legend_titles()) == (probability.GetID(), ["Probability"])
    coloured = slicer.util.arrayFromVolume(probability) <= probability.GetDisplayNode().GetUpperThreshold()
    disputed = slicer.util.arrayFromVolume(result.get("label_entropy")) > 0.5
    assert coloured[disputed].mean() > 0.9 > 0.5 > coloured.mean()


def test_a_scans_mask_reaches_the_engine(user, scans, engine_calls):
    grid = make_grid("lps")
    half = grid.points()[..., 0] > 0
    user.click("addAllButton")
    user.click_cell("scansTable", 2)
    user.choose("maskSelector", add_volume(Volume(half.astype(np.uint8), grid), "Right half", True))
    user.click("applyButton")
    ((_, received),) = engine_calls
    assert received[:2] == [None, None]
    np.testing.assert_array_equal(received[2].data, half)


def test_the_self_test_passes(application):
    application.load_module("GroupwiseBayes").GroupwiseBayesTest().runTest()
