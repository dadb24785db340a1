"""CSV files as table nodes with numeric columns, which Slicer can sort and plot."""

from __future__ import annotations

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import vtk

from bayesreg_slicer.scene import Node, add_node

_TEXT_COLUMNS = ("name",)  # a structure may well be called "1"


def read_table(path: Path, name: str) -> Node:
    with path.open(newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    return add_table(name, {title: [row[index] for row in rows] for index, title in enumerate(header)})


def add_table(name: str, columns: Mapping[str, Sequence[Any]]) -> Node:
    node = add_node("vtkMRMLTableNode", name)
    for title, cells in columns.items():
        node.AddColumn(_column(title, [str(cell) for cell in cells]))
    node.SetUseColumnTitleAsColumnHeader(True)
    node.SetLocked(True)
    return node


def rows_of(node: Node) -> list[dict[str, Any]]:
    """A table node's rows, each keyed by column name."""
    table = node.GetTable()
    columns = [table.GetColumn(index) for index in range(table.GetNumberOfColumns())]
    return [{column.GetName(): column.GetValue(row) for column in columns} for row in range(table.GetNumberOfRows())]


def _column(title: str, cells: list[str]) -> Any:
    column, values = vtk.vtkStringArray(), list[Any](cells)
    if title not in _TEXT_COLUMNS:
        for array, parse in ((vtk.vtkIntArray, int), (vtk.vtkDoubleArray, _number)):
            try:
                column, values = array(), [parse(cell) for cell in cells]
                break
            except ValueError:
                continue
    column.SetName(title)
    for value in values:
        column.InsertNextValue(value)
    return column


def _number(cell: str) -> float:
    return float(cell) if cell else math.nan
