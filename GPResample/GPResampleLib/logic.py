"""Everything that the GPResample panel does, for the Python console."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import slicer

from bayesreg_slicer import labels, transforms, volumes
from bayesreg_slicer.errors import SceneError
from bayesreg_slicer.jobs import Job
from bayesreg_slicer.logic import ModuleLogic, for_worker
from bayesreg_slicer.outputs import Outputs
from bayesreg_slicer.scene import Node
from GPResampleLib import loading, phantom
from GPResampleLib.result import GPResampleResult

_MOST_VOXELS_ACROSS = 256


class GPResampleLogic(ModuleLogic):
    """Resamples, registers and compares volume nodes, with or without the panel.

    >>> logic = GPResampleLogic()
    >>> result = logic.register(**logic.load_demo())
    >>> result.show("after")

    `resample`, `register` and `compare` wait for their result. Each has a ``start_`` twin that returns a `Job` at
    once. Failures raise `bayesreg.BayesRegError`, and leave the scene as it was. No input is changed.
    `output_volume` and `output_transform` are nodes to overwrite, and a result that held one of them is replaced.
    """

    REHEARSAL = "bayesreg.rehearsals:rigid"
    DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "task": "resample",
        "image": None,
        "like": None,
        "transform": None,
        "spacing": 0.0,  # 0 is automatic, here and for the length scale and noise
        "fit": True,
        "fixed": None,
        "moving": None,
        "initial_transform": None,
        "fixed_mask": None,
        "moving_mask": None,
        "search": False,
        "scan": None,
        "second_scan": None,
        "truth": None,
        "runs": 50,
        "interpolator": "gp",
        "similarity": "variance",
        "length_scale": 0.0,
        "noise_variance": 0.0,
        "method": "separable",
        "mapping": "backward",
        "match_slices": True,
        "robust": True,
        "seed": 0,
        "output_volume": None,
        "output_transform": None,
        "output": None,
        "result": None,
    }
    PARAMETERS = (
        *("spacing", "fit", "search", "runs", "interpolator", "similarity", "length_scale", "noise_variance"),
        *("method", "mapping", "match_slices", "robust", "seed"),
    )

    def load_demo(self) -> dict[str, Node]:
        """Add an axial and a sagittal scan of a computed head to the scene, keyed as `register` takes them."""
        return phantom.load()

    def results(self) -> list[GPResampleResult]:
        """The results in the scene, oldest first, those of a loaded scene included."""
        return [GPResampleResult(node) for node in self.result_nodes()]

    def resample(self, image: Node, like: Node = None, **options: Any) -> GPResampleResult:
        """Resample and wait; `start_resample` lists the options."""
        return self.start_resample(image, like, **options).wait()

    def register(self, fixed: Node, moving: Node, **options: Any) -> GPResampleResult:
        """Register and wait; `start_register` lists the options."""
        return self.start_register(fixed, moving, **options).wait()

    def compare(self, fixed: Node, moving: Node = None, **options: Any) -> GPResampleResult:
        """Compare and wait; `start_compare` lists the options."""
        return self.start_compare(fixed, moving, **options).wait()

    def start_resample(
        self,
        image: Node,
        like: Node = None,
        *,
        transform: Node = None,
        output_volume: Node = None,
        report: bool = True,
        **settings: Any,
    ) -> Job[GPResampleResult]:
        """Start resampling `image` to the voxels of `like`, or without one to cubic voxels in its own box.

        The image lies where the views show it, or directly under `transform` if that is given.
        `settings` are those of `bayesreg.ResampleSettings`.
        """
        volumes.require_volume(image, "scan")
        if image.IsA("vtkMRMLLabelMapVolumeNode") and settings.get("interpolator") != "nearest":
            raise SceneError(f"'{image.GetName()}' is a label map, whose values must not be mixed. Choose nearest.")
        if like is None:
            if transform is not None:
                raise SceneError("A transform needs a reference volume to resample to. Choose one, or no transform.")
            like = image
            settings["spacing"] = settings.get("spacing") or _cubic_spacing(image)
        volumes.require_volume(like, "reference volume")

        def write(folder: Path) -> dict[str, Path]:
            # The engine must get the measured voxels: a warped copy of them would already be guesswork.
            measured = slicer.vtkMRMLScalarVolumeNode()
            measured.CopyOrientation(image)
            measured.SetAndObserveImageData(image.GetImageData())
            files = _write_scans(folder, image=measured, like=like)
            if (parent := transform or image.GetParentTransformNode()) is not None:
                files["transform"] = transforms.write_initial_transform(parent, like, measured, folder)
            return files

        nodes, outputs = {"image": image, "like": like}, Outputs({"image": output_volume}, (image, like))
        return self._run(
            "resample", nodes, write, settings, report, lambda out: outputs.deliver(loading.read_resampling(out, image))
        )

    def start_register(
        self,
        fixed: Node,
        moving: Node,
        *,
        fixed_mask: Node = None,
        moving_mask: Node = None,
        initial_transform: Node = None,
        output_volume: Node = None,
        output_transform: Node = None,
        report: bool = True,
        **settings: Any,
    ) -> Job[GPResampleResult]:
        """Start aligning `moving` to `fixed` rigidly. `settings` are those of `bayesreg.RigidSettings`."""
        volumes.require_volume(fixed, "fixed volume")
        volumes.require_volume(moving, "moving volume")
        outputs = Outputs({"image": output_volume, "transform": output_transform}, (fixed, moving))
        outputs.require_unmoved(fixed)
        files: dict[str, Path] = {}
        placements = []
        given = {"fixed_mask": (fixed_mask, fixed), "moving_mask": (moving_mask, moving)}
        masks = {role: pair for role, pair in given.items() if pair[0] is not None}

        def write(folder: Path) -> dict[str, Path]:
            placements.append(transforms.placement(moving))
            files.update(_write_scans(folder, fixed=fixed, moving=moving))
            for role, (mask, scan) in masks.items():
                files[role] = labels.write_mask(mask, scan, folder / f"{role}.nrrd", role.replace("_", " "))
            if initial_transform is not None:
                files["initial_transform"] = transforms.write_initial_transform(
                    initial_transform, fixed, moving, folder
                )
            return files

        def load(output: Path) -> GPResampleResult:
            return outputs.deliver(loading.read_registration(output, fixed, moving, files, placements[0]))

        named = {"fixed": fixed, "moving": moving, **{role: mask for role, (mask, _) in masks.items()}}
        return self._run("register", named, write, settings, report, load)

    def start_compare(
        self,
        fixed: Node,
        moving: Node = None,
        *,
        truth: Node = None,
        replace: GPResampleResult | None = None,
        report: bool = True,
        **settings: Any,
    ) -> Job[GPResampleResult]:
        """Start the interpolation study on one scan or a pair. Directly under `truth`, `moving` is truly aligned.

        `settings` are those of `bayesreg.CompareSettings` and, for its registrations, `bayesreg.RigidSettings`.
        `replace` is an earlier comparison to remove once this one is in.
        """
        scans = {"fixed": fixed} if moving is None else {"fixed": fixed, "moving": moving}
        for scan in scans.values():
            volumes.require_volume(scan, "scan")
        if truth is not None and moving is None:
            raise SceneError("A true transform belongs to a pair of scans. Choose the second scan too.")

        def write(folder: Path) -> dict[str, Path]:
            files = _write_scans(folder, **scans)
            if truth is not None:
                files["truth"] = transforms.write_initial_transform(truth, fixed, moving, folder)
            return files

        def load(output: Path) -> GPResampleResult:
            return Outputs({}, scans.values(), replace).deliver(loading.read_comparison(output, fixed))

        return self._run("compare", scans, write, settings, report, load)

    def _run(
        self,
        task: str,
        scans: Mapping[str, Node],
        write: Callable[[Path], Mapping[str, Path]],
        settings: Mapping[str, Any],
        report: bool,
        load: Callable[[Path], GPResampleResult],
    ) -> Job[GPResampleResult]:
        settings = for_worker(settings)

        def prepare(folder: Path) -> dict[str, Any]:
            names = {role: scan.GetName() for role, scan in scans.items()}
            return {"files": write(folder), "names": names, "settings": settings, "report": report}

        return self._start(f"bayesreg.gp.tasks:{task}", prepare, load)


def _write_scans(folder: Path, **scans: Node) -> dict[str, Path]:
    return {role: volumes.write_volume(scan, folder / f"{role}.nrrd") for role, scan in scans.items()}


def _cubic_spacing(image: Node) -> float:
    """The scan's finest spacing, unless that would make a very large volume."""
    spacing, shape = np.array(image.GetSpacing()), np.array(image.GetImageData().GetDimensions())
    finest = spacing[shape > 1].min(initial=spacing.max())
    return float(finest if shape.min() == 1 else max(finest, (spacing * shape).max() / _MOST_VOXELS_ACROSS))
