"""The base of each module's logic: its settings, its results, and one job at a time."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from slicer.ScriptedLoadableModule import ScriptedLoadableModuleLogic

from bayesreg.errors import SettingsError
from bayesreg_slicer import standby
from bayesreg_slicer.errors import JobError
from bayesreg_slicer.jobs import Job
from bayesreg_slicer.parameter_sets import ParameterSets
from bayesreg_slicer.results import MODULE_ATTRIBUTE, summary_nodes
from bayesreg_slicer.scene import Node
from bayesreg_slicer.settings import Settings

T = TypeVar("T")


class ModuleLogic(ScriptedLoadableModuleLogic):
    """Needs no widget. A subclass is named ``<Module>Logic`` and lists the panel's settings in `DEFAULTS`.

    `PARAMETERS` are those of them that a parameter set holds, and `BUILT_IN_SETS` the sets that every user has.
    `REHEARSAL` names the task of `bayesreg.rehearsals` that readies a worker for this module.
    """

    DEFAULTS: ClassVar[Mapping[str, Any]] = {}
    PARAMETERS: ClassVar[tuple[str, ...]] = ()
    BUILT_IN_SETS: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    REHEARSAL: ClassVar[str] = ""

    def __init__(self) -> None:
        super().__init__()
        self.keep_files = False  # whether jobs leave their folders behind; never saved, since those hold the scans
        self._job: Job[Any] | None = None

    @property
    def settings(self) -> Settings:
        """What the panel shows; saved with the scene."""
        return Settings(self.getParameterNode(), self.DEFAULTS)

    @property
    def parameter_sets(self) -> ParameterSets:
        return ParameterSets(self.moduleName, {key: self.DEFAULTS[key] for key in self.PARAMETERS}, self.BUILT_IN_SETS)

    @property
    def job(self) -> Job[Any] | None:
        """The job that is running, if any."""
        return None if self._job is None or self._job.done else self._job

    def install_requirements(self, confirm: bool = True) -> None:
        """Install the Python packages that Slicer lacks, and wait. A script with no window passes ``confirm=False``."""
        self._require_idle()
        job = self._job = Job(None, lambda _: {}, lambda _: None, confirm=confirm)
        job.wait()

    def prepare_worker(self) -> None:
        """Start the next job's worker now, so that it has loaded and compiled by then. It ends if no job comes."""
        if self.job is None and not Job.is_installing():
            standby.start(self.REHEARSAL)

    def result_nodes(self) -> list[Node]:
        """The summary nodes of this module's results in the scene, oldest first."""
        return [node for node in summary_nodes() if node.GetAttribute(MODULE_ATTRIBUTE) == self.moduleName]

    def _start(self, task: str, prepare: Callable[[Path], Mapping[str, Any]], load: Callable[[Path], T]) -> Job[T]:
        """Start a job; `Job` explains the arguments."""
        self._require_idle()
        job = self._job = Job(task, prepare, load, keep_files=self.keep_files)
        return job

    def _require_idle(self) -> None:
        if self.job is not None:
            raise JobError(f"{self.moduleName} is still computing. Wait for it, or cancel it first.")


def for_worker(settings: Mapping[str, Any]) -> dict[str, Any]:
    """An engine's settings as the worker can take them: plain values, and a checkpoint's full path."""
    plain = dict(settings)
    if Path(checkpoint := plain.get("checkpoint", "")).suffix:
        plain["checkpoint"] = os.path.abspath(os.path.expanduser(checkpoint))  # the worker runs elsewhere
    try:
        json.dumps(plain)
    except TypeError as error:
        raise SettingsError(f"Settings are plain numbers, text or True and False. {error}.") from error
    return plain
