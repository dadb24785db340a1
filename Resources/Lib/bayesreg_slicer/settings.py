"""A module's settings, kept in a scripted-module node so that they are saved with the scene."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import slicer

from bayesreg_slicer.errors import SceneError
from bayesreg_slicer.scene import Node, in_scene

FORMAT_VERSION = 1
_VERSION_KEY = "format_version"


class Settings:
    """Read and written like a dictionary. The default gives each setting its kind.

    None stands for a node, an empty tuple for a list of nodes, and anything else for a JSON value.
    """

    def __init__(self, node: Node, defaults: Mapping[str, Any]) -> None:
        self.node = node
        self._defaults = defaults

    def __getitem__(self, key: str) -> Any:
        default = self._defaults[key]
        if default is None:
            node = self.node.GetNodeReference(key)
            return node if in_scene(node) else None
        if default == ():
            count = self.node.GetNumberOfNodeReferences(key)
            return [node for index in range(count) if in_scene(node := self.node.GetNthNodeReference(key, index))]
        stored = self.node.GetParameter(key)
        return json.loads(stored) if stored else default

    def __setitem__(self, key: str, value: Any) -> None:
        default = self._defaults[key]
        with slicer.util.NodeModify(self.node):
            if not self.node.GetParameter(_VERSION_KEY):
                self.node.SetParameter(_VERSION_KEY, str(FORMAT_VERSION))
            if default is None:
                self.node.SetNodeReferenceID(key, value.GetID() if value else None)
            elif default == ():
                self.node.RemoveNodeReferenceIDs(key)
                for node in value:
                    self.node.AddNodeReferenceID(key, node.GetID())
            else:
                self.node.SetParameter(key, json.dumps(value))
            self.node.Modified()

    def update(self, **values: Any) -> None:
        with slicer.util.NodeModify(self.node):
            for key, value in values.items():
                self[key] = value

    def check_version(self) -> None:
        require_version(self.node.GetParameter(_VERSION_KEY), FORMAT_VERSION, "This scene's settings were")


def require_version(stored: str | None, supported: int, subject: str) -> None:
    if stored and int(stored) > supported:
        raise SceneError(f"{subject} saved by a newer version of BayesianRegistration. Update the extension.")
