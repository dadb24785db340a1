"""One registration's way out of the scene and back in."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bayesreg_slicer import display, labels, tables, transforms, volumes
from bayesreg_slicer.errors import SceneError
from bayesreg_slicer.labels import Structure
from bayesreg_slicer.scene import Node, in_scene
from StructSIRLib.result import StructSIRResult

_ORACLE_COLOURS = {"corrects": (0.0, 0.62, 1.0), "spoils": (1.0, 0.5, 0.0)}


@dataclass
class Run:
    """The nodes are read once, at the start: the user may change or delete them while the worker runs."""

    fixed: Node
    moving: Node
    moving_labels: Node
    fixed_labels: Node
    fixed_mask: Node
    moving_mask: Node
    initial_transform: Node
    _files: dict[str, Path] = field(default_factory=dict)
    _structures: list[Structure] = field(default_factory=list)
    _placement: Any = None

    def __post_init__(self) -> None:
        volumes.require_volume(self.fixed, "fixed volume")
        volumes.require_volume(self.moving, "moving volume")
        if self.fixed_labels is not None and self.moving_labels is None:
            raise SceneError("Fixed labels only score the carried moving labels. Choose those too, or neither.")

    def write_inputs(self, folder: Path) -> dict[str, Any]:
        """Returns the arguments of the engine's task."""
        files, names = self._files, {}
        self._placement = transforms.placement(self.moving)
        for role, volume, mask in (("fixed", self.fixed, self.fixed_mask), ("moving", self.moving, self.moving_mask)):
            files[role], names[role] = volumes.write_volume(volume, folder / f"{role}.nrrd"), volume.GetName()
            if mask is not None:
                files[f"{role}_mask"] = labels.write_mask(mask, volume, folder / f"{role}_mask.nrrd", f"{role} mask")
                names[f"{role}_mask"] = mask.GetName()
        if self.moving_labels is not None:
            self._structures = labels.structures_of(self.moving_labels, "moving labels")
            path = folder / "moving_labels.nrrd"
            files["moving_labels"] = labels.write_labels(self.moving_labels, self.moving, path, self._structures)
            names["moving_labels"] = self.moving_labels.GetName()
        if self.fixed_labels is not None:
            matched = labels.match_structures(self.fixed_labels, self._structures, "fixed labels")
            path = folder / "fixed_labels.nrrd"
            files["fixed_labels"] = labels.write_labels(self.fixed_labels, self.fixed, path, matched)
            names["fixed_labels"] = self.fixed_labels.GetName()
        if (initial := self.initial_transform) is not None:
            files["initial_transform"] = transforms.write_initial_transform(initial, self.fixed, self.moving, folder)
        structures = [[each.value, each.name, each.colour] for each in self._structures]
        return {"files": files, "names": names, "structures": structures}

    def read_result(self, output: Path) -> StructSIRResult:
        name = self.moving.GetName()
        result = StructSIRResult.create("StructSIR", f"{name} to {self.fixed.GetName()}", output)
        result.link("fixed", self.fixed)
        result.add(
            "transform", transforms.read_transform(output / "transform.h5", f"{name} transform", self._placement)
        )
        warped = result.add("warped", volumes.read_volume(output / "warped.nii.gz", f"{name} registered"))
        before = result.add("moving_before", volumes.read_volume(self._files["moving"], f"{name} before"))
        if in_scene(self.moving):
            display.copy_window(self.moving, warped)
            display.copy_window(self.moving, before)
        self._read_maps(result, output)
        if self._structures:
            self._read_labels(result, output, name)
        result.add_file("posterior", "Posterior", output / "posterior.safetensors")
        return result

    def _read_maps(self, result: StructSIRResult, output: Path) -> None:
        def read(role: str, file: str, name: str) -> Node:
            return result.add(role, volumes.read_volume(output / f"{file}.nii.gz", name, label_map=role == "oracle"))

        display.style_map(read("spread", "displacement_std", "Displacement spread"), "Spread (mm)")
        display.style_ratio(read("jacobian", "jacobian", "Jacobian"), "Volume ratio")
        read("displacement_entropy", "displacement_entropy", "Displacement entropy")
        if self._structures:
            display.style_map(read("label_entropy", "label_entropy", "Label entropy"), "Entropy (nats)", high=1.0)
            read("label_confidence", "label_confidence", "Label confidence")
        if (output / "oracle_map.nii.gz").is_file():
            display.style_categories(read("oracle", "oracle_map", "Oracle map"), "Oracle", _ORACLE_COLOURS)

    def _read_labels(self, result: StructSIRResult, output: Path, name: str) -> None:
        result.add("structures", tables.read_table(output / "structures.csv", "Structures"))
        for role, path, title in (
            ("labels", output / "labels.nii.gz", f"{name} structures registered"),
            ("oracle_labels", output / "oracle_labels.nii.gz", "Oracle structures"),
            ("sample_labels", self._files["moving_labels"], "Sample structures"),
        ):
            if path.is_file():
                node = result.add(role, labels.read_segmentation(path, title, self._structures))
                node.GetDisplayNode().SetOpacity2DFill(0.25 if role == "labels" else 0.0)
                display.set_visible(node, False)
