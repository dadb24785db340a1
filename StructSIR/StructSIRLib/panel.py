"""The StructSIR panel."""

from __future__ import annotations

from functools import partial
from typing import Any

from bayesreg_slicer import controls, display
from bayesreg_slicer.choosers import ModelChooser
from bayesreg_slicer.panel import BUSY, ModulePanel
from bayesreg_slicer.scene import Node
from StructSIRLib import maps, result_tables
from StructSIRLib.landmark_controls import LandmarkControls
from StructSIRLib.logic import StructSIRLogic
from StructSIRLib.result import NEEDS_FIXED_LABELS, StructSIRResult
from StructSIRLib.sequence_controls import SequenceControls
from StructSIRLib.sequence_result import SequenceResult, is_sequence_result

_INPUTS = {
    "fixed": "fixedSelector",
    "moving": "movingSelector",
    "moving_labels": "movingLabelsSelector",
    "fixed_labels": "fixedLabelsSelector",
    "fixed_mask": "fixedMaskSelector",
    "moving_mask": "movingMaskSelector",
    "initial_transform": "initialTransformSelector",
}
_LANDMARKS = ("fixed_landmarks", "moving_landmarks")
# Each output's selector, and the role of the node that it takes.
_OUTPUTS = {
    "output_volume": ("outputVolumeSelector", "warped"),
    "output_transform": ("outputTransformSelector", "transform"),
    "output_inverse": ("outputInverseSelector", "inverse"),
    "output_labels": ("outputLabelsSelector", "labels"),
}
_SIMILARITIES = {
    "Automatic": "auto",
    "Local correlation (like contrasts)": "ncc",
    "Mutual information": "mi",
    "Self-similarity (MIND)": "mind",
}
_STARTS = {"Automatic search": "search", "As they lie": "placed", "Centres": "centres", "Centres of mass": "mass"}
_AUTOMATIC_AT_ZERO = ("smoothness", "candidates", "samples")
# The parameters of a deformation, which a rigid or affine run leaves out, and their controls.
_DEFORMATION = {
    "checkpoint": "modelBox",
    "similarity": "similarityBox",
    "smoothness": "smoothnessBox",
    "affine": "affineBox",
}
_PAIR_PARAMETERS = ("start", "interpolation", "keep_type")
_FOR_PAIRS_ONLY = (
    *("startBox", "interpolationBox", "keepTypeBox"),
    *("fixedMaskSelector", "movingMaskSelector", "initialTransformSelector"),
)
_WIDEST_NAME = 110  # pixels; a longer name wraps, so that a structure's figures fit in the panel
# Each view's button, and how to read it.
_VIEWS = {
    "before": ("beforeButton", "Blue is the fixed scan, and orange the moving scan before registration."),
    "after": ("afterButton", "Blue is the fixed scan, and orange the registered one. Coloured fringes are misfits."),
    "labels": ("labelsButton", "The moving scan's structures, carried to the fixed scan by the samples' vote."),
    "label_entropy": ("labelEntropyButton", "Bright: the samples disagree on the label. 0.7 is an even split of two."),
    "spread": (
        "spreadButton",
        "Bright: the samples scatter most. The lowest values are clear. An error that they all share does not show.",
    ),
    "jacobian": ("jacobianButton", "Red: the moving scan is larger here than the fixed scan. Blue: it is smaller."),
    "oracle": ("oracleButton", "Blue: the best sample corrects the average result. Orange: it spoils it."),
}


class StructSIRWidget(ModulePanel):
    logic: StructSIRLogic
    SUBJECT = ("fixed", "moving", "sequence")
    OUTPUTS = (*_OUTPUTS, "output", *_LANDMARKS)  # another case must not be steered by this one's landmarks either

    def create_logic(self) -> StructSIRLogic:
        return StructSIRLogic()

    def connect_controls(self) -> None:
        ui = self.ui
        for key, selector in _INPUTS.items():
            self.bind(key, getattr(ui, selector))
        for key, (selector, _) in _OUTPUTS.items():
            self.bind(key, getattr(ui, selector))
        self.bind("model", ui.freedomBox, {"Deformable": "deformable", "Affine": "affine", "Rigid": "rigid"})
        self.bind("preset", ui.presetBox, {"Fast": "fast", "Standard": "standard"})
        ModelChooser(self, "sir")
        self.bind("similarity", ui.similarityBox, _SIMILARITIES)
        self.bind("smoothness", ui.smoothnessBox)
        self.bind("start", ui.startBox, _STARTS)
        self.bind("affine", ui.affineBox)
        self.bind("interpolation", ui.interpolationBox, {"Linear": "linear", "Nearest neighbour": "nearest"})
        self.bind("keep_type", ui.keepTypeBox)
        self.bind("candidates", ui.candidatesBox)
        self.bind("samples", ui.samplesBox)
        self.bind("weighting", ui.weightingBox, {"Local": "local", "Global": "global"})
        self.bind("seed", ui.seedBox)
        self.bind("device", ui.deviceBox, controls.DEVICES)
        self.bind_result("result", ui.resultSelector)
        self.bind("draw_count", ui.drawCountBox)
        self.bind("points", ui.pointsSelector)

        self.on_click(ui.demoButton, self._load_demo)
        self.on_click(ui.applyButton, self._apply)
        self.on_click(ui.runAgainButton, self._apply)
        for view, (button, _) in _VIEWS.items():
            self.on_click(getattr(ui, button), partial(self._show, view))
        self.on_click(ui.hideInputsButton, self._hide_input_outlines)
        self.on_click(ui.drawButton, self._draw)
        self.on_click(ui.oracleSampleButton, lambda: self._show_sample(self._result.oracle_sample))
        self.on_click(ui.carryButton, self._carry_points)
        self.on_click(ui.reportButton, lambda: self.export_report(self._result))
        self.on_change(ui.structuresTable, "cellClicked(int,int)", self._jump_to_row)
        self.on_change(ui.doubtsTable, "cellClicked(int,int)", self._jump_to_doubt)
        self.on_change(
            ui.sampleSlider, "valueChanged(int)", lambda at: self._show_sample(self._result.drawn_samples[at])
        )
        self.on_change(ui.modeBox, "activated(int)", self._show_mode)

        self.bind("subject", ui.subjectBox, {"Two scans": "pair", "The frames of a sequence": "sequence"})
        self._sequences = SequenceControls(self)
        self._landmarks = LandmarkControls(self)
        self._listed: tuple[Any, ...] = ()
        self._row_labels: list[int] = []

    def exit(self) -> None:
        self._landmarks.stop()

    def cleanup(self) -> None:
        self._landmarks.stop()
        super().cleanup()

    def missing_input(self) -> str:
        settings = self.logic.settings
        if settings["subject"] == "sequence":
            return "Choose a sequence." if settings["sequence"] is None else ""
        missing = [f"a {role} volume" for role in ("fixed", "moving") if settings[role] is None]
        if missing:
            return f"Choose {' and '.join(missing)}."
        if settings["fixed"] is settings["moving"]:
            return "The fixed and the moving volume are the same. Choose two different scans."
        if settings["fixed_labels"] is not None and settings["moving_labels"] is None:
            return "Choose the moving labels too: the fixed labels only score them."
        return self._landmarks.obstacle()

    def update_controls(self) -> None:
        ui, settings = self.ui, self.logic.settings
        ui.resultsSection.visible = bool(self.logic.result_nodes())
        pair = settings["subject"] == "pair"
        ui.inputsSection.visible = ui.outputsSection.visible = ui.landmarksSection.visible = pair
        ui.sequenceSection.visible = not pair
        for name in _FOR_PAIRS_ONLY:
            self.disable_because(getattr(ui, name), "" if pair else "A sequence does not use this.")
        for name in (*_DEFORMATION.values(), "modelFileButton"):
            self.disable_because(
                getattr(ui, name), "" if settings["model"] == "deformable" else "Only a deformation uses this."
            )
        if pair and settings["initial_transform"] is not None:
            self.disable_because(ui.startBox, "The initial transform is the start.")
        self.removeObservers(self._update_slider)
        node = settings["result"]
        result = node and (SequenceResult(node) if is_sequence_result(node) else StructSIRResult(node))
        controls.show_warnings(ui.warningsLabel, result.warnings if result else [])
        ui.verdictLabel.visible = result is not None
        ui.verdictLabel.text = result.verdict if result else ""
        ui.resultControls.visible = ui.choicesLabel.visible = isinstance(result, StructSIRResult)
        self._sequences.update(result if isinstance(result, SequenceResult) else None)
        self._landmarks.update(result if isinstance(result, StructSIRResult) else None)
        if isinstance(result, StructSIRResult):
            self._update_pair(result)

    def _update_pair(self, result: StructSIRResult) -> None:
        ui, settings = self.ui, self.logic.settings
        ui.choicesLabel.text = result_tables.choices(result)
        for view, (button, _) in _VIEWS.items():
            self.disable_because(getattr(ui, button), result.why_unavailable(view))
        ui.hideInputsButton.visible = bool(self._visible_outlines())
        ui.oracleLabel.visible = result.oracle_sample is None
        busy = "" if self.logic.job is None else BUSY
        self.disable_because(ui.drawButton, busy)
        self.disable_because(ui.oracleSampleButton, NEEDS_FIXED_LABELS if result.oracle_sample is None else busy)
        self.disable_because(ui.modeBox, busy)
        self.disable_because(ui.carryButton, busy if settings["points"] else "Choose points on the moving scan first.")
        self.disable_because(ui.reportButton, "" if result.get("report") else "This result has no report.")
        if self._listed != (listed := (result.node, result.get("structures"))):
            self._listed = listed
            self._list(result)
        if result.drawn_samples:
            self.addObserver(result.get("sample_browser"), "ModifiedEvent", self._update_slider)
        self._update_slider()

    @property
    def _result(self) -> StructSIRResult:
        return StructSIRResult(self.logic.settings["result"])

    def _list(self, result: StructSIRResult) -> None:
        ui = self.ui
        self._row_labels, header, cells = result_tables.structures(result)
        controls.fill_table(ui.structuresTable, header, cells)
        ui.structuresTable.setColumnWidth(0, min(ui.structuresTable.columnWidth(0), _WIDEST_NAME))
        ui.structuresTable.resizeRowsToContents()
        ui.structuresTable.visible = bool(cells)
        controls.fill_table(ui.doubtsTable, ["Do not trust", "Why"], doubts := result_tables.doubts(result))
        ui.doubtsTable.visible = bool(doubts)
        ui.modeBox.clear()
        ui.modeBox.addItems(result_tables.modes(result))
        ui.spreadButton.text = maps.name_of("spread", result.is_calibrated)
        ui.viewLabel.text = ""

    def _update_slider(self, *_: object) -> None:
        """Also follows Slicer's own sequence toolbar."""
        result, slider = self._result, self.ui.sampleSlider
        drawn = result.drawn_samples
        position = max(result.get("sample_browser").GetSelectedItemNumber(), 0) if drawn else 0
        controls.set_slider(slider, position, len(drawn))
        self.disable_because(slider, "" if drawn else "Draw samples first.")
        self.ui.sampleLabel.text = f"Sample {drawn[position]}" if position < len(drawn) else ""

    def _load_demo(self) -> None:
        nodes = self.logic.load_demo()
        self.logic.settings.update(**{key: nodes.get(key) for key in (*_INPUTS, *_LANDMARKS, *_OUTPUTS)})
        display.show_layers(nodes["fixed"], nodes["moving"])
        display.fit_slices()

    def _apply(self) -> None:
        settings = self.logic.settings
        options = {key: settings[key] for key in self.logic.PARAMETERS}
        options |= {key: options[key] or None for key in _AUTOMATIC_AT_ZERO}
        if settings["model"] != "deformable":
            options = {key: value for key, value in options.items() if key not in _DEFORMATION}
        if settings["subject"] == "sequence":
            self._sequences.apply({key: value for key, value in options.items() if key not in _PAIR_PARAMETERS})
        else:
            self._landmarks.stop()
            nodes = {key: settings[key] for key in (*_INPUTS, *_LANDMARKS, *_OUTPUTS)}
            self.watch(
                self.logic.start_register(**nodes, **options, preview=True),
                partial(self._open, self._landmarks.earlier_scale),
            )

    def _open(self, error_scale: tuple[float, float] | None, result: StructSIRResult) -> None:
        if error_scale is not None:
            result.set_error_scale(error_scale)
        outputs = {key: node for key, (_, role) in _OUTPUTS.items() if (node := result.existing(role)) is not None}
        self.logic.settings.update(result=result.node, **outputs)
        self._show("after")
        display.fit_slices()

    def _show(self, view: str) -> None:
        self._result.show(view)
        self._landmarks.stop()
        self._landmarks.show_own_lists("fixed", *(["moving"] if view == "before" else []))
        self.refresh()
        self.ui.viewLabel.text = _VIEWS[view][1]

    def _visible_outlines(self) -> list[Node]:
        """Segmentations are drawn over every view, and the inputs' would cover the maps."""
        nodes = (self.logic.settings[key] for key in _INPUTS)
        return [node for node in nodes if node and node.IsA("vtkMRMLSegmentationNode") and node.GetDisplayVisibility()]

    def _hide_input_outlines(self) -> None:
        for node in self._visible_outlines():
            display.set_visible(node, False)
        self.refresh()

    def _jump_to_row(self, row: int) -> None:
        self._show("label_entropy")
        self._result.jump_to_structure(self._row_labels[row])

    def _jump_to_doubt(self, row: int) -> None:
        result = self._result
        if row < len(names := result.doubtful_structures):
            self._show("label_entropy")
            result.jump_to_structure(names[row])
        else:
            self._show("spread")
            result.jump_to_region(row - len(names))

    def _show_mode(self, index: int) -> None:
        mode = self._result.modes[index]
        self._show_sample(mode["sample"])
        if mode.get("position"):
            display.jump_to(mode["position"])

    def _draw(self, then_show: int = 0) -> None:
        result = self._result

        def show(_: object) -> None:
            self.logic.settings["result"] = result.node
            self._show_sample(then_show)

        self.watch(self.logic.start_draw_samples(result, self.logic.settings["draw_count"]), show)

    def _show_sample(self, number: Any) -> None:
        result = self._result
        if number not in result.drawn_samples:
            self._draw(then_show=number)
            return
        result.show_sample(number)
        self.ui.viewLabel.text = "One plausible alignment. As you flip through, what holds still is well determined."

    def _carry_points(self) -> None:
        def show(markups: Any) -> None:
            display.jump_to(markups.GetNthControlPointPositionWorld(0))

        self.watch(self.logic.start_carry_points(self._result, self.logic.settings["points"]), show)
