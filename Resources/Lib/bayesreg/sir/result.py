"""What a pairwise registration returns, and its result folder."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from functools import cached_property, partial
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any

from bayesreg import io
from bayesreg.kernels.runtime import map_in_threads
from bayesreg.sir import storage
from bayesreg.sir.checks import Quality
from bayesreg.sir.label_results import PropagatedLabels
from bayesreg.sir.posterior import Posterior
from bayesreg.sir.settings import RegistrationSettings
from bayesreg.sir.spread import Mode, enlarged
from bayesreg.sir.structures import Structure
from bayesreg.spatial import Points, Transform, Volume
from bayesreg.spatial.inversion import invert


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Registration:
    """A transform from fixed to moving points, the posterior around it, and maps on the fixed image's grid.

    `propagated` is there when moving labels were given. `failures` says why the registration probably failed, if it
    did; `notes` says what was decided about the inputs.
    """

    transform: Transform
    warped: Volume
    jacobian: Volume
    posterior: Posterior
    modes: tuple[Mode, ...]
    propagated: PropagatedLabels | None
    points: Points | None
    quality: Quality
    failures: tuple[str, ...]
    notes: tuple[str, ...]
    settings: RegistrationSettings
    seconds: dict[str, float]
    fixed: Volume
    moving: Volume
    _coarse_std: Volume
    _coarse_entropy: Volume

    def __repr__(self) -> str:
        return f"<Registration of {self.moving.name} to {self.fixed.name}, {len(self.warnings)} warnings>"

    @property
    def warnings(self) -> list[str]:
        return [*self.failures, *self.notes]

    @property
    def displacement_std(self) -> Volume:
        """The samples' root-mean-square distance from the transform, in mm. Made anew at each use, to save memory."""
        return enlarged(self._coarse_std, self.fixed.grid)

    @property
    def displacement_entropy(self) -> Volume:
        """The entropy in nats of a Gaussian with the samples' covariance in mm."""
        return enlarged(self._coarse_entropy, self.fixed.grid)

    @cached_property
    def inverse(self) -> Transform:
        """From moving to fixed points."""
        return invert(self.transform)

    def summary(self) -> dict[str, Any]:
        labels = self.propagated
        return {
            "method": "register",
            "fixed": self.fixed.name,
            "moving": self.moving.name,
            "probably_failed": bool(self.failures),
            "warnings": self.warnings,
            **asdict(self.quality),
            "dice": labels and labels.dice,
            "oracle": {"sample": labels.oracle.sample} if labels and labels.oracle else None,
            "modes": [asdict(mode) for mode in self.modes],
            "settings": asdict(self.settings),
            "working_grid": self.posterior.working_grid.describe(),
            "seconds": self.seconds,
        }

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False, report: bool = True) -> None:
        """Write the result folder, whole or not at all. Without `report`, matplotlib and Jinja2 are not needed."""
        started = time.perf_counter()
        with io.result_folder(folder, overwrite=overwrite) as staging:
            # HDF5 is not thread-safe, so the two transforms share one job.
            jobs: list[Callable[[], None]] = [partial(self._write_transforms, staging)]
            if report:
                jobs.append(partial(self._write_report, staging))
            jobs += [partial(self._write_map, staging, name, path) for name, path in self._maps().items()]
            jobs.append(partial(storage.save_posterior, self.posterior, staging / storage.FILE_NAME))
            map_in_threads(lambda job: job(), jobs)
            if self.propagated is not None:
                columns = [
                    field.name for field in fields(Structure) if self.propagated.dice or field.default is not None
                ]
                rows = [{name: getattr(row, name) for name in columns} for row in self.propagated.structures]
                io.write_table(rows, staging / "structures.csv", columns=columns)
            if self.points is not None:
                io.write_points(self.points, staging / "points.csv")
            seconds = {**self.seconds, "Writing": round(time.perf_counter() - started, 3)}
            io.write_summary({**self.summary(), "seconds": seconds}, staging / "summary.json")

    def _maps(self) -> dict[str, str]:
        """Each image file's name, and the attribute that it holds."""
        maps = {name: name for name in ("jacobian", "warped", "displacement_std", "displacement_entropy")}
        if self.propagated:
            maps |= {"label_confidence": "propagated.confidence", "label_entropy": "propagated.entropy"}
            maps |= {"labels": "propagated.labels"}
            if self.propagated.oracle:
                maps |= {"oracle_labels": "propagated.oracle.labels", "oracle_map": "propagated.oracle.map"}
        return maps

    def _write_map(self, folder: Path, name: str, attribute: str) -> None:
        io.write_image(attrgetter(attribute)(self), folder / f"{name}.nii.gz")

    def _write_transforms(self, folder: Path) -> None:
        io.write_transform(self.transform, folder / "transform.h5")
        io.write_transform(self.inverse, folder / "inverse.h5")

    def _write_report(self, folder: Path) -> None:
        from bayesreg.report.registration import write_report

        write_report(self, folder / "report.html")
