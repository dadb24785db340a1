"""Texts and choices that the panels share."""

from __future__ import annotations

import html
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import qt

from bayesreg_slicer.process import LIBRARY_FOLDER

DISCLAIMER = "Research software, not a medical device."
DEVICES = {"Automatic": "auto", "CPU": "cpu", "Graphics card (CUDA)": "cuda"}


def model_choices(kind: str) -> dict[str, str]:
    """The choices of a model box, with the bundled checkpoints of one kind, "sir" or "group"."""
    paths = sorted((LIBRARY_FOLDER / "bayesreg" / "bundled").glob("*.safetensors"))
    bundled = {path.stem: path.stem for path in paths if _checkpoint_kind(path) == kind}
    return {"Automatic": "auto", "None (fit to these scans)": "none", **bundled}


def show_warnings(label: Any, warnings: Iterable[str]) -> None:
    """List a result's warnings in a rich-text label, or hide it if there are none."""
    text = "".join(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in warnings)
    label.text, label.visible = text, bool(text)


def fill_table(table: Any, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Put text in a QTableWidget."""
    table.setColumnCount(len(header))
    table.setHorizontalHeaderLabels(list(header))
    table.setRowCount(len(rows))
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            table.setItem(row, column, qt.QTableWidgetItem(cell))
    table.resizeColumnsToContents()
    table.resizeRowsToContents()


def _checkpoint_kind(path: Path) -> str | None:
    """Read by hand, because the panel opens before the safetensors package is installed."""
    try:
        with path.open("rb") as file:
            header = json.loads(file.read(min(int.from_bytes(file.read(8), "little"), path.stat().st_size)))
        return str(json.loads(header["__metadata__"]["bayesreg"])["kind"])
    except (OSError, ValueError, KeyError):
        return None
