"""Slicer's own plots and tables: making them, and bringing them into view."""

from __future__ import annotations

import slicer

from bayesreg_slicer.results import Result
from bayesreg_slicer.scene import Node, add_node

_COLOURS = {
    "nearest": (0.6, 0.6, 0.6),
    "linear": (0.0, 0.45, 0.7),
    "cubic": (0.0, 0.62, 0.45),
    "spline": (0.9, 0.62, 0.0),
    "gp": (0.8, 0.2, 0.07),
}


def add_error_chart(result: Result, role: str, table: Node) -> None:
    """Slicer's plots have no error bars, so each standard error is a bar beside its mean."""
    chart = _add_chart(result, role, "Registration error", "Method", "mm")
    for column, name, colour in (
        ("mean_error_mm", "Mean error", _COLOURS["linear"]),
        ("standard_error_mm", "Standard error", _COLOURS["nearest"]),
    ):
        series = _add_series(result, role, chart, name, table, column, colour)
        series.SetPlotType(series.PlotTypeBar)
        series.SetLabelColumnName("method")


def add_profile_chart(result: Result, role: str, table: Node, unit: str) -> None:
    """One curve for each column after the first, which holds the offsets. Plain SSD is dotted."""
    x_title = f"{role.capitalize()} from the answer ({unit})"
    chart = _add_chart(result, role, f"Similarity along a {role}", x_title, "Cost, scaled from 0 to 1")
    offsets, *methods = (table.GetColumnName(column) for column in range(table.GetNumberOfColumns()))
    for method in methods:
        kind, _, weighted = method.partition("+")
        series = _add_series(result, role, chart, method, table, method, _COLOURS[kind])
        series.SetPlotType(series.PlotTypeScatter)
        series.SetXColumnName(offsets)
        series.SetMarkerStyle(series.MarkerStyleNone)
        series.SetLineStyle(series.LineStyleSolid if weighted or kind == "gp" else series.LineStyleDot)


def show_chart(chart: Node) -> None:
    slicer.modules.plots.logic().ShowChartInLayout(chart)


def show_table(table: Node) -> None:
    layout = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLLayoutNode")
    if layout is not None:
        layout.SetViewArrangement(slicer.modules.tables.logic().GetLayoutWithTable(layout.GetViewArrangement()))
    slicer.app.applicationLogic().GetSelectionNode().SetActiveTableID(table.GetID())
    slicer.app.applicationLogic().PropagateTableSelection()


def _add_chart(result: Result, role: str, title: str, x_title: str, y_title: str) -> Node:
    chart = result.add(role, add_node("vtkMRMLPlotChartNode", title))
    chart.SetTitle(title)
    chart.SetXAxisTitle(x_title)
    chart.SetYAxisTitle(y_title)
    return chart


def _add_series(
    result: Result, role: str, chart: Node, name: str, table: Node, column: str, colour: tuple[float, ...]
) -> Node:
    series = result.add(f"{role}_{column.replace('+', '_')}", add_node("vtkMRMLPlotSeriesNode", name))
    series.SetName(name)  # the legend shows it, so it takes no number
    series.SetAndObserveTableNodeID(table.GetID())
    series.SetYColumnName(column)
    series.SetColor(*colour)
    chart.AddAndObservePlotSeriesNodeID(series.GetID())
    return series
