"""Everything that the GroupwiseBayes panel does, for the Python console."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import slicer

from bayesreg.groupwise.modalities import guess_modality
from bayesreg_slicer.jobs import Job
from bayesreg_slicer.logic import ModuleLogic, for_worker
from bayesreg_slicer.outputs import Outputs
from bayesreg_slicer.results import without_results
from bayesreg_slicer.scene import Node, in_scene
from bayesreg_slicer.settings import Settings
from GroupwiseBayesLib.result import GroupwiseBayesResult
from GroupwiseBayesLib.run import Run

MODALITY_ATTRIBUTE = "BayesianRegistration.Modality"
_FORMER_SMOOTHNESS = 1.0  # the default of release 0.1.0, which had no automatic one


class _Settings(Settings):
    """Stores the smoothness along with the first setting, so that stored settings without one are release 0.1.0's."""

    def __getitem__(self, key: str) -> Any:
        if key == "smoothness" and self.node.GetParameterCount() and not self.node.GetParameter(key):
            return _FORMER_SMOOTHNESS
        return super().__getitem__(key)

    def __setitem__(self, key: str, value: Any) -> None:
        with slicer.util.NodeModify(self.node):
            if not self.node.GetParameterCount():
                super().__setitem__("smoothness", self["smoothness"])
            super().__setitem__(key, value)


class GroupwiseBayesLogic(ModuleLogic):
    """Co-registers volume nodes, with or without the panel.

    >>> result = GroupwiseBayesLogic().register([t1, t2, flair])
    >>> result.show("after", 2)

    Failures raise `bayesreg.BayesRegError`, and leave the scene as it was.
    """

    REHEARSAL = "bayesreg.rehearsals:groupwise"
    DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "volumes": (),
        "modalities": {},  # by volume name, from scripts and older scenes; the panel uses `set_modality`
        "freedom": "auto",
        "checkpoint": "auto",
        "refine": True,
        "method": "auto",
        "start": "affine",
        "smoothness": 0.0,  # 0 is automatic
        "device": "auto",
        "output": None,
        "result": None,
    }
    PARAMETERS = ("freedom", "checkpoint", "refine", "method", "start", "smoothness", "device")

    @property
    def settings(self) -> Settings:
        return _Settings(self.getParameterNode(), self.DEFAULTS)

    def results(self) -> list[GroupwiseBayesResult]:
        """The results in the scene, oldest first, those of a loaded scene included."""
        return [GroupwiseBayesResult(node) for node in self.result_nodes()]

    def scans_in_scene(self) -> list[Node]:
        """The scalar volumes that none of the extension's modules made."""
        volumes = without_results(slicer.util.getNodesByClass("vtkMRMLScalarVolumeNode"))
        return [
            node
            for node in volumes
            if node.GetClassName() == "vtkMRMLScalarVolumeNode" and not node.GetHideFromEditors()
        ]

    def modality_of(self, volume: Node) -> str:
        """The modality that the panel shows: the user's choice, else a guess from the name, else ""."""
        chosen = self.settings["modalities"].get(volume.GetName()) or volume.GetAttribute(MODALITY_ATTRIBUTE)
        return str(chosen or guess_modality(volume.GetName()))

    def set_modality(self, volume: Node, modality: str) -> None:
        """Keep a scan's modality with its node, where it survives a new name. "" goes back to the guess."""
        by_name = dict(self.settings["modalities"])
        if by_name.pop(volume.GetName(), modality) != modality:
            self.settings["modalities"] = by_name
        volume.SetAttribute(MODALITY_ATTRIBUTE, modality)

    def companion(self, volume: Node, kind: str) -> Node:
        """The node that the panel has for a scan among the "labels" or the "masks", or None."""
        node = volume.GetNodeReference(f"BayesianRegistration.{kind}")
        return node if in_scene(node) else None

    def set_companion(self, volume: Node, kind: str, node: Node) -> None:
        volume.SetNodeReferenceID(f"BayesianRegistration.{kind}", node.GetID() if node else None)

    def register(self, volumes: Sequence[Node], **options: Any) -> GroupwiseBayesResult:
        """Co-register and wait; `start_register` lists the options."""
        return self.start_register(volumes, **options).wait()

    def start_register(
        self,
        volumes: Sequence[Node],
        *,
        modalities: Sequence[str] | None = None,
        labels: Sequence[Node] | None = None,
        masks: Sequence[Node] | None = None,
        replace: GroupwiseBayesResult | None = None,
        report: bool = True,
        **settings: Any,
    ) -> Job[GroupwiseBayesResult]:
        """Start co-registering two or more volumes, as the slice views show them now. No input is changed.

        `labels` are one segmentation or label map for each volume, to fuse and score. `masks` are the same, or
        None for a scan that has none, and limit what is compared. `settings` are those of
        `bayesreg.GroupSettings`: freedom, checkpoint, refine, method, start, smoothness, spacing_mm and device.
        `replace` is an earlier result, whose transforms, registered scans and fused labels are overwritten.
        """
        settings = for_worker(settings)
        run = Run(volumes, modalities, labels or (), masks or ())
        outputs = Outputs(
            replace.products_for(volumes) if replace else {}, [*volumes, *(labels or ()), *(masks or ())], replace
        )

        def prepare(folder: Path) -> dict[str, Any]:
            return {**run.write_inputs(folder), "settings": settings, "report": report}

        return self._start(
            "bayesreg.groupwise.tasks:register", prepare, lambda output: outputs.deliver(run.read_result(output))
        )
