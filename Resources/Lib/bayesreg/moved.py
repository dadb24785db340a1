"""Keeps the import paths and argument names of release 0.1 working. Nothing loads until it is asked for."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import partial, wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from operator import attrgetter
from types import ModuleType
from typing import Any, TypeVar, cast

# Each old module, and the modules that now hold its names.
MOVED = {
    "bayesreg.align.export": ("fields.export",),
    "bayesreg.align.scan": ("prepare.scan", "prepare.pyramid", "prepare.intensities"),
    "bayesreg.align.sharpness": ("prepare.sharpness",),
    "bayesreg.align.working_grid": ("prepare.working_grid", "prepare.pyramid"),
    "bayesreg.cli.process": ("process",),
    "bayesreg.gp.poses": ("spatial.poses",),
    "bayesreg.groupwise.export": ("fields.export",),
    "bayesreg.groupwise.fields": ("fields.operations",),
    "bayesreg.spatial.inversion": ("fields.inversion",),
    "bayesreg.spatial.jacobian": ("fields.jacobian",),
}

# Single names that left a module, each with its present "module:name" in the same top-level package.
# A bare "module" keeps the name. Those in `retired` are adapters.
MOVED_NAMES = {
    "bayesreg.cohort.methods": {"read_inputs": "running"},
    "bayesreg.gp.rigid": {"doubts": "gp.rigid:pose_warnings"},
    "bayesreg.groupwise.export": {"folding_percent": "retired"},
    "bayesreg.groupwise.files": {"write_result": "retired"},
    "bayesreg.groupwise.intensities": dict.fromkeys(
        ("BRIGHTEST", "TISSUE_LEVEL", "intensity_range", "normalise"), "retired"
    ),
    "bayesreg.groupwise.iterative.histograms": {"thinned": "groupwise.iterative.histograms:subsampled"},
    "bayesreg.groupwise.space": {
        "Outline": "groupwise.space:Foreground",
        "affine_start": "groupwise.start",
        "unbiased": "groupwise.start",
    },
    "bayesreg.io.itk": {"open_nrrd": "io.nrrd"},
    "bayesreg.io.transform_files": {"read_itk_transform": "retired"},
    "bayesreg.kernels.ncc": {"sum_rows": "retired", "sum_columns": "retired"},
    "bayesreg.kernels.separable": {"linear_taps": "kernels.taps", "spline_taps": "kernels.taps"},
    "bayesreg.report.evaluation": {
        "accuracy_figure": "training.evaluate",
        "calibration_figure": "training.evaluate",
        "write_report": "retired:write_evaluation_report",
    },
    "bayesreg.report.figures": {"two_colour": "retired"},
    "bayesreg.report.group": {"write_report": "retired:write_group_report"},
    "bayesreg.report.interpolation": {
        "write_resample_report": "retired:write_report",
        "write_rigid_report": "retired:write_report",
        "write_study_report": "retired",
    },
    "bayesreg.report.registration": {"write_report": "retired"},
    "bayesreg.sir.spread": {"two_clusters": "retired"},
    "bayesreg.sir.starting": {"as_affine": "retired"},
    "bayesreg.training.group_task": {"warping_index": "retired"},
    "bayesreg.training.scores": {"structure_dice": "retired", "structures_of": "retired"},
    "bayesreg_slicer.controls": {"model_choices": "checkpoints:choices"},
    "bayesreg_slicer.display": {"add_surroundings": "retired", "tint": "retired"},
    "bayesreg_slicer.installer": {"Installation": "retired", "plan_installation": "retired"},
    "bayesreg_slicer.scene": {"add_sequence": "retired"},
}

Defined = TypeVar("Defined", bound=Callable[..., Any])


def formerly(**present: str) -> Callable[[Defined], Defined]:
    """Let a function's arguments, or a class's arguments and members, also go by former names: `old="new"`."""

    def decorate(defined: Any) -> Any:
        if isinstance(defined, type):
            for old, new in present.items():
                if not hasattr(defined, old):
                    setattr(defined, old, getattr(defined, new, property(attrgetter(new))))
            cast(Any, defined).__init__ = decorate(cast(Any, defined).__init__)
            return defined

        @wraps(defined)
        def renamed(*arguments: Any, **options: Any) -> Any:
            for old in present.keys() & options.keys():
                options[present[old]] = options.pop(old)
            return defined(*arguments, **options)

        cast(Any, renamed).former_names = {new: old for old, new in present.items()}
        return renamed

    return decorate


def _moved_name(module: ModuleType, name: str) -> Any:
    moved = MOVED_NAMES.get(module.__name__, {})
    if name == "__all__":  # For `import *`.
        return [*(own for own in vars(module) if not own.startswith("_")), *moved]
    if name not in moved:
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    home, _, present = moved[name].partition(":")
    return getattr(import_module(f"{module.__name__.partition('.')[0]}.{home}"), present or name)


class _LiveModule(SourceFileLoader):
    """Loads a module as usual, and then lets it answer for the names that left it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_moved_name, module)


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        if fullname not in MOVED and fullname not in MOVED_NAMES:
            return None
        if (spec := PathFinder.find_spec(fullname, path)) is None:
            return ModuleSpec(fullname, self)
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _LiveModule(fullname, spec.loader.path)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED.get(module.__name__, ()):
            names = vars(import_module(f"bayesreg.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})
        vars(module)["__getattr__"] = partial(_moved_name, module)


sys.meta_path.insert(0, _OldPaths())
