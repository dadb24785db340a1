"""The scene and module logics that the desktop application sets up, and a small ``slicer.app`` around them."""

import atexit
import functools
import importlib
import os
import shlex
import shutil
import sys
import tempfile
import time
import types
from pathlib import Path

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

import slicer
import vtk
from PySide6.QtCore import QSettings
from PySide6.QtWidgets import QApplication, QVBoxLayout, QWidget

from SlicerHarness import dialogs, pythonqt, scripted, widgets

REPOSITORY = Path(__file__).resolve().parents[2]
SLICE_VIEWS = {"Red": "Axial", "Green": "Coronal", "Yellow": "Sagittal"}
_LOGICS = {
    "Colors": "vtkSlicerColorLogic",
    "Volumes": "vtkSlicerVolumesLogic",
    "Transforms": "vtkSlicerTransformLogic",
    "Segmentations": "vtkSlicerSegmentationsModuleLogic",
    "Sequences": "vtkSlicerSequencesLogic",
    "Models": "vtkSlicerModelsLogic",
    "Tables": "vtkSlicerTablesLogic",
    "Plots": "vtkSlicerPlotsLogic",
    "Markups": "vtkSlicerMarkupsLogic",
    "SubjectHierarchy": "vtkSlicerSubjectHierarchyModuleLogic",
}


class _Module:
    """A scripted module's ``parent``. As in PythonQt, it takes no attributes but its properties."""

    __slots__ = ("acknowledgementText", "categories", "contributors", "dependencies", "helpText", "path", "title")


class Application:
    """``slicer.app``. The camelCase members are Slicer's; the others serve the tests."""

    applicationName = "Slicer"
    majorVersion, minorVersion = 5, 12
    testing = False  # as under ctest, where slicer.util declines every question

    def __init__(self):
        self.home = Path(tempfile.mkdtemp(prefix="slicer-harness-"))
        atexit.register(shutil.rmtree, self.home, ignore_errors=True)
        self.temporaryPath = str(self.home / "temporary files")
        Path(self.temporaryPath).mkdir()
        (self.home / "share" / "ColorFiles").mkdir(parents=True)
        self.dialogs = dialogs.dialogs
        self.modules = {}
        self._qt = QApplication.instance() or QApplication([])
        self._window = QWidget()
        self._window.setObjectName("qSlicerMainWindow")
        self._panels = []
        slicer.app, slicer.modules = self, types.SimpleNamespace()
        sys.excepthook = self._keep_observer_error
        self._install_modules()
        self._install_launcher()
        self._build_scene()
        self._reset_user_settings()

    def applicationLogic(self):
        return self._logic

    def layoutManager(self):
        """None, as when Slicer runs with no main window."""

    def processEvents(self):
        self._qt.processEvents()

    def testingEnabled(self):
        return self.testing

    def userSettings(self):
        return pythonqt.wrap(QSettings(str(self.home / "Slicer.ini"), QSettings.IniFormat))

    def topLevelWidgets(self):
        return [pythonqt.wrap(self._window)]

    def load_module(self, name, folder=None):
        """Import a scripted module as Slicer does, from its source folder or from `folder`."""
        if name not in self.modules:
            folder = Path(folder or REPOSITORY / name)
            sys.path.insert(0, str(folder))
            parent = _Module()
            parent.path = str(folder / f"{name}.py")
            setattr(slicer.modules, name.lower(), parent)
            self.modules[name] = getattr(importlib.import_module(name), name)(parent)
        return sys.modules[name]

    def open_panel(self, name):
        """Build and enter a module's widget, as choosing it in the module selector does."""
        frame = self.new_panel_frame()
        panel = getattr(self.load_module(name), f"{name}Widget")(frame)
        panel.setup()
        self._panels.append(panel)
        frame.show()
        if hasattr(panel, "enter"):
            panel.enter()
        return panel

    def new_panel_frame(self):
        frame = widgets.qMRMLWidget()
        frame.setLayout(QVBoxLayout())
        frame.resize(460, 100)
        return pythonqt.wrap(frame)

    def run_until(self, condition, seconds=900):
        """Run the event loop, and nothing else, until `condition()` holds. The limit only guards against a hang."""
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "The condition never came true"
            self.processEvents()
            self.raise_slot_errors()
            time.sleep(0.02)
        self.raise_slot_errors()

    def raise_slot_errors(self):
        errors, pythonqt.slot_errors[:] = list(pythonqt.slot_errors), []
        if errors:
            raise errors[0]

    def save_scene(self, path):
        assert slicer.mrmlScene.WriteToMRB(str(path), None, slicer.vtkMRMLMessageCollection())

    def load_scene(self, path, clear=True):
        assert slicer.mrmlScene.ReadFromMRB(str(path), clear, slicer.vtkMRMLMessageCollection())

    def reset(self):
        """Close the panels and the scene."""
        while self._panels:
            panel = self._panels.pop()
            panel.cleanup()
            frame = pythonqt.unwrap(panel.parent)
            for selector in frame.findChildren(widgets.qMRMLNodeComboBox):
                selector.setMRMLScene(None)
            frame.close()
        slicer.mrmlScene.Clear(False)
        self.dialogs.reset()
        self._reset_user_settings()

    def _reset_user_settings(self):
        """With no worker on standby, which would rehearse beside every test."""
        self.userSettings().clear()
        self.userSettings().setValue("BayesianRegistration/StandbyMinutes", 0)

    def _keep_observer_error(self, kind, error, trace):
        """VTK only prints an exception in an observer, and does so through this hook."""
        pythonqt.slot_errors.append(error)
        sys.__excepthook__(kind, error, trace)

    def _install_modules(self):
        members = {"QUiLoader": widgets.UiLoader, "QFileDialog": dialogs.QFileDialog}
        sys.modules["qt"] = pythonqt.make_module("qt", {**members, "QDesktopServices": dialogs.QDesktopServices})
        sys.modules["ctk"] = pythonqt.make_module("ctk", {"ctkMessageBox": dialogs.ctkMessageBox}, ())
        sys.modules["slicer.ScriptedLoadableModule"] = slicer.ScriptedLoadableModule = scripted
        slicer.qMRMLNodeComboBox = pythonqt.WrappedClass(widgets.qMRMLNodeComboBox)

    def _install_launcher(self):
        """Like the real PythonSlicer, it starts the interpreter as a child, which survives the launcher's death."""
        launcher = self.home / "bin" / "PythonSlicer"
        launcher.parent.mkdir()
        launcher.write_text(f'#!/bin/sh\n{shlex.quote(sys.executable)} "$@"\nexit $?\n')
        launcher.chmod(0o755)
        os.environ["PATH"] = f"{launcher.parent}{os.pathsep}{os.environ['PATH']}"

    def _build_scene(self):
        scene = slicer.mrmlScene = slicer.vtkMRMLScene()
        logic = self._logic = slicer.vtkSlicerApplicationLogic()
        logic.SetHomeDirectory(str(self.home))
        logic.SetShareDirectory("share")
        logic.SetTemporaryPath(self.temporaryPath)
        cache, manager = slicer.vtkCacheManager(), slicer.vtkDataIOManager()
        cache.SetRemoteCacheDirectory(str(self.home / "cache"))
        manager.SetCacheManager(cache)
        scene.SetCacheManager(cache)
        scene.SetDataIOManager(manager)
        logic.SetMRMLScene(scene)
        slicer.vtkMRMLSliceNode.AddDefaultSliceOrientationPresets(scene, True)
        crosshair = slicer.vtkMRMLCrosshairNode()
        crosshair.SetCrosshairName("default")
        scene.AddNode(crosshair)
        scene.AddNode(slicer.vtkMRMLLayoutNode())

        for name, class_name in _LOGICS.items():
            module_logic = getattr(slicer, class_name)()
            module_logic.SetMRMLApplicationLogic(logic)
            module_logic.SetMRMLScene(scene)
            logic.SetModuleLogic(name, module_logic)
            setattr(slicer.modules, name.lower(), types.SimpleNamespace(logic=lambda kept=module_logic: kept))
        logic.SetColorLogic(slicer.modules.colors.logic())
        slicer.modules.colors.logic().AddDefaultColorNodes()

        logic.SetSliceLogics(vtk.vtkCollection())
        for name, orientation in SLICE_VIEWS.items():
            slice_logic = slicer.vtkMRMLSliceLogic()
            slice_logic.SetMRMLApplicationLogic(logic)
            slice_logic.SetMRMLScene(scene)
            view = slice_logic.AddSliceNode(name)
            view.SetDefaultOrientation(orientation)
            view.SetOrientation(orientation)
            logic.GetSliceLogics().AddItem(slice_logic)


@functools.cache
def start():
    """The process's one application."""
    return Application()
