"""A first look at the transform, while the worker is still weighing and checking it."""

from __future__ import annotations

from pathlib import Path

import slicer

from bayesreg_slicer import display, transforms, volumes
from bayesreg_slicer.scene import Node, all_or_nothing, in_scene, remove_node

_NAME = "Unchecked preview"
_LAYERS = ("BackgroundVolumeID", "ForegroundVolumeID", "LabelVolumeID", "ForegroundOpacity", "LabelOpacity")


class Preview:
    """Its nodes last only as long as the job, and are never saved: no check has passed the transform yet."""

    def __init__(self, fixed: Node) -> None:
        self._fixed = fixed
        self._files: tuple[Path, Path] | None = None
        self._nodes: list[Node] = []
        self._layers: list[tuple[Node, dict[str, object]]] = []

    def expect(self, transform: Path, moving: Path) -> None:
        """The file that the worker will write, and the moving scan as it was given to the worker."""
        self._files = transform, moving

    def show_if_ready(self, *_: object) -> None:
        if self._files is None or not self._files[0].is_file() or not in_scene(self._fixed):
            return
        files, self._files = self._files, None
        with all_or_nothing():
            transform = transforms.read_transform(files[0], f"{_NAME} transform")
            moved = volumes.read_volume(files[1], _NAME)
        self._nodes = [moved, transform]
        moved.SetAndObserveTransformNodeID(transform.GetID())
        for node in (*self._nodes, moved.GetDisplayNode()):
            node.SaveWithSceneOff()
        views = slicer.util.getNodesByClass("vtkMRMLSliceCompositeNode")
        self._layers = [(view, {name: getattr(view, f"Get{name}")() for name in _LAYERS}) for view in views]
        display.show_layers(self._fixed, moved)

    def remove(self, *_: object) -> None:
        """A view that still shows the preview gets back what it showed before."""
        for view, layers in self._layers:
            if view.GetForegroundVolumeID() == self._nodes[0].GetID():
                for name, value in layers.items():
                    getattr(view, f"Set{name}")(value)
        for node in self._nodes:
            remove_node(node)
        self._files, self._nodes, self._layers = None, [], []
