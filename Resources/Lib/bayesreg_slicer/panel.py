"""The base of each module's panel: its Designer file, controls tied to settings, progress and messages."""

from __future__ import annotations

import html
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import qt
import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleWidget
from slicer.util import VTKObservationMixin

from bayesreg.errors import BayesRegError, Cancelled
from bayesreg_slicer import standby
from bayesreg_slicer.choosers import ParameterSetChooser
from bayesreg_slicer.jobs import Job
from bayesreg_slicer.results import MODULE_ATTRIBUTE, R, Result

BUSY = "Wait for the running computation, or cancel it."

# Widget class: the signal of a change, and the property that holds the value.
_VALUE_CONTROLS = {
    "QCheckBox": ("toggled(bool)", "checked"),
    "QSpinBox": ("valueChanged(int)", "value"),
    "QSlider": ("valueChanged(int)", "value"),
    "QDoubleSpinBox": ("valueChanged(double)", "value"),
    "QLineEdit": ("textChanged(QString)", "text"),
}


class ModulePanel(ScriptedLoadableModuleWidget, VTKObservationMixin):
    """A subclass is named ``<Module>Widget``, and fills in the four methods under "For subclasses".

    Its file ``Resources/UI/<Module>.ui`` has an ``applyButton``, a ``cancelButton``, a ``progressBar``, a
    ``statusLabel``, a ``logView``, a ``keepFilesBox`` and the controls of `ParameterSetChooser`.
    The settings are the only state: controls write to them, and `refresh` draws from them.
    """

    # The settings that say what is computed, and those that say where it goes. The outputs follow the latest result,
    # so that a rerun replaces it, and are emptied with a change of subject, so that no other case overwrites it.
    SUBJECT: ClassVar[tuple[str, ...]] = ()
    OUTPUTS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, parent: Any = None) -> None:
        self._show_settings: list[Callable[[], None]] = []
        self._tooltips: dict[str, str] = {}
        self._refreshing = False
        self._removing = False
        self._relisting = False
        self._message = ""
        self._lines_shown = 0
        VTKObservationMixin.__init__(self)
        ScriptedLoadableModuleWidget.__init__(self, parent)  # with no parent, this calls setup()

    # For subclasses

    def create_logic(self) -> Any:
        """Return the module's `ModuleLogic`."""
        raise NotImplementedError

    def connect_controls(self) -> None:
        """Call `bind` and `on_click` for the controls, Apply included."""
        raise NotImplementedError

    def missing_input(self) -> str:
        """A sentence that says why Apply is disabled, or "" if it is not."""
        raise NotImplementedError

    def update_controls(self) -> None:
        """Enable, fill and hide the controls that `bind` does not cover."""

    # Called by Slicer

    def setup(self) -> None:
        super().setup()
        form = slicer.util.loadUI(self.resourcePath(f"UI/{self.moduleName}.ui"))
        self.layout.addWidget(form)
        self.ui = slicer.util.childWidgetVariables(form)
        form.setMRMLScene(slicer.mrmlScene)
        self.logic = self.create_logic()
        self.on_click(self.ui.cancelButton, self._cancel)
        self.on_change(self.ui.keepFilesBox, "toggled(bool)", lambda keep: setattr(self.logic, "keep_files", keep))
        self.connect_controls()
        ParameterSetChooser(self)
        scene = slicer.mrmlScene
        for event in (scene.EndCloseEvent, scene.EndImportEvent, scene.EndRestoreEvent, scene.EndBatchProcessEvent):
            self.addObserver(scene, event, self._on_relisting_started, priority=100.0)
            self.addObserver(scene, event, self._on_relisting_ended, priority=-100.0)
        self.addObserver(scene, scene.NodeAboutToBeRemovedEvent, self._on_removal_started, priority=100.0)
        self.addObserver(scene, scene.NodeRemovedEvent, self._on_removal_ended)
        self.refresh()

    def enter(self) -> None:
        self.refresh()
        self.logic.prepare_worker()

    def cleanup(self) -> None:
        self.removeObservers()
        if self.logic.job is not None:
            self.logic.job.shut_down()
        standby.dismiss()

    def onReload(self) -> None:
        """Slicer runs only the module's top file again, so forget what that file imports."""
        packages = (f"{self.moduleName}Lib", "bayesreg_slicer", "bayesreg")
        for name in [name for name in sys.modules if name.partition(".")[0] in packages]:
            del sys.modules[name]
        super().onReload()

    # Tools for subclasses

    def bind(self, key: str, control: Any, choices: Mapping[str, Any] | None = None) -> None:
        """Keep a control and a setting equal. A combo box is filled from `choices`, which maps text to value."""
        kind = control.className()
        if kind == "qMRMLNodeComboBox":
            self.on_change(control, "currentNodeChanged(vtkMRMLNode*)", lambda node: self._store(key, node))
            self._show_settings.append(lambda: control.setCurrentNode(self.logic.settings[key]))
        elif kind == "QComboBox":
            self._bind_choices(key, control, dict(choices or {}))
        else:
            signal, name = _VALUE_CONTROLS[kind]
            self.on_change(control, signal, lambda value: self._store(key, value))

            def show() -> None:
                if getattr(control, name) != self.logic.settings[key]:  # leaves the cursor where the user types
                    setattr(control, name, self.logic.settings[key])

            self._show_settings.append(show)

    def bind_result(self, key: str, selector: Any) -> None:
        """Bind a node selector of text nodes that lists this module's results alone."""
        selector.addAttribute("vtkMRMLTextNode", MODULE_ATTRIBUTE, self.moduleName)
        self.bind(key, selector)

    def on_refresh(self, show: Callable[[], None]) -> None:
        """Call `show` whenever the controls are drawn from the settings."""
        self._show_settings.append(show)

    def on_click(self, button: Any, action: Callable[[], object]) -> None:
        """Call `action` on a click, and show any failure as a plain message."""

        def slot() -> None:
            with self.reporting_errors():
                action()

        button.connect("clicked()", slot)

    def on_change(self, control: Any, signal: str, action: Callable[[Any], object]) -> None:
        """Call `action` with the signal's first argument when the user, and not `refresh`, changes a control."""

        def slot(value: Any) -> None:
            if self._is_settled():
                with self.reporting_errors():
                    action(value)

        control.connect(signal, slot)

    def disable_because(self, control: Any, reason: str) -> None:
        """Disable a named control, with `reason` as its tooltip. With no reason, enable it."""
        usual = self._tooltips.setdefault(control.name, control.toolTip)
        control.enabled = not reason
        control.toolTip = f"<p>{html.escape(reason, quote=False)}</p>" if reason else usual

    def watch(self, job: Job[Any], on_success: Callable[[Any], object]) -> None:
        """Show a job's progress, and hand its result to `on_success`."""

        def finish(_: Job[Any]) -> None:
            self._show_log(job)
            with self.reporting_errors():
                self._message = "" if job.error else "Finished."
                on_success(job.wait())
            self.refresh()
            self.logic.prepare_worker()

        self._message, self._lines_shown = "", 0
        self.ui.logView.clear()
        job.on_progress(self._show_progress)
        job.on_progress(lambda *_: self._show_log(job))
        job.on_done(finish)
        self.refresh()

    @contextmanager
    def reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except BayesRegError as error:
            self.say(str(error))
            if not isinstance(error, Cancelled):
                details = getattr(error, "details", "")
                slicer.util.errorDisplay(str(error), **({"detailedText": details} if details else {}))

    def say(self, message: str) -> None:
        """Put a message under Apply, until the next job or change of settings."""
        self._message = message
        self.refresh()

    def export_report(self, result: Result) -> None:
        """Ask where to save a result's report, and open it."""
        chosen = qt.QFileDialog.getSaveFileName(self.parent, "Export the report", "report.html", "Web page (*.html)")
        if chosen:
            path = result.export_report(chosen if Path(chosen).suffix else f"{chosen}.html")
            self.say(f"The report is saved as {path}.")
            qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(path)))

    def choose_model_file(self, key: str, check: Callable[[str], object] = str) -> None:
        """Let the user pick a checkpoint of their own for the setting `key`. `check` may refuse it by raising."""
        title = "Choose a trained model"
        if chosen := qt.QFileDialog.getOpenFileName(self.parent, title, "", "Models (*.safetensors)"):
            check(chosen)
            self._store(key, chosen)

    def chosen_result(self, key: str, kind: type[R]) -> R | None:
        node = self.logic.settings[key]
        return None if node is None else kind(node)

    def refresh(self) -> None:
        """Draw the whole panel from the settings and the job."""
        if not self._is_settled():
            return
        self._refreshing = True
        try:
            self._observe_settings()
            try:
                self.logic.settings.check_version()
                for show in self._show_settings:
                    show()
                obstacle = self.missing_input()
                self.update_controls()
            except BayesRegError as error:
                obstacle = str(error)
            self._show_state(obstacle)
        finally:
            self._refreshing = False

    def _bind_choices(self, key: str, box: Any, choices: dict[str, Any]) -> None:
        """A value that is not among the choices, such as a file, is listed under its own text."""
        values = list(choices.values())
        box.addItems(list(choices))
        self.on_change(box, "currentIndexChanged(int)", lambda index: self._store(key, values[index]))

        def show() -> None:
            value = self.logic.settings[key]
            if value not in values:
                values.append(value)
                box.addItem(Path(str(value)).name)
            box.currentIndex = values.index(value)

        self._show_settings.append(show)

    def _store(self, key: str, value: Any) -> None:
        self._message = ""
        emptied = self.OUTPUTS if key in self.SUBJECT and value != self.logic.settings[key] else ()
        self.logic.settings.update(**{key: value}, **dict.fromkeys(emptied))

    def _observe_settings(self) -> None:
        node = self.logic.settings.node
        if not self.hasObserver(node, "ModifiedEvent", self._on_settings_changed):
            self.removeObservers(self._on_settings_changed)
            self.addObserver(node, "ModifiedEvent", self._on_settings_changed)

    def _on_settings_changed(self, *_: object) -> None:
        self.refresh()

    def _on_relisting_started(self, *_: object) -> None:
        self._relisting = True  # a selector empties itself and announces None, which is not the user's choice

    def _on_relisting_ended(self, *_: object) -> None:
        self._relisting = False
        self.refresh()

    def _on_removal_started(self, *_: object) -> None:
        self._removing = True  # a selector moves on to the next node, which is not the user's choice

    def _on_removal_ended(self, *_: object) -> None:
        self._removing = False
        self.refresh()

    def _is_settled(self) -> bool:
        return not (self._refreshing or self._removing or self._relisting or slicer.mrmlScene.IsBatchProcessing())

    def _cancel(self) -> None:
        if self.logic.job is not None:
            self.logic.job.cancel()

    def _show_state(self, obstacle: str) -> None:
        job, ui = self.logic.job, self.ui
        self.disable_because(ui.applyButton, BUSY if job is not None else obstacle)
        ui.cancelButton.visible = ui.progressBar.visible = job is not None
        if job is not None:
            self._show_progress(job.stage, job.fraction)
        else:
            ui.statusLabel.text = " ".join(filter(None, (self._message, obstacle)))

    def _show_log(self, job: Job[Any]) -> None:
        if added := job.log[self._lines_shown :]:
            self._lines_shown += len(added)
            self.ui.logView.appendPlainText("\n".join(added))

    def _show_progress(self, stage: str, fraction: float) -> None:
        self.ui.statusLabel.text = f"{stage[:1].upper()}{stage[1:]}..."
        self.ui.progressBar.setRange(0, 100 if fraction > 0 else 0)  # an empty range shows a busy bar
        self.ui.progressBar.value = round(100 * fraction)
