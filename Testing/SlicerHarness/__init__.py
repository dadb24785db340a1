"""Runs the extension's modules on Slicer's real libraries, from the slicer-core wheel, without the desktop application.

The scene, its nodes, the file readers, the module logics, the slice rendering and ``slicer.util`` are Slicer's own.
Only what the wheel lacks is imitated:

- ``pythonqt``: the ``qt`` module, as PySide6 behind PythonQt's rules
- ``widgets``: the CTK and qMRML widgets that the Designer files use
- ``scripted``: ``slicer.ScriptedLoadableModule``
- ``application``: ``slicer.app``, ``slicer.modules`` and the PythonSlicer launcher

``start()`` returns the one `Application`; ``user.User`` clicks through a panel; ``views`` renders slices.
"""

from SlicerHarness.application import Application, start

__all__ = ["Application", "start"]
