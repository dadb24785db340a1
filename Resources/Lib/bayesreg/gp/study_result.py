"""What the interpolation study found."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesreg import io
from bayesreg.gp.settings import CompareSettings


@dataclass(frozen=True, eq=False)
class Profile:
    """Each method's cost for one sample, lower being better, along one motion away from the answer."""

    motion: str
    unit: str
    offsets: np.ndarray
    costs: dict[str, np.ndarray]

    def scaled(self) -> dict[str, np.ndarray]:
        """Each curve from 0 to 1, since the methods' costs have different units."""
        lowered = {name: cost - np.nanmin(cost) for name, cost in self.costs.items()}
        return {name: cost / max(np.nanmax(cost), 1e-30) for name, cost in lowered.items()}


@dataclass(frozen=True, eq=False)
class Comparison:
    errors: dict[str, np.ndarray]
    """Each method's error in mm, run by run. All methods share each run's start."""
    profiles: tuple[Profile, ...]
    measure: str
    """What the errors are measured by: "known motion", "given truth" or "round trip"."""
    resolution: float
    """For a pair, the pose's own uncertainty in mm, which every run shares; otherwise 0."""
    description: str
    names: tuple[str, ...]
    settings: CompareSettings
    seconds: dict[str, float]
    warnings: list[str]

    @property
    def best(self) -> str:
        """The method of lowest mean error."""
        return min(self.errors, key=lambda name: self.errors[name].mean())

    @property
    def tied(self) -> list[str]:
        """The other methods within `resolution` and two standard errors of the best, compared run by run."""
        gaps = {name: errors - self.errors[self.best] for name, errors in self.errors.items() if name != self.best}
        return [name for name, gap in gaps.items() if gap.mean() <= self.resolution + 2 * _standard_error(gap)]

    @property
    def verdict(self) -> str:
        ties = f" Not clearly worse: {', '.join(self.tied)}." if self.tied else ""
        return f"Lowest mean error: {self.best}, {self.errors[self.best].mean():.3g} mm.{ties}"

    def table(self) -> list[dict[str, Any]]:
        """One row a method."""
        return [
            {
                "method": name,
                "mean_error_mm": float(errors.mean()),
                "standard_error_mm": _standard_error(errors),
                "median_error_mm": float(np.median(errors)),
                "worst_error_mm": float(errors.max()),
            }
            for name, errors in self.errors.items()
        ]

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> None:
        with io.result_folder(folder, overwrite=overwrite) as staging:
            io.write_table(self.table(), staging / "methods.csv")
            runs = [{"run": run, **_row(self.errors, run)} for run in range(self.settings.runs)]
            io.write_table(runs, staging / "runs.csv")
            for profile in self.profiles:
                rows = [
                    {f"offset_{profile.unit}": offset, **_row(profile.costs, place)}
                    for place, offset in enumerate(profile.offsets)
                ]
                io.write_table(rows, staging / f"profile_{profile.motion}.csv")
            summary = {
                "command": "compare",
                "scans": self.names,
                "settings": self.settings,
                "measure": self.measure,
                "resolution_mm": self.resolution,
                "description": self.description,
                "methods": self.table(),
                "best": self.best,
                "tied": self.tied,
                "verdict": self.verdict,
                "seconds": self.seconds,
                "warnings": self.warnings,
            }
            io.write_summary(summary, staging / "summary.json")
            if report:
                from bayesreg.report.interpolation import write_study_report

                write_study_report(self, staging)


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _row(columns: dict[str, np.ndarray], place: int) -> dict[str, float]:
    return {name: float(values[place]) for name, values in columns.items()}
