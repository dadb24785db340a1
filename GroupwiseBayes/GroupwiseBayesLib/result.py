"""A co-registered group in the scene, and its views."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean, median
from typing import Any

import numpy as np
import slicer
import vtk
from numpy.typing import NDArray

from bayesreg.errors import require_choice, require_range
from bayesreg_slicer import display, volumes
from bayesreg_slicer.results import Result
from bayesreg_slicer.scene import Node

VIEWS = ("before", "after", "template", "anatomy", "map", "uncertainty", "labels", "entropy", "probability")
# The role, the name and the legend of each map of the whole group.
_GROUP_MAPS = {
    "anatomy_entropy": ("Anatomy entropy", "Entropy (nats)"),
    "label_entropy": ("Label entropy", "Label entropy (nats)"),
    "label_probability": ("Label probability", "Probability"),
}
_SURE = 0.95  # A fused label is this probable nearly everywhere, so colouring those voxels would hide the scan.
_BRIGHTEST_ERROR = 2.5  # Times the typical scan's mean. All scans share the scale, so that they compare by eye.


class GroupwiseBayesResult(Result):
    """Scans are numbered from 0 in the order given, and classes from 1.

    `get` also knows the role "anatomy_entropy", and with labels "labels", "label_probability", "label_entropy" and
    "structures".
    """

    @property
    def scans(self) -> list[dict[str, Any]]:
        """Each scan's name, modality, fit and other figures."""
        return list(self.summary["images"])

    @property
    def verdict(self) -> str:
        """The result in one plain sentence."""
        kept = [scan for scan in self.scans if not scan.get("left_out")]
        left_out = [scan["name"] for scan in self.scans if scan.get("left_out")]
        faults = []
        if left_out:
            faults.append(f"{', '.join(left_out)} did not belong and {'were' if left_out[1:] else 'was'} left out")
        if poor := [scan["name"] for scan in kept if scan["fits_badly"]]:
            faults.append(f"{'the' if faults else 'The'} fit is poor for {', '.join(poor)}")
        error = ""
        if self.states_errors:
            whose = "the others'" if left_out else "the"
            error = f", and {whose} expected error averages {fmean(scan['expected_error_mm'] for scan in kept):.2g} mm"
        if faults:
            return f"{', '.join(faults)}{error}, so read the warnings before you use the result."
        if self.warnings:
            return f"Every scan fits the group{error}, but read the warnings before you use the result."
        return f"Every scan fits the group{error}, but flip through them under After before you rely on it."

    @property
    def states_errors(self) -> bool:
        """Whether the view "uncertainty" is the expected error. In release 0.1.0 it is the velocity's spread."""
        return all("expected_error_mm" in scan for scan in self.scans)

    @property
    def classes(self) -> int:
        return int(self.summary["classes"])

    def transform(self, scan: int) -> Node:
        """Put the scan, or anything drawn on it, directly under this transform to see it in the common space."""
        return self.require(f"transform_{scan}")

    def warped(self, scan: int) -> Node:
        return self.require(f"after_{scan}")

    def expected_error(self, scan: int) -> Node:
        """The RMS distance in mm expected between where the scan's transform takes a point and where the group does."""
        return self.require(f"error_{scan}")

    def template(self, modality: str) -> Node:
        return self.require(f"template_{modality}")

    def structural_map(self, number: int) -> Node:
        return self.require(f"map_{number}")

    def products_for(self, scans: Sequence[Node]) -> dict[str, Node]:
        """The nodes that a rerun on `scans` overwrites, under their roles in that run."""
        products = {"labels": self.existing("labels")}
        earlier = [self.existing(f"before_{number}") for number in range(len(self.scans))]
        for number, scan in enumerate(scans):
            if scan in earlier:
                place = earlier.index(scan)
                earlier[place] = None
                products |= {f"{kind}_{number}": self.existing(f"{kind}_{place}") for kind in ("after", "transform")}
        return products

    def why_unavailable(self, view: str, scan: int = 0, number: int = 1) -> str:
        """A sentence that says why `show` would fail, or ""."""
        if view in ("labels", "probability") and not self.summary.get("labels"):
            return "This needs labels for every scan. Choose them, and run the registration again."
        if all(self.has(role) for role in self._roles(view, scan, number)):
            return ""
        if view in ("entropy", "probability") and not self.states_errors:
            return "An earlier release made this result, without this map. Run the registration again."
        own = self.scans[scan]
        if view == "template" and own.get("left_out") and own["modality"] not in self.summary["templates"]:
            return f"{own['name']} was left out, and no other scan has its modality, so there is no template."
        return "A volume that this view needs has been deleted from the scene."

    def show(self, view: str, scan: int = 0, number: int = 1) -> None:
        """Fill the slice views with one of `VIEWS` for a scan. `number` is the class that "map" shows."""
        background, *overlay = (self.require(role) for role in self._roles(view, scan, number))
        self.hide_outlines()
        display.set_visible(self.existing("labels"), view == "labels")
        if overlay and view != "labels":
            display.show_map(background, overlay[0])
        else:
            display.show_layers(background)

    def _maker(self, role: str) -> Callable[[], Node] | None:
        kind, _, scan = role.partition("_")
        if kind == "uncertainty" and self.is_packed(f"error_{scan}") and self.has(f"after_{scan}"):
            return partial(self._error_in_body, int(scan))
        return partial(self._unpack_volume, role) if self.is_packed(role) else None

    def _unpack_volume(self, role: str) -> Node:
        kind, _, which = role.partition("_")
        if kind == "template":
            return self.unpack(role, volumes.read_volume, f"Template {which}")
        if role == "anatomy":
            return self.unpack(role, partial(volumes.read_volume, label_map=True), "Common anatomy")
        if kind == "error":
            return self._read_error(int(which), "expected error")
        if kind == "map":
            name, legend = f"Class {which}", "Probability"
        elif kind == "uncertainty":
            name, legend = f"{self.scans[int(which)]['name']} uncertainty", "Velocity spread (mm)"
        else:
            name, legend = _GROUP_MAPS[role]
        node = self.unpack(role, volumes.read_volume, name)
        display.style_map(node, legend, high=1.0 if legend == "Probability" else None)
        if role == "label_probability":
            node.GetDisplayNode().SetThreshold(0, _SURE)
        return node

    def _read_error(self, scan: int, what: str) -> Node:
        node = self.unpack(f"error_{scan}", volumes.read_volume, f"{self.scans[scan]['name']} {what}")
        typical = median(each["expected_error_mm"] for each in self.scans if not each["left_out"])
        display.style_map(node, "Error (mm)", high=_BRIGHTEST_ERROR * typical or None)
        return node

    def _error_in_body(self, scan: int) -> Node:
        """Nothing holds a transform in the air, where the largest errors would draw the eye."""
        node = self._read_error(scan, "expected error in the body")
        slicer.util.arrayFromVolume(node)[_outside_the_body(self.warped(scan), node)] = 0
        slicer.util.arrayFromVolumeModified(node)
        return node

    def _roles(self, view: str, scan: int, number: int) -> list[str]:
        require_choice("view", view, VIEWS)
        scans = self.scans
        require_range("scan", scan, 0, len(scans) - 1)
        require_range("The class", number, 1, self.classes)
        if view in ("before", "after"):
            return [f"{view}_{scan}"]
        if view == "template":
            return [f"template_{scans[scan]['modality']}"]
        overlays = {
            "anatomy": "anatomy",
            "entropy": "anatomy_entropy",
            "labels": "labels",
            "probability": "label_probability",
            "map": f"map_{number}",
            "uncertainty": f"uncertainty_{scan}",
        }
        return [f"after_{scan}", overlays[view]]


def _outside_the_body(scan: Node, like: Node) -> NDArray[np.bool_]:
    """`display.outside_the_body` at the voxels of `like`, which may lie on another grid and reach beyond the scan."""
    to_ras, to_scan = vtk.vtkMatrix4x4(), vtk.vtkMatrix4x4()
    like.GetIJKToRASMatrix(to_ras)
    scan.GetRASToIJKMatrix(to_scan)
    matrix = slicer.util.arrayFromVTKMatrix(to_scan) @ slicer.util.arrayFromVTKMatrix(to_ras)
    voxels = np.indices(slicer.util.arrayFromVolume(like).shape).T[..., ::-1]
    nearest = np.rint(voxels @ matrix[:3, :3].T + matrix[:3, 3]).astype(int)[..., ::-1]
    outside = np.pad(display.outside_the_body(scan), 1, constant_values=True)
    return np.asarray(outside[tuple(np.clip(nearest + 1, 0, np.subtract(outside.shape, 1)).T)])
