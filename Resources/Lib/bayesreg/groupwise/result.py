"""The result of `register_group`. Whatever is large is computed when it is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayesreg.errors import SettingsError, require_choice, require_range
from bayesreg.fields.export import as_volume, flow_of
from bayesreg.groupwise.anatomy import LearntAnatomy
from bayesreg.groupwise.inputs import Volumes
from bayesreg.groupwise.intensities import SCALE
from bayesreg.groupwise.labels import FusedLabels, fuse_labels
from bayesreg.groupwise.measures import error_squares, scan_figures
from bayesreg.groupwise.modalities import standard_name
from bayesreg.groupwise.settings import GroupSettings
from bayesreg.groupwise.solution import Solution
from bayesreg.io.background import background_of
from bayesreg.io.results import Content, Files, write_result
from bayesreg.io.tables import write_table
from bayesreg.progress import Progress, ProgressCallback
from bayesreg.report.page import render_page
from bayesreg.spatial import AffineTransform, Grid, LabelMap, Transform, Volume, resample

_MUCH_FOLDING = 0.1  # per cent
_WRITING = "Writing the results"
_STRUCTURE_COLUMNS = ("label", "name", "volume_ml", "dice", "surface_distance_mm")


def _rounded(volume: Volume) -> Volume:
    """To 1/256, which compresses many times faster."""
    return replace(volume, data=np.round(volume.data * 256) / 256)


class GroupRegistration:
    """Scans are numbered from 0 in the order given. `grid` is the common space's, where the warped images lie."""

    def __init__(
        self,
        volumes: Volumes[Volume],
        labels: Volumes[LabelMap],
        grid: Grid,
        solution: Solution,
        settings: GroupSettings,
        method: str | None,
        notes: Sequence[str],
        seconds: dict[str, float],
    ) -> None:
        self.grid, self.settings, self.names = grid, settings, volumes.names
        self._volumes, self._labels, self._solution = volumes, labels, solution
        self._method, self._notes, self._seconds = method, list(notes), seconds
        self._working, rows = solution.working, {number: row for row, number in enumerate(solution.order)}
        self._rows = [rows.get(number) for number in range(len(volumes))]
        own = [solution.placement_of(number) for number in range(len(volumes))]
        self._affines = [scan.affine for scan in own]
        self.modalities = [scan.modality for scan in own]
        self.fits = [scan.fit for scan in own]
        """For each scan, the share of its local variance that the other scans explain, 0 to 1."""
        self.left_out = sorted(solution.strangers)
        """The scans that do not belong. They are not deformed, and count in no template, anatomy or fused label."""
        self.flagged = solution.flagged
        """The scans that fit badly, those left out included."""
        self.choices = tuple(solution.choices)
        """What was chosen from the group, and why. `settings` holds the outcome."""

    def __len__(self) -> int:
        return len(self._rows)

    def image(self, number: int) -> Volume:
        """A scan as it was given."""
        return self._volumes[number]

    def affine(self, number: int) -> AffineTransform:
        """The affine part of the transform, from the common space to a scan."""
        return self._affines[number]

    def transform(self, number: int) -> Transform:
        """From the common space to a scan, affine part included."""
        return flow_of(self._velocity(number), self._working).then(self.affine(number))

    def inverse(self, number: int) -> Transform:
        """From a scan to the common space."""
        return self.affine(number).inverse().then(flow_of(-self._velocity(number), self._working))

    def level_transforms(self, number: int) -> list[Transform]:
        """The deformation of the common space that each level found, coarsest first, with no affine part."""
        return [
            flow_of(self._solution.field_of(level, number), self._working) for level in self._solution.velocities.levels
        ]

    def warped(self, number: int) -> Volume:
        """A scan in the common space."""
        volume = self.image(number)
        return resample(volume, self.grid, self.transform(number), outside=background_of(volume.data))

    def velocity_std(self, number: int) -> Volume:
        """The root of the velocity's summed variances in mm, on the grid of its nodes."""
        variance = self._solution.field_of(self._solution.velocities.variance, number)
        volume = as_volume(variance.sqrt(), self._working, "Velocity uncertainty")
        return replace(volume, data=volume.data * np.float32(volume.grid.spacing[0]))

    def expected_error(self, number: int) -> Volume:
        """How far the scan is expected to land from the group's mean: an RMS in mm, on a coarse common grid.

        The model does not hold for a flagged scan. It gets a tenth of the tissue's radius more, or all if left out.
        """
        return as_volume(error_squares(self._solution, number).sqrt(), self._working, "Expected error")

    @cached_property
    def templates(self) -> dict[str, Volume]:
        """For each modality, the mean of its warped scans at their mean brightness, each counted where it has data."""
        return {modality: self._template(modality) for modality in sorted(set(self._solution.modalities))}

    def structural_maps(self, number: int | None = None) -> list[Volume]:
        """The probability of each class in the common space: of the common anatomy, or as one scan alone shows it."""
        maps = self._probabilities(number).split(1, 1)
        return [as_volume(values, self._working, f"Class {k + 1}") for k, values in enumerate(maps)]

    def anatomy(self, number: int | None = None) -> LabelMap:
        """The most probable class of `structural_maps`, counted from 1."""
        probabilities = self._probabilities(number)
        classes = as_volume(probabilities.max(1, keepdim=True).indices + 1, self._working, "")
        names = {k: f"Class {k}" for k in range(1, probabilities.shape[1] + 1)}
        return LabelMap(classes.data.astype(np.int16), classes.grid, "Anatomy", names=names)

    def anatomy_entropy(self) -> Volume:
        """Of the common anatomy's classes, in nats: high where the scans leave the class open."""
        return as_volume(
            torch.special.entr(self._probabilities(None)).sum(1, keepdim=True), self._working, "Anatomy entropy"
        )

    @cached_property
    def labels(self) -> FusedLabels | None:
        """The fused labels, their entropy and the groupwise scores, if labels were given."""
        if not len(self._labels):
            return None
        return fuse_labels(resample(self._labels[n], self.grid, self.transform(n)) for n in self._solution.order)

    def reconstruct(self, modality: str, *, without: Sequence[int] = (), shaped_like: int | None = None) -> Volume:
        """The decoder's image of the common anatomy, and the counterfactuals of the paper's section 5.8.

        `modality` is any that the checkpoint knows, in the group or not. `without` switches classes off, counted
        from 1. `shaped_like` deforms the anatomy into that scan's shape before decoding, and places it on that scan.
        """
        anatomy = self._solution.anatomy
        if not isinstance(anatomy, LearntAnatomy):
            raise SettingsError('Reconstructions need a decoder. Register with a checkpoint, such as "brain-group".')
        known = tuple(standard_name(name) for name in anatomy.model.architecture.modalities)
        require_choice("modality", standard_name(modality), known)
        for number in without:
            require_range("A class in `without`", number, 1, anatomy.model.architecture.classes[-1])
        row = None if shaped_like is None else self._rows[shaped_like]
        decoded = anatomy.decode(known.index(standard_name(modality)), [number - 1 for number in without], row)
        volume = as_volume(decoded, self._working, f"Reconstructed {modality}")
        if shaped_like is None:
            return volume
        return resample(volume, self.image(shaped_like).grid, self.affine(shaped_like).inverse())

    @property
    def warnings(self) -> list[str]:
        """Plain sentences on what to check."""
        warnings = [
            f"{self.names[number]} fits the group badly: the others explain {self.fits[number]:.0%} of its detail. "
            "Check that it shows the same anatomy, and look at its warped image."
            + " The others were registered without it, and it was not deformed."
            * (number in self.left_out)
            for number in self.flagged
        ]
        warnings += [
            f"The transform of {scan['name']} folds in {scan['folding_pct']:.2f}% of voxels. Raise the smoothness."
            for scan in self._scans
            if scan["folding_pct"] > _MUCH_FOLDING
        ]
        return [*warnings, *self._notes]

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        fused = self.labels
        return {
            "settings": self.settings,
            "checkpoint": self.settings.model,
            "method": self._method,
            "grid": self.grid.describe(),
            "working_grid": self._working.describe(),
            "images": self._scans,
            "templates": {
                modality: f"template_{modality}.nii.gz" for modality in sorted(set(self._solution.modalities))
            },
            "classes": self._solution.anatomy.common.shape[1],
            "folding_pct": float(np.mean([scan["folding_pct"] for scan in self._scans])),
            "labels": fused and {key: getattr(fused, key) for key in ("dice", "surface_distance_mm", "pairs")},
            "choices": [asdict(choice) for choice in self.choices],
            "warnings": self.warnings,
            "seconds": self._seconds,
        }

    def save(
        self,
        folder: str | Path,
        *,
        overwrite: bool = False,
        report: bool = True,
        progress: ProgressCallback | None = None,
    ) -> None:
        """Write every result file. The folder appears whole or not at all."""
        summary, inputs = self.summary(), [*self._volumes.paths, *self._labels.paths]
        files = self._files(partial(self._write_report, summary) if report else None, Progress(progress))
        write_result(folder, files, summary, overwrite=overwrite, inputs=inputs, timed_as=_WRITING)

    def _files(self, report: Content, stages: Progress) -> Files:
        with stages.stage(_WRITING, 1.0) as tick:
            yield "report.html", report
            yield "common_anatomy.nii.gz", self.anatomy()
            yield "anatomy_entropy.nii.gz", _rounded(self.anatomy_entropy())
            for number, volume in enumerate(self.structural_maps(), 1):
                yield f"structural_maps/class_{number:02}.nii.gz", _rounded(volume)
            for number in range(len(self)):
                tick(0.6 * number / len(self))
                yield f"{number:02}/transform.h5", self.transform(number)
                yield f"{number:02}/inverse.h5", self.inverse(number)
                yield f"{number:02}/warped.nii.gz", self.warped(number)
                yield f"{number:02}/anatomy.nii.gz", self.anatomy(number)
                yield f"{number:02}/velocity_std.nii.gz", self.velocity_std(number)
                yield f"{number:02}/expected_error.nii.gz", self.expected_error(number)
                for level, transform in enumerate(self.level_transforms(number), 1):
                    yield f"{number:02}/level_{level}.h5", transform
            tick(0.6)
            for modality, template in self.templates.items():
                yield f"template_{modality}.nii.gz", template
            if fused := self.labels:
                yield "labels.nii.gz", fused.labels
                yield "label_entropy.nii.gz", fused.entropy
                yield "label_probability.nii.gz", fused.probability
                yield "structures.csv", partial(write_table, fused.structures, columns=_STRUCTURE_COLUMNS)

    def _write_report(self, summary: dict[str, Any], path: Path) -> None:
        from bayesreg.groupwise.figures import MOST_SHOWN, pictures

        worst_first = np.argsort(self.fits, kind="stable").tolist()
        shown, best = sorted({*worst_first[: MOST_SHOWN - 1], worst_first[-1]}), worst_first[-1]
        worst = next((n for n in worst_first if n in shown and n not in self.left_out), best)
        captions = {n: f"{n:02} {Path(self.names[n]).name}" for n in shown}
        scans = {captions[n]: (self.image(n), self.affine(n), self.transform(n)) for n in shown}
        means = {name: volume for name, volume in self.templates.items() if self.modalities.count(name) > 1}
        maps = self.level_transforms(worst), self.expected_error(worst), self.anatomy(), means, self.labels
        strangers = [captions[n] for n in shown if n in self.left_out]
        found = pictures(self.grid, scans, captions[best], captions[worst], *maps, self.anatomy_entropy(), strangers)
        title = f"Groupwise registration of {len(self)} scans"
        values = {"summary": summary, "pictures": found, "shown": len(shown), "worst": captions[worst]}
        render_page("groupwise/group.html", path, title=title, warnings=self.warnings, fused=self.labels, **values)

    def _velocity(self, number: int) -> Tensor:
        return self._solution.field_of(self._solution.velocities.total, number)

    def _probabilities(self, number: int | None) -> Tensor:
        anatomy = self._solution.anatomy
        if number is None:
            return anatomy.common
        row = self._rows[number]
        return torch.full_like(anatomy.common, 1 / anatomy.common.shape[1]) if row is None else anatomy.single(row)

    def _template(self, modality: str) -> Volume:
        total, weight, ranges = np.zeros(self.grid.shape, np.float32), np.zeros(self.grid.shape, np.float32), []
        for number in (n for n in self._solution.order if self.modalities[n] == modality):
            volume = self.image(number)
            low, high = SCALE.window(volume.data)
            values = resample(volume, self.grid, self.transform(number), outside=np.nan).data
            known = np.isfinite(values)
            total += np.where(known, (values - low) / (high - low), 0)
            weight += known
            ranges.append((low, high - low))
        low, unit = np.mean(ranges, 0).tolist()
        return Volume(total / np.maximum(weight, 1) * unit + low, self.grid, f"Template {modality}")

    @cached_property
    def _scans(self) -> list[dict[str, Any]]:
        return [
            {
                "folder": f"{number:02}",
                "name": self.names[number],
                "modality": self.modalities[number],
                "fit": self.fits[number],
                "fits_badly": number in self.flagged,
                "left_out": number in self.left_out,
                **scan_figures(self._solution, number),
            }
            for number in range(len(self))
        ]
