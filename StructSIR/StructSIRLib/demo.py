"""The bundled pair of brains."""

from __future__ import annotations

import slicer

from bayesreg.bundled import demo_files
from bayesreg_slicer import display, volumes
from bayesreg_slicer.scene import Node, add_folder, add_node, all_or_nothing, move_to_folder, read_into


def load() -> dict[str, Node]:
    files, nodes = demo_files(), {}
    with all_or_nothing():
        folder = add_folder("StructSIR demo")
        for role, name in (("fixed", "ICBM152"), ("moving", "Colin27")):
            nodes[role] = volumes.read_volume(files[role], name)
            tissues = add_node("vtkMRMLSegmentationNode", f"{name} computed tissues")
            read_into(tissues, slicer.vtkMRMLSegmentationStorageNode(), files[f"{role}_labels"])
            tissues.CreateDefaultDisplayNodes()
            display.set_visible(tissues, False)
            nodes[f"{role}_labels"] = tissues
        for node in nodes.values():
            move_to_folder(node, folder)
    return nodes
