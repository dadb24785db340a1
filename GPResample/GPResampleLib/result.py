"""A resampling, a registration or a comparison in the scene, and the ways to look at it."""

from __future__ import annotations

from typing import Any

from bayesreg.errors import require_choice
from bayesreg_slicer import display, tables
from bayesreg_slicer.results import Result
from bayesreg_slicer.scene import Node
from GPResampleLib import charts

# For each of the engine's commands: its views, first the one to open with, and the role of the node that each shows.
VIEWS = {
    "resample": {"variance": "variance", "image": "image"},
    "rigid": {"after": "image", "before": "moving_before", "image": "image", "variance": "variance", "table": "table"},
    "compare": {"errors": "errors", "translation": "translation", "rotation": "rotation", "table": "table"},
}


class GPResampleResult(Result):
    """Asking for a part that this kind of result lacks raises `bayesreg.BayesRegError`."""

    @property
    def image(self) -> Node:
        """The resampled or registered scan."""
        return self.require("image")

    @property
    def variance(self) -> Node:
        return self.require("variance")

    @property
    def transform(self) -> Node:
        """Directly under this node, the moving volume lies on the fixed one."""
        return self.require("transform")

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A registration's pose, or a comparison's errors."""
        return tables.rows_of(self.require("table"))

    @property
    def views(self) -> dict[str, str]:
        """What `show` takes for this result, and the role of the node that each shows."""
        return VIEWS[self.summary["command"]]

    @property
    def headline(self) -> str:
        summary = self.summary
        if summary["command"] == "compare":
            return f"{summary['verdict']} {summary['description']}"
        if summary["command"] == "rigid":
            return (
                f"The alignment is uncertain by about {summary['error_mm']:.2g} mm. "
                f"The aligned scans correlate by {summary['correlation']:.2f}."
            )
        return f"Resampled to voxels of {' x '.join(f'{side:.2g}' for side in summary['grid']['spacing_mm'])} mm."

    def show(self, view: str) -> None:
        """Bring one of `views` into the slice, plot or table views."""
        require_choice("view", view, tuple(self.views))
        node = self.require(self.views[view])
        if view == "table":
            charts.show_table(node)
        elif node.IsA("vtkMRMLPlotChartNode"):
            charts.show_chart(node)
        else:
            display.tint(self.get("image"), view == "after")
            if view == "variance":
                display.show_map(self.get("image"), node)
            elif view == "image":
                display.show_layers(node)
            else:
                display.show_layers(self.require("fixed_copy"), node)
