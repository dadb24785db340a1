"""The bundled pair of brains."""

from __future__ import annotations

from bayesreg_slicer import display, labels, volumes
from bayesreg_slicer.scene import Node, add_folder, all_or_nothing, move_to_folder


def load() -> dict[str, Node]:
    from bayesreg.bundled import demo_files

    files, nodes = demo_files(), {}
    with all_or_nothing():
        folder = add_folder("StructSIR demo")
        for role, name in (("fixed", "ICBM152"), ("moving", "Colin27")):
            nodes[role] = volumes.read_volume(files[role], name)
            tissues = labels.read_segmentation(files[f"{role}_labels"], f"{name} computed tissues", [])
            display.set_visible(tissues, False)
            nodes[f"{role}_labels"] = tissues
        for node in nodes.values():
            move_to_folder(node, folder)
    return nodes
