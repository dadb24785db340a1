"""Texts and choices that the panels share."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import qt

DISCLAIMER = "Research software, not a medical device."
DEVICES = {"Automatic": "auto", "CPU": "cpu", "Graphics card (CUDA)": "cuda"}


def show_warnings(label: Any, warnings: Iterable[str]) -> None:
    """List a result's warnings in a rich-text label, or hide it if there are none."""
    text = "".join(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in warnings)
    label.text, label.visible = text, bool(text)


def choices_text(choices: Iterable[Mapping[str, Any]]) -> str:
    """A summary's "choices", one to a line: what the engine chose, and why."""
    return "\n".join(f"{each['what'].capitalize()}: {each['chosen']}. {each['why']}" for each in choices)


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


def set_slider(slider: Any, position: int, count: int) -> None:
    """Move a slider over `count` items without setting off what the user's moving it does."""
    was_blocked = slider.blockSignals(True)
    slider.setRange(0, max(count - 1, 0))
    slider.value = position
    slider.blockSignals(was_blocked)


def volume_text(row: Mapping[str, Any]) -> str:
    """A structure's volume and its interval, to three figures."""
    digits = 0 if row["volume_ml"] >= 100 else 1 if row["volume_ml"] >= 10 else 2
    volume, low, high = (f"{row[key]:.{digits}f}" for key in ("volume_ml", "volume_low_ml", "volume_high_ml"))
    return volume if low == high else f"{volume} ({low}\N{EN DASH}{high})"
