"""One group's way out of the scene and back in."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bayesreg.groupwise.modalities import resolve_modalities
from bayesreg_slicer import display, labels, tables, transforms, volumes
from bayesreg_slicer.errors import SceneError
from bayesreg_slicer.labels import Structure
from bayesreg_slicer.scene import Node, in_scene
from GroupwiseBayesLib.result import GroupwiseBayesResult


class Run:
    """The nodes are read once, at the start: the user may change or delete them while the worker runs."""

    def __init__(
        self,
        scans: Sequence[Node],
        modalities: Sequence[str] | None,
        outlines: Sequence[Node],
        masks: Sequence[Node] = (),
    ) -> None:
        if not isinstance(scans, Sequence) or isinstance(scans, str) or len(scans) < 2:
            raise SceneError("A group needs at least two scans. Give a list of volume nodes.")
        for number, scan in enumerate(scans):
            volumes.require_volume(scan, f"scan at place {number}")
        for what, given in (("labels", outlines), ("masks", masks)):
            if given and len(given) != len(scans):
                raise SceneError(f"There are {len(scans)} scans but {what} for {len(given)}. Give one each, or none.")
        self._scans, self._outlines, self._masks = list(scans), list(outlines), list(masks)
        self._names = [scan.GetName() for scan in scans]
        self._modalities = resolve_modalities(modalities, self._names)
        self._placements: list[Any] = []
        self._structures: dict[int, Structure] = {}

    def write_inputs(self, folder: Path) -> dict[str, Any]:
        """Returns the arguments of the engine's task."""
        self._placements = [transforms.placement(scan) for scan in self._scans]
        images = [volumes.write_volume(scan, folder / f"scan{n}.nrrd") for n, scan in enumerate(self._scans)]
        numbered = all(node.IsA("vtkMRMLLabelMapVolumeNode") for node in self._outlines if node is not None)
        label_files = []
        for number, (node, scan) in enumerate(zip(self._outlines, self._scans, strict=False)):
            known = list(self._structures.values())
            own = labels.structures_of(node) if numbered or not known else labels.match_structures(node, known)
            self._structures = {**{each.value: each for each in own}, **self._structures}
            label_files.append(labels.write_labels(node, scan, folder / f"labels{number}.nrrd", own))
        masks = [
            None if mask is None else str(labels.write_mask(mask, scan, folder / f"mask{number}.nrrd"))
            for number, (mask, scan) in enumerate(zip(self._masks, self._scans, strict=False))
        ]
        return {
            "masks": masks,
            "images": [str(path) for path in images],
            "names": self._names,
            "modalities": self._modalities,
            "labels": [str(path) for path in label_files],
            "structures": [[each.value, each.name] for each in self._structures.values()],
        }

    def read_result(self, output: Path) -> GroupwiseBayesResult:
        result = GroupwiseBayesResult.create("GroupwiseBayes", f"Group of {len(self._scans)} scans", output)
        for modality, file in result.summary["templates"].items():
            result.pack(f"template_{modality}", output / file)
        for number in range(len(self._scans)):
            self._read_scan(result, number, output / result.scans[number]["folder"])
        result.pack("anatomy", output / "common_anatomy.nii.gz")
        result.pack("anatomy_entropy", output / "anatomy_entropy.nii.gz")
        for number in range(1, result.classes + 1):
            result.pack(f"map_{number}", output / "structural_maps" / f"class_{number:02}.nii.gz")
        if self._structures:
            structures = list(self._structures.values())
            fused = result.add("labels", labels.read_segmentation(output / "labels.nii.gz", "Fused labels", structures))
            display.set_visible(fused, False)
            result.pack("label_entropy", output / "label_entropy.nii.gz")
            result.pack("label_probability", output / "label_probability.nii.gz")
            result.add("structures", tables.read_table(output / "structures.csv", "Structures"))
        return result

    def _read_scan(self, result: GroupwiseBayesResult, number: int, source: Path) -> None:
        scan, name = self._scans[number], self._names[number]
        result.link(f"before_{number}", scan)
        warped = volumes.read_volume(source / "warped.nii.gz", f"{name} registered")
        result.add(f"after_{number}", warped)
        if in_scene(scan):
            display.copy_window(scan, warped)
        transform = transforms.read_transform(source / "transform.h5", f"{name} to group", self._placements[number])
        result.add(f"transform_{number}", transform)
        result.pack(f"error_{number}", source / "expected_error.nii.gz")
