"""Slicer's .seg.nrrd files: named, coloured segments in layers that may overlap."""

from __future__ import annotations

import colorsys
import re

import numpy as np

from bayesreg.errors import InputError
from bayesreg.io.files import damaged
from bayesreg.io.stored import StoredImage, smallest_integer_type
from bayesreg.limits import MAX_LABELS
from bayesreg.spatial import LabelMap

Colours = dict[int, tuple[float, float, float]]


def is_segmentation(stored: StoredImage) -> bool:
    return "Segment0_ID" in stored.fields or "Segment0_Name" in stored.fields


def flatten_segments(stored: StoredImage) -> tuple[np.ndarray, dict[int, str], Colours]:
    """One label a voxel. Where segments overlap the smaller wins, so that a lesion inside an organ survives."""
    layers = stored.load()
    if layers.dtype.kind == "f":
        raise InputError(f"{stored.path} is a fractional segmentation. Save it from Slicer as a binary labelmap.")
    numbers = sorted({int(match[1]) for key in stored.fields if (match := re.match(r"Segment(\d+)_", key))})
    if len(numbers) > MAX_LABELS:
        raise InputError(f"{stored.path} has more than the limit of {MAX_LABELS:,} segments. Merge some.")
    try:
        # Before Slicer 4.11 every segment had a layer of its own.
        places = [
            (int(stored.fields.get(f"Segment{n}_Layer", n)), int(stored.fields.get(f"Segment{n}_LabelValue", 1)))
            for n in numbers
        ]
        sizes = [dict(zip(*np.unique(layer[layer != 0], return_counts=True), strict=True)) for layer in layers.T]
        voxels = [int(sizes[layer].get(value, 0)) for layer, value in places]
    except (ValueError, IndexError) as error:
        raise damaged(stored.path, "its segments do not match its layers") from error

    names: dict[int, str] = {}
    colours: Colours = {}
    spare = max(value for _, value in places)
    for number, (_, label) in zip(numbers, places, strict=True):
        name = stored.fields.get(f"Segment{number}_Name", f"Segment {number + 1}")
        if label in names or label < 1:
            label = spare = max(spare, 0) + 1
        names[label] = name.encode(errors="surrogateescape").decode(errors="replace")
        if len(rgb := re.findall(r"\d*\.?\d+(?:e-?\d+)?", stored.fields.get(f"Segment{number}_Color", ""))) == 3:
            colours[label] = (float(rgb[0]), float(rgb[1]), float(rgb[2]))

    labels = list(names)
    data = np.zeros(stored.shape, smallest_integer_type(0, max(labels)), order="F")
    for index in np.argsort(voxels, kind="stable")[::-1]:
        layer, value = places[index]
        data[layers[..., layer] == value] = labels[index]
    if [value for _, value in places] != labels:
        moved = [f"{names[new]} is {new}" for new, (_, old) in zip(labels, places, strict=True) if new != old]
        stored.warn(f"uses one label value for several segments, so some were renumbered: {', '.join(moved[:8])}.")
    if (shared := sum(voxels) - np.count_nonzero(data)) > 0:
        stored.warn(f"has segments that overlap in {shared:,} voxels. Each of these went to the smaller segment.")
    return data, names, colours


def segment_fields(labels: LabelMap) -> dict[str, str]:
    """The header fields with which Slicer loads a label map as a segmentation."""
    fields = {"Segmentation_MasterRepresentation": "Binary labelmap"}
    extent = " ".join(f"0 {length - 1}" for length in labels.grid.shape)
    for number, label in enumerate(np.unique(labels.data[labels.data != 0]).tolist()):
        colour = labels.colours.get(label) or colorsys.hsv_to_rgb(label * 0.618 % 1, 0.6, 0.9)
        segment = {
            "ID": f"Segment_{label}",
            "Name": " ".join(labels.name_of(label).split()),
            "LabelValue": str(label),
            "Layer": "0",
            "Color": " ".join(f"{channel:.6f}" for channel in colour),
            "Extent": extent,
        }
        fields.update({f"Segment{number}_{key}": value for key, value in segment.items()})
    return fields
