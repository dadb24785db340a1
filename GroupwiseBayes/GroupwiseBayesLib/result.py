"""A co-registered group in the scene, and its views."""

from __future__ import annotations

from typing import Any

from bayesreg.errors import require_choice, require_range
from bayesreg_slicer import display
from bayesreg_slicer.results import Result
from bayesreg_slicer.scene import Node

VIEWS = ("before", "after", "template", "anatomy", "map", "uncertainty")


class GroupwiseBayesResult(Result):
    """Scans are numbered from 0 in the order given, and classes from 1.

    With labels, `get` also knows the roles "labels", "label_entropy" and "structures".
    """

    @property
    def scans(self) -> list[dict[str, Any]]:
        """Each scan's name, modality, fit and other figures."""
        return list(self.summary["images"])

    @property
    def classes(self) -> int:
        return int(self.summary["classes"])

    def transform(self, scan: int) -> Node:
        """Put the scan, or anything drawn on it, directly under this transform to see it in the common space."""
        return self.require(f"transform_{scan}")

    def warped(self, scan: int) -> Node:
        return self.require(f"after_{scan}")

    def template(self, modality: str) -> Node:
        return self.require(f"template_{modality}")

    def structural_map(self, number: int) -> Node:
        return self.require(f"map_{number}")

    def volumes(self) -> list[Node]:
        """The scalar volumes that this run made and that are still in the scene."""
        summary = self.summary
        roles = [f"{view}_{scan}" for view in ("after", "uncertainty") for scan in range(len(summary["images"]))]
        roles += [f"template_{modality}" for modality in summary["templates"]]
        roles += [f"map_{number + 1}" for number in range(summary["classes"])]
        return [node for role in (*roles, "label_entropy") if (node := self.get(role)) is not None]

    def why_unavailable(self, view: str, scan: int = 0, number: int = 1) -> str:
        """A sentence that says why `show` would fail, or ""."""
        present = all(self.get(role) is not None for role in self._roles(view, scan, number))
        return "" if present else "A volume that this view needs has been deleted from the scene."

    def show(self, view: str, scan: int = 0, number: int = 1) -> None:
        """Fill the slice views with one of `VIEWS` for a scan. `number` is the class that "map" shows."""
        background, *overlay = (self.require(role) for role in self._roles(view, scan, number))
        if overlay:
            display.show_map(background, overlay[0])
        else:
            display.show_layers(background)

    def _roles(self, view: str, scan: int, number: int) -> list[str]:
        require_choice("view", view, VIEWS)
        scans = self.scans
        require_range("scan", scan, 0, len(scans) - 1)
        require_range("The class", number, 1, self.classes)
        if view in ("before", "after"):
            return [f"{view}_{scan}"]
        if view == "template":
            return [f"template_{scans[scan]['modality']}"]
        overlays = {"anatomy": "anatomy", "map": f"map_{number}", "uncertainty": f"uncertainty_{scan}"}
        return [f"after_{scan}", overlays[view]]
