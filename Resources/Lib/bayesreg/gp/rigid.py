"""Rigid registration that allows for the uncertainty of interpolation."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from bayesreg import io
from bayesreg.errors import InputError
from bayesreg.gp import pyramid
from bayesreg.gp.full_similarity import make_similarity, require_small
from bayesreg.gp.interpolants import Interpolant, make_interpolant
from bayesreg.gp.optimiser import COARSE_TOLERANCE, FINE_TOLERANCE, Optimum, optimise, pose_covariance, rms_error
from bayesreg.gp.resampling import resample_image
from bayesreg.gp.settings import ResampleSettings, RigidSettings
from bayesreg.gp.similarity import DiagonalSimilarity, Estimate, NoOverlap
from bayesreg.gp.starts import best_start, given_pose
from bayesreg.progress import Progress, ProgressCallback, Tick, part_of
from bayesreg.spatial import AffineTransform, Transform, Volume


@dataclass(frozen=True, eq=False)
class RigidRegistration:
    transform: AffineTransform
    """From the fixed image to the moving one."""
    warped: Volume
    variance: Volume
    """Of `warped`, in its units squared."""
    centre: np.ndarray
    """The middle of the fixed image's anatomy in RAS, about which the pose and its uncertainty are stated."""
    covariance: np.ndarray
    """6x6: rotations in degrees about R, A and S, then shifts in mm along them."""
    error_mm: float
    """The RMS displacement over the anatomy that `covariance` implies."""
    correlation: float
    overlap: float
    """The share of the fixed image's anatomy that lies within the moving image."""
    fixed: Volume
    moving: Volume
    initial_transform: AffineTransform
    settings: RigidSettings
    seconds: dict[str, float]
    warnings: list[str]

    def pose_table(self) -> list[dict[str, object]]:
        """The rotation vector and the centre's shift, one row a component, with standard deviations."""
        rotation = Rotation.from_matrix(self.transform.matrix[:3, :3]).as_rotvec(degrees=True)
        values = np.append(rotation, self.transform(self.centre) - self.centre)
        names = [(f"{kind} {axis}", unit) for kind, unit in _COMPONENTS for axis in "RAS"]
        return [
            {"parameter": name, "unit": unit, "value": float(value), "standard_deviation": float(np.sqrt(variance))}
            for (name, unit), value, variance in zip(names, values, self.covariance.diagonal(), strict=True)
        ]

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> None:
        with io.result_folder(folder, overwrite=overwrite) as staging:
            io.write_transform(self.transform, staging / "transform.h5")
            io.write_transform(self.transform.inverse(), staging / "inverse.h5")
            io.write_image(self.warped, staging / "warped.nii.gz")
            io.write_image(self.variance, staging / "variance.nii.gz")
            io.write_table(self.pose_table(), staging / "pose.csv")
            summary = {
                "command": "rigid",
                "fixed": self.fixed.name,
                "moving": self.moving.name,
                "settings": self.settings,
                "fixed_to_moving_ras": self.transform.matrix,
                "centre_ras": self.centre,
                "pose": self.pose_table(),
                "pose_covariance": self.covariance,
                "error_mm": self.error_mm,
                "correlation": self.correlation,
                "overlap": self.overlap,
                "grid": self.fixed.grid.describe(),
                "seconds": self.seconds,
                "warnings": self.warnings,
            }
            io.write_summary(summary, staging / "summary.json")
            if report:
                from bayesreg.report.interpolation import write_rigid_report

                write_rigid_report(self, staging / "report.html")


_COMPONENTS = (("Rotation about", "degrees"), ("Shift along", "mm"))


def register_rigid(
    fixed: Volume,
    moving: Volume,
    settings: RigidSettings | None = None,
    *,
    initial_transform: Transform | None = None,
    progress: ProgressCallback | None = None,
) -> RigidRegistration:
    """Align two scans of one subject with like contrast, or two 2D images in one plane."""
    settings, stages = settings or RigidSettings(), Progress(progress)
    start, warnings = given_pose(initial_transform, fixed, "initial transform")
    with stages.stage("Aligning", 0.6) as tick:
        similarity, optimum = find_pose(fixed, moving, start, settings, tick)
    with stages.stage("Estimating the pose's uncertainty", 0.75) as tick:
        covariance = pose_covariance(similarity, optimum, tick)
        correlation, overlap = similarity.agreement(optimum.pose)
    with stages.stage("Resampling", 1.0) as tick:
        transform = AffineTransform(optimum.pose)
        # The paper's kernel suits registration, but would hand back a blurred scan.
        output = ResampleSettings(interpolator=settings.interpolator, fit=True)
        plain = Volume(moving.data, moving.grid, moving.name)
        warped = resample_image(plain, fixed, output, transform=transform, progress=lambda _, done: tick(done))

    turn = np.degrees(Rotation.from_matrix(start[:3, :3].T @ optimum.pose[:3, :3]).magnitude())
    if turn > 60 and not settings.search:
        warnings.append(f"The best match turns the moving scan by {turn:.0f} degrees. Check its header's orientation.")
    error = rms_error(covariance, similarity.samples)
    units = np.repeat([np.degrees(1), 1], 3)
    return RigidRegistration(
        transform=transform,
        warped=warped.image,
        variance=warped.variance,
        centre=similarity.samples.centre,
        covariance=covariance * np.outer(units, units),
        error_mm=error,
        correlation=correlation,
        overlap=overlap,
        fixed=fixed,
        moving=moving,
        initial_transform=AffineTransform(start),
        settings=settings,
        seconds=stages.seconds,
        warnings=[*fixed.warnings, *moving.warnings, *warnings, *doubts(similarity, optimum), *_loose(error, fixed)],
    )


def find_pose(
    fixed: Volume, moving: Volume, start: np.ndarray, settings: RigidSettings, tick: Tick
) -> tuple[DiagonalSimilarity, Optimum]:
    """The finest level's similarity, and its optimum."""
    pyramid.require_registrable(fixed, moving)
    require_small(fixed, moving, settings)
    fixed, moving = pyramid.standardised(fixed), pyramid.standardised(moving)
    sizes = pyramid.level_sizes(fixed.grid, moving.grid)
    samples = pyramid.coarse_samples(fixed, sizes, settings.seed)
    interpolants = pyramid.coarse_interpolants(moving, sizes, settings.interpolator)
    levels = coarse_levels(samples, interpolants, settings)
    try:
        pose = best_start(levels[0], moving, start, search=settings.search, tick=part_of(tick, 0.05, 0.25))
        for level in levels[1:]:
            pose = optimise(level, Estimate(pose), COARSE_TOLERANCE, part_of(tick, 0.25, 0.3)).pose
        if settings.match_slices:
            fixed, moving = pyramid.equally_blurred(fixed, moving, pose)
        finest = make_similarity(pyramid.fine_samples(fixed, settings), make_interpolant(moving, settings), settings)
        return finest, optimise(finest, Estimate(pose), FINE_TOLERANCE, part_of(tick, 0.5, 1.0))
    except NoOverlap:
        apart = np.linalg.norm(AffineTransform(start)(fixed.grid.centre) - moving.grid.centre)
        remedy = "Check that both show the same anatomy" if settings.search else "Turn on the search (--search)"
        raise InputError(
            f"{fixed.name} and {moving.name} do not overlap: their centres start {apart:.0f} mm apart. "
            f"{remedy}, or give an initial transform that brings them together."
        ) from None


def coarse_levels(
    samples: list[pyramid.Samples], interpolants: list[Interpolant], settings: RigidSettings
) -> list[DiagonalSimilarity]:
    """Far from the answer, large residuals are the signal, and varying variances only add false minima."""
    plain = replace(settings, robust=False, variance_term="held")
    return [DiagonalSimilarity(*level, plain) for level in zip(samples, interpolants, strict=True)]


def doubts(similarity: DiagonalSimilarity, optimum: Optimum) -> list[str]:
    """Reasons to distrust a pose."""
    correlation, overlap = similarity.agreement(optimum.pose)
    warnings = []
    if correlation < 0.8:
        warnings.append(
            f"The aligned scans correlate by only {correlation:.2f}, so the pose may be wrong by far more than its "
            "stated uncertainty. This method needs one subject and like contrasts. If the scans are alike, turn on "
            "the search; if not, use StructSIR (bayesreg register)."
        )
    if overlap < 0.3:
        warnings.append(f"Only {overlap:.0%} of the fixed scan's anatomy lies within the moving scan.")
    if optimum.last_step > 0.05:
        warnings.append("The pose was still changing when the optimiser stopped. Check the alignment by eye.")
    return warnings


def _loose(error: float, fixed: Volume) -> list[str]:
    loose = error > fixed.grid.spacing.min()
    return [f"The scans fix the pose only to about {error:.1f} mm, which is more than a voxel."] if loose else []
