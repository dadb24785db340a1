"""The GroupwiseBayes panel."""

from __future__ import annotations

from functools import partial
from typing import Any

import qt
import slicer

from bayesreg.groupwise.modalities import COMMON_MODALITIES
from bayesreg_slicer import controls, display
from bayesreg_slicer.choosers import ModelChooser
from bayesreg_slicer.panel import ModulePanel
from bayesreg_slicer.scene import Node
from GroupwiseBayesLib.logic import MODALITY_ATTRIBUTE, GroupwiseBayesLogic
from GroupwiseBayesLib.result import GroupwiseBayesResult

_FREEDOMS = {"Automatic": "auto", "Deformable": "deformable", "Affine": "affine", "Rigid": "rigid"}
_METHODS = {
    "Automatic": "auto",
    "Bayesian": "bayes",
    "X-CoReg": "xcoreg",
    "Local correlation": "local",
    "APE": "ape",
    "CTE": "cte",
}
# The parameters of a deformation, which a rigid or affine run leaves out, and their controls.
_DEFORMATION = {"checkpoint": "modelBox", "refine": "refineBox", "method": "methodBox", "smoothness": "smoothnessBox"}
_STARTS = {"Affine": "affine", "Rigid": "rigid", "As they lie": "none"}
_MODALITY_TIP = (
    "<p>The contrast of this scan. Choose one or type your own; left empty, it is judged from the image.</p>"
)
_MODALITY_WIDTH = 110
# What a scan can have beside it, and the selector of each.
_COMPANIONS = {"labels": "labelsSelector", "masks": "maskSelector"}
# How to read each view.
_VIEWS = {
    "before": "{name}, before registration.",
    "after": "{name}, registered. As you flip through the group, the anatomy should hold still.",
    "template": "The average of the {modality} scans. Blur shows where they disagree.",
    "anatomy": "The most probable class at each place, over {name}. Classes are found without labels.",
    "map": "Bright: class {number} is probable here. Shown over {name}.",
    "labels": "The scans' labels, fused by a vote, over {name}.",
    "uncertainty": "Bright: {name} is expected to lie further from the group here. A wrong match may not show.",
    "entropy": "Bright: the scans leave the class of this place in doubt. Shown over {name}.",
    "probability": "Coloured: the fused label is in doubt here, and the darker the less probable. Shown over {name}.",
}
_VELOCITY_SPREAD = "Bright: the images say little about how {name} deforms here. A wrong match does not show."
_LEFT_OUT = "{name} was left out of the group. It is only placed, and not deformed."


class GroupwiseBayesWidget(ModulePanel):
    logic: GroupwiseBayesLogic
    SUBJECT = ("volumes",)
    OUTPUTS = ("output",)

    def create_logic(self) -> GroupwiseBayesLogic:
        return GroupwiseBayesLogic()

    def connect_controls(self) -> None:
        ui = self.ui
        self._view, self._listed_scans, self._listed_result = "after", list[Any](), None
        self.modality_boxes: list[Any] = []
        ModelChooser(self, "group")
        self.bind("freedom", ui.freedomBox, _FREEDOMS)
        self.bind("refine", ui.refineBox)
        self.bind("method", ui.methodBox, _METHODS)
        self.bind("start", ui.startBox, _STARTS)
        self.bind("smoothness", ui.smoothnessBox)
        self.bind("device", ui.deviceBox, controls.DEVICES)
        self.bind_result("output", ui.outputSelector)
        self.bind_result("result", ui.resultSelector)

        self.on_change(ui.addSelector, "currentNodeChanged(vtkMRMLNode*)", lambda node: self._add([node]))
        self.on_change(ui.scansTable, "cellClicked(int,int)", lambda _: self.refresh())
        for kind, selector in _COMPANIONS.items():
            self.on_change(getattr(ui, selector), "currentNodeChanged(vtkMRMLNode*)", partial(self._accompany, kind))
        self.on_click(ui.addAllButton, lambda: self._add(self.logic.scans_in_scene()))
        self.on_click(ui.removeButton, self._remove_selected)
        self.on_click(ui.clearButton, lambda: self._store("volumes", []))
        self.on_click(ui.applyButton, self._apply)
        for view in _VIEWS:
            self.on_click(getattr(ui, f"{view}Button"), partial(self._show, view))
        self.on_change(ui.scanSlider, "valueChanged(int)", lambda _: self._show(self._view))
        self.on_change(ui.classBox, "valueChanged(int)", lambda _: self._show("map"))
        self.on_change(ui.fitsTable, "cellClicked(int,int)", self._show_scan)
        self.on_click(ui.reportButton, lambda: self.export_report(self._result))

    def missing_input(self) -> str:
        settings = self.logic.settings
        if len(settings["volumes"]) < 2:
            return "Add at least two scans."
        unlabelled = [scan for scan in settings["volumes"] if self.logic.companion(scan, "labels") is None]
        if 0 < len(unlabelled) < len(settings["volumes"]):
            return f"Choose labels for {unlabelled[0].GetName()} too, or for no scan."
        if self._may_deform and settings["checkpoint"] == "none" and not settings["refine"]:
            return "With no model and no refinement nothing would register. Turn one of them on under Advanced."
        return ""

    def update_controls(self) -> None:
        ui, settings = self.ui, self.logic.settings
        ui.addSelector.setCurrentNode(None)
        self._list_scans(settings["volumes"])
        self._show_companions(settings["volumes"])
        for button in (ui.removeButton, ui.clearButton):
            self.disable_because(button, "" if settings["volumes"] else "The list is empty.")
        for name in (*_DEFORMATION.values(), "modelFileButton"):
            self.disable_because(getattr(ui, name), "" if self._may_deform else "Only a deformation uses this.")
        ui.resultsSection.visible = bool(self.logic.result_nodes())
        ui.resultControls.visible = settings["result"] is not None
        controls.show_warnings(ui.warningsLabel, [] if settings["result"] is None else self._result.warnings)
        ui.verdictLabel.visible = ui.choicesLabel.visible = settings["result"] is not None
        if settings["result"] is None:
            return
        result = self._result
        ui.verdictLabel.text = result.verdict
        ui.choicesLabel.text = controls.choices_text(result.summary.get("choices", []))
        if self._listed_result is not result.node:
            self._listed_result = result.node
            self._list_result(result)
        for view in _VIEWS:
            reason = result.why_unavailable(view, ui.scanSlider.value, ui.classBox.value)
            self.disable_because(getattr(ui, f"{view}Button"), reason)
        self.disable_because(ui.reportButton, "" if result.get("report") else "This result has no report.")

    @property
    def _result(self) -> GroupwiseBayesResult:
        return GroupwiseBayesResult(self.logic.settings["result"])

    @property
    def _may_deform(self) -> bool:
        return self.logic.settings["freedom"] not in ("affine", "rigid")

    def _list_scans(self, scans: list[Node]) -> None:
        """The boxes are made anew only when the list changes, since the user may be typing in one."""
        table, listed = self.ui.scansTable, [(scan, scan.GetName()) for scan in scans]
        if listed != self._listed_scans or not scans:
            self._listed_scans = listed
            self.removeObservers(self._on_scan_changed)
            for scan in dict.fromkeys(scans):
                self.addObserver(scan, "ModifiedEvent", self._on_scan_changed)
            controls.fill_table(
                table, ["Scan", "Modality", *map(str.capitalize, _COMPANIONS)], [[name] for _, name in listed]
            )
            self.modality_boxes = [self._modality_box(scan) for scan in scans]
            for row, box in enumerate(self.modality_boxes):
                table.setCellWidget(row, 1, box)
            table.setColumnWidth(1, _MODALITY_WIDTH)
            table.resizeRowsToContents()
        for scan, box in zip(scans, self.modality_boxes, strict=True):
            text = self.logic.modality_of(scan)
            if scan.GetAttribute(MODALITY_ATTRIBUTE) == "" and not box.currentText:
                continue  # the user has emptied the box, to type in it
            if text:
                self.logic.set_modality(scan, text)  # a guess too, so that it outlives the name that it came from
            if box.currentText != text:
                box.setEditText(text)

    def _selected_scan(self) -> Node:
        row, listed = self.ui.scansTable.currentRow(), self.logic.settings["volumes"]
        return listed[row] if 0 <= row < len(listed) else None

    def _show_companions(self, scans: list[Node]) -> None:
        selected = self._selected_scan()
        for column, (kind, name) in enumerate(_COMPANIONS.items(), 2):
            selector = getattr(self.ui, name)
            selector.setCurrentNode(selected and self.logic.companion(selected, kind))
            self.disable_because(selector, "" if selected else "Click the name of a scan in the list first.")
            for row, scan in enumerate(scans):
                node = self.logic.companion(scan, kind)
                self.ui.scansTable.setItem(row, column, qt.QTableWidgetItem(node.GetName() if node else ""))

    def _accompany(self, kind: str, node: Node) -> None:
        if (scan := self._selected_scan()) is not None:
            self.logic.set_companion(scan, kind, node)
        self.refresh()

    def _on_scan_changed(self, *_: object) -> None:
        self.refresh()

    def _modality_box(self, scan: Node) -> Any:
        def choose(text: str) -> None:
            with slicer.util.NodeModify(self.logic.settings.node), slicer.util.NodeModify(scan):
                self.logic.set_modality(scan, text)

        box = qt.QComboBox()
        box.setEditable(True)
        box.addItems(["", *COMMON_MODALITIES])
        box.toolTip = _MODALITY_TIP
        self.on_change(box, "editTextChanged(QString)", choose)
        return box

    def _list_result(self, result: GroupwiseBayesResult) -> None:
        ui, scans = self.ui, result.scans
        ui.scanSlider.setRange(0, len(scans) - 1)
        ui.classBox.setRange(1, result.classes)
        columns = {
            "Scan": [scan["name"] for scan in scans],
            "Modality": [scan["modality"] for scan in scans],
            "Fit": [_fit_text(scan) for scan in scans],
            "Deformation\n(mm)": [f"{scan['deformation_mm']:.1f}" for scan in scans],
        }
        if result.states_errors:
            columns["Expected\nerror (mm)"] = [f"{scan['expected_error_mm']:.2f}" for scan in scans]
        controls.fill_table(ui.fitsTable, list(columns), list(zip(*columns.values(), strict=True)))
        ui.uncertaintyButton.text = "Expected error" if result.states_errors else "Velocity spread"
        ui.viewLabel.text = ""

    def _add(self, scans: list[Node]) -> None:
        listed = self.logic.settings["volumes"]
        self._store("volumes", [*listed, *(scan for scan in scans if scan is not None and scan not in listed)])

    def _remove_selected(self) -> None:
        if (selected := self._selected_scan()) is not None:
            self._store("volumes", [scan for scan in self.logic.settings["volumes"] if scan is not selected])
        else:
            self.say("Click the name of the scan to remove first.")

    def _apply(self) -> None:
        settings = self.logic.settings
        modalities = [self.logic.modality_of(scan) for scan in settings["volumes"]]
        options = {key: settings[key] for key in self.logic.PARAMETERS}
        options["smoothness"] = options["smoothness"] or None
        if not self._may_deform:
            options = {key: value for key, value in options.items() if key not in _DEFORMATION}
        for kind in _COMPANIONS:
            nodes = [self.logic.companion(scan, kind) for scan in settings["volumes"]]
            options[kind] = nodes if any(nodes) else None
        options["replace"] = self.chosen_result("output", GroupwiseBayesResult)
        self.watch(self.logic.start_register(settings["volumes"], modalities=modalities, **options), self._open)

    def _open(self, result: GroupwiseBayesResult) -> None:
        self.logic.settings.update(result=result.node, output=result.node)
        self._show("after")
        display.fit_slices()

    def _show_scan(self, row: int) -> None:
        self.ui.scanSlider.value = row
        self._show(self._view)

    def _show(self, view: str) -> None:
        result, scan, number = self._result, self.ui.scanSlider.value, self.ui.classBox.value
        self._view = view
        reason = result.why_unavailable(view, scan, number)
        if not reason:
            result.show(view, scan, number)
        caption = _VELOCITY_SPREAD if view == "uncertainty" and not result.states_errors else _VIEWS[view]
        if view == "after" and result.scans[scan].get("left_out"):
            caption = _LEFT_OUT
        self.ui.viewLabel.text = reason or caption.format(number=number, **result.scans[scan])
        self.ui.fitsTable.selectRow(scan)
        self.refresh()


def _fit_text(scan: dict[str, Any]) -> str:
    return "Left out" if scan.get("left_out") else f"{scan['fit']:.2f}{' (poor)' * scan['fits_badly']}"
