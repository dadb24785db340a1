"""Everything that the StructSIR panel does, for the Python console."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from bayesreg.errors import SettingsError
from bayesreg_slicer.jobs import Job
from bayesreg_slicer.logic import ModuleLogic, for_worker
from bayesreg_slicer.outputs import Outputs
from bayesreg_slicer.scene import Node, in_scene
from StructSIRLib import demo, points, samples
from StructSIRLib.preview import Preview
from StructSIRLib.result import StructSIRResult
from StructSIRLib.run import Run
from StructSIRLib.sequence_result import SequenceResult, is_sequence_result
from StructSIRLib.sequence_run import SequenceRun

_TASKS = "bayesreg.sir.tasks"


class StructSIRLogic(ModuleLogic):
    """Registers volume nodes, with or without the panel.

    >>> logic = StructSIRLogic()
    >>> result = logic.register(**logic.load_demo(), preset="fast")
    >>> result.show("spread")

    `register`, `register_sequence`, `draw_samples` and `carry_points` wait. Each has a ``start_`` twin that returns a
    `Job` at once. Failures raise `bayesreg.BayesRegError`, and leave the scene as it was.
    """

    REHEARSAL = "bayesreg.rehearsals:pairwise"
    DEFAULTS: ClassVar[Mapping[str, Any]] = {
        "model": "deformable",
        "subject": "pair",
        "fixed": None,
        "moving": None,
        "fixed_labels": None,
        "moving_labels": None,
        "fixed_mask": None,
        "moving_mask": None,
        "initial_transform": None,
        "fixed_landmarks": None,
        "moving_landmarks": None,
        "output_volume": None,
        "output_transform": None,
        "output_inverse": None,
        "output_labels": None,
        "sequence": None,
        "frame": 0,
        "frame_labels": None,
        "frame_mask": None,
        "direction": "follow",
        "output": None,
        "preset": "standard",
        "checkpoint": "auto",
        "similarity": "auto",
        "smoothness": 0.0,  # 0 is automatic, here and for the candidates and samples
        "start": "search",
        "affine": True,
        "interpolation": "linear",
        "keep_type": False,
        "candidates": 0,
        "samples": 0,
        "weighting": "local",
        "seed": 0,
        "device": "auto",
        "result": None,
        "draw_count": 10,
        "points": None,
    }
    PARAMETERS = (
        *("model", "preset", "checkpoint", "similarity", "smoothness", "start", "affine", "interpolation", "keep_type"),
        *("candidates", "samples", "weighting", "seed", "device"),
    )
    BUILT_IN_SETS: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        # The engine tunes itself to each pair, so a set holds only what the kind of job says beforehand.
        "Head or bone of one person": {"model": "rigid"},
        "Heart, phases of one cine": {"affine": False},
        "Liver or lung, phases of breathing": {"affine": False},
        "One person with little change": {"smoothness": 3.0},
        "Two different people": {"smoothness": 1.0},
    }

    def load_demo(self) -> dict[str, Node]:
        """Add the bundled pair of brains and their labels to the scene, keyed as `register` takes them."""
        return demo.load()

    def results(self) -> list[StructSIRResult | SequenceResult]:
        """The results in the scene, oldest first, those of a loaded scene included."""
        return [
            SequenceResult(node) if is_sequence_result(node) else StructSIRResult(node) for node in self.result_nodes()
        ]

    def register(self, fixed: Node, moving: Node, **options: Any) -> StructSIRResult:
        """Register and wait; `start_register` lists the options."""
        return self.start_register(fixed, moving, **options).wait()

    def start_register(
        self,
        fixed: Node,
        moving: Node,
        *,
        moving_labels: Node = None,
        fixed_labels: Node = None,
        fixed_mask: Node = None,
        moving_mask: Node = None,
        initial_transform: Node = None,
        fixed_landmarks: Node = None,
        moving_landmarks: Node = None,
        output_volume: Node = None,
        output_transform: Node = None,
        output_inverse: Node = None,
        output_labels: Node = None,
        start: str = "search",
        interpolation: str = "linear",
        keep_type: bool = False,
        report: bool = True,
        preview: bool = False,
        **settings: Any,
    ) -> Job[StructSIRResult]:
        """Start registering `moving` to `fixed`, as the slice views show them now. No input is changed.

        Labels and masks are segmentations or label maps. `settings` are those of `bayesreg.RegistrationSettings`,
        such as model, preset, checkpoint, candidates, samples, weighting, seed and device.

        The landmarks are two point lists, one on each scan, whose pairs count as evidence beside the images.

        The outputs are nodes to overwrite, and a result that held one of them is replaced. Without them the run
        adds new nodes, and no inverse.

        Without an initial transform, `start` is "search", "placed", "centres" or "mass". The registered scan is made
        by `interpolation`, "linear" or "nearest", in floating point or with `keep_type` in the moving scan's type.

        With `preview` the slice views show the moved scan as soon as the transform exists, until the job ends.
        """
        settings = for_worker(settings)
        inputs = (fixed, moving, moving_labels, fixed_labels, fixed_mask, moving_mask, initial_transform)
        run = Run(*inputs, fixed_landmarks, moving_landmarks)
        outputs = Outputs(
            {
                "warped": output_volume,
                "transform": output_transform,
                "inverse": output_inverse,
                "labels": output_labels,
            },
            (*inputs, fixed_landmarks, moving_landmarks),
        )
        outputs.require_unmoved(fixed)
        early = Preview(fixed)

        def prepare(folder: Path) -> dict[str, Any]:
            options = {"settings": settings, "report": report, "start": start, "interpolation": interpolation}
            arguments = {**run.write_inputs(folder), **options}
            if preview:
                arguments["preview"] = folder / "preview.h5"
                early.expect(arguments["preview"], arguments["files"]["moving"])
            return arguments

        def load(output: Path) -> StructSIRResult:
            early.remove()
            return outputs.deliver(run.read_result(output, with_inverse=in_scene(output_inverse), keep_type=keep_type))

        job = self._start(f"{_TASKS}:register", prepare, load)
        job.on_progress(early.show_if_ready)
        job.on_done(early.remove)
        return job

    def register_sequence(self, sequence: Node, frame: int = 0, **options: Any) -> SequenceResult:
        """Register a sequence and wait; `start_register_sequence` lists the options."""
        return self.start_register_sequence(sequence, frame, **options).wait()

    def start_register_sequence(
        self,
        sequence: Node,
        frame: int = 0,
        *,
        labels: Node = None,
        mask: Node = None,
        direction: str = "follow",
        replace: SequenceResult | None = None,
        **settings: Any,
    ) -> Job[SequenceResult]:
        """Start registering every volume of a sequence with the one numbered `frame`, from 0.

        `labels` and `mask` were drawn on that frame. With `direction` "follow" the transforms move that frame to
        each other one, and with "align" each frame to it. `replace` is a result to remove once this one is in.
        `settings` are those of `bayesreg.RegistrationSettings`.
        """
        settings, run = for_worker(settings), SequenceRun(sequence, frame, labels, mask, direction)
        outputs = Outputs({}, (sequence, labels, mask), replace)
        return self._start(
            "bayesreg.cohort.tasks:register_sequence",
            lambda folder: {**run.write_inputs(folder), "settings": settings},
            lambda output: outputs.deliver(run.read_result(output)),
        )

    def draw_samples(self, result: StructSIRResult, count: int = 10) -> Node:
        """Draw samples and wait; returns the sequence of their transforms."""
        return self.start_draw_samples(result, count).wait()

    def start_draw_samples(self, result: StructSIRResult, count: int = 10) -> Job[Node]:
        """Start loading the first `count` samples, the Oracle sample and each mode's, in place of any drawn before."""
        if count < 1:
            raise SettingsError(f"count is {count}; draw at least one sample.")

        def prepare(folder: Path) -> dict[str, Any]:
            special = [result.oracle_sample, *(mode["sample"] for mode in result.modes)]
            also = [int(number) for number in special if number is not None]
            result.require("moving_before")
            return {"posterior": _write_posterior(result, folder), "count": int(count), "also": also}

        return self._start(f"{_TASKS}:draw_samples", prepare, lambda output: samples.read(result, output))

    def carry_points(self, result: StructSIRResult, markups: Node) -> Node:
        """Carry points and wait; returns the new point list."""
        return self.start_carry_points(result, markups).wait()

    def start_carry_points(self, result: StructSIRResult, markups: Node) -> Job[Node]:
        """Start carrying a markups node's points from the moving scan to the fixed one, with their errors in mm."""
        names, positions = points.placed_points(markups)
        title = markups.GetName()

        def prepare(folder: Path) -> dict[str, Any]:
            return {"posterior": _write_posterior(result, folder), "positions": positions}

        return self._start(f"{_TASKS}:carry_points", prepare, lambda output: points.read(result, output, title, names))


def _write_posterior(result: StructSIRResult, folder: Path) -> Path:
    return result.write_file("posterior", folder / "posterior.safetensors")
