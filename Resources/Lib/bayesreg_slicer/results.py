"""One run's nodes: a folder in the Data module, and a summary node that knows the role of each.

The scene is all that a result needs, so it keeps working after being saved and loaded on another computer.
"""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import slicer
import vtk
from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

from bayesreg_slicer.errors import SceneError
from bayesreg_slicer.scene import Node, add_folder, add_node, in_scene, move_to_folder, remove_node
from bayesreg_slicer.settings import require_version

FORMAT_VERSION = 1
MODULE_ATTRIBUTE = "BayesianRegistration.Module"
_VERSION_ATTRIBUTE = "BayesianRegistration.FormatVersion"
_BYTES_ARRAY = "bytes"

R = TypeVar("R", bound="Result")


class Result:
    """Wraps the summary node, a text node that holds the run's summary.json."""

    def __init__(self, node: Node) -> None:
        if not isinstance(node, slicer.vtkMRMLTextNode) or not node.GetAttribute(MODULE_ATTRIBUTE):
            raise SceneError("That node is not the summary of a BayesianRegistration result.")
        require_version(node.GetAttribute(_VERSION_ATTRIBUTE), FORMAT_VERSION, f"'{node.GetName()}' was")
        self.node = node

    @classmethod
    def create(cls: type[R], module: str, name: str, output: Path) -> R:
        """Start a result from a task's output folder, with its summary.json and any report.html."""
        folder = add_folder(name)
        name = slicer.mrmlScene.GetSubjectHierarchyNode().GetItemName(folder)
        node = add_node("vtkMRMLTextNode", name)
        node.SetForceCreateStorageNode(node.CreateStorageNodeAlways)
        node.SetText((output / "summary.json").read_text(encoding="utf-8"))
        node.SetAttribute(_VERSION_ATTRIBUTE, str(FORMAT_VERSION))
        node.SetAttribute(MODULE_ATTRIBUTE, module)
        move_to_folder(node, folder)
        result = cls(node)
        if (output / "report.html").is_file():
            result.add_file("report", "Report", output / "report.html")
        return result

    @property
    def summary(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.node.GetText()))
        except (TypeError, ValueError) as error:
            raise SceneError(f"The text of '{self.node.GetName()}' is damaged. Run the module again.") from error

    @property
    def warnings(self) -> list[str]:
        return list(self.summary.get("warnings", []))

    @property
    def folder(self) -> int:
        """The subject-hierarchy item that holds the nodes."""
        hierarchy = slicer.mrmlScene.GetSubjectHierarchyNode()
        item = hierarchy.GetItemByDataNode(self.node)
        return int(hierarchy.GetItemParent(item) if item else hierarchy.GetSceneItemID())

    def get(self, role: str) -> Node:
        """The node with this role; None if the run made none, or it has been deleted."""
        node = self.node.GetNodeReference(role)
        return node if in_scene(node) else None

    def require(self, role: str) -> Node:
        if not in_scene(self.node):
            raise SceneError(f"The result '{self.node.GetName()}' is no longer in the scene.")
        node = self.get(role)
        if node is None:
            raise SceneError(
                f"The result '{self.node.GetName()}' has no {role.replace('_', ' ')}: "
                "it was deleted, or this run did not make one."
            )
        return node

    def link(self, role: str, node: Node) -> None:
        """Remember a node, such as an input, that stays where it is."""
        self.node.SetNodeReferenceID(role, node.GetID() if in_scene(node) else None)

    def add(self, role: str, node: Node, folder: int | None = None) -> Node:
        """Give `node` a role, and move it to the result's folder or to `folder`."""
        self.link(role, node)
        move_to_folder(node, folder or self.folder)
        return node

    def remove(self, *roles: str) -> None:
        for role in roles:
            remove_node(self.get(role))

    def add_file(self, role: str, name: str, path: Path) -> None:
        """Keep a file's bytes in the scene, as the data of a model that has nothing to draw.

        Slicer has no node for raw bytes. The Data module would put all of a text node into a tooltip, a volume would
        turn up in every volume selector, and the Save dialog leaves hidden nodes out.
        """
        content = numpy_to_vtk(np.fromfile(path, np.uint8), deep=True)
        content.SetName(_BYTES_ARRAY)
        points, mesh = vtk.vtkPoints(), vtk.vtkPolyData()
        points.InsertNextPoint(0, 0, 0)  # a mesh with no points is not saved
        mesh.SetPoints(points)
        mesh.GetFieldData().AddArray(content)
        self.add(role, add_node("vtkMRMLModelNode", name)).SetAndObserveMesh(mesh)

    def write_file(self, role: str, path: Path) -> Path:
        node = self.require(role)
        content = None if node.GetMesh() is None else node.GetMesh().GetFieldData().GetArray(_BYTES_ARRAY)
        if content is None:
            raise SceneError(
                f"'{node.GetName()}' was not saved with the scene in its own format. Run the module again."
            )
        try:
            path.write_bytes(vtk_to_numpy(content).tobytes())
        except OSError as error:
            raise SceneError(f"Could not write {path}: {error.strerror}. Choose another folder.") from error
        return path

    def export_report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report, one HTML page with its pictures inside."""
        return self.write_file("report", Path(path))
