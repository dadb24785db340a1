"""Pairwise registration by Structured SIR, from volumes to a result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch

from bayesreg.align.landmarks import CLICK_VOXELS, Landmarks
from bayesreg.align.pose_level import stretch_of
from bayesreg.devices import release_freed_memory, resolve_device
from bayesreg.errors import SettingsError
from bayesreg.evaluation.landmarks import PointCheck
from bayesreg.prepare.padding import scan_within_view
from bayesreg.prepare.pyramid import even_spacing
from bayesreg.progress import Progress, ProgressCallback
from bayesreg.sir.change import VolumeChange
from bayesreg.sir.checks import (
    Quality,
    failure_warnings,
    folding_pct,
    is_partial_view,
    measure_likeness,
    measure_match,
    measure_overlap,
    unmet_landmarks,
)
from bayesreg.sir.fitting import Fit, chosen_model, fit
from bayesreg.sir.inputs import check_landmarks, check_partners, check_scans
from bayesreg.sir.label_results import propagate
from bayesreg.sir.labels import LabelVote
from bayesreg.sir.maps import fits_field, maps_by_points, maps_of_field
from bayesreg.sir.posterior import mean_transform
from bayesreg.sir.regions import doubtful_regions, landmark_gain, next_landmark
from bayesreg.sir.result import Registration
from bayesreg.sir.sampling import sample_posterior
from bayesreg.sir.settings import RegistrationSettings
from bayesreg.sir.spread import Spread
from bayesreg.sir.starting import MAX_DETAIL_VOXELS, find_start
from bayesreg.spatial import LabelMap, Points, Transform, Volume
from bayesreg.spatial.poses import is_flat


@torch.no_grad()
def register(
    fixed: Volume,
    moving: Volume,
    settings: RegistrationSettings | None = None,
    *,
    moving_labels: LabelMap | None = None,
    fixed_labels: LabelMap | None = None,
    fixed_mask: Volume | None = None,
    moving_mask: Volume | None = None,
    initial_transform: Transform | None = None,
    points: Points | None = None,
    progress: ProgressCallback | None = None,
    fixed_points: Points | None = None,
    fixed_landmarks: Points | None = None,
    moving_landmarks: Points | None = None,
    on_transform: Callable[[Transform], object] | None = None,
) -> Registration:
    """Register `moving` to `fixed`, and sample the posterior over transforms.

    A Gaussian proposal over displacement fields is fitted or predicted (equation 4). Candidates drawn from it are
    weighed against the posterior (equation 5) and resampled, and the samples give the maps of uncertainty.

    Args:
        moving_labels: are carried to the fixed image, with their probabilities.
        fixed_labels: feed only the Oracle and the scores, never the registration.
        fixed_mask, moving_mask: only voxels inside them count towards the match.
        initial_transform: maps fixed points to the moving image; the result includes it.
        points: landmarks of the moving image, which are carried to the fixed image with their covariance.
        fixed_points: the true places of `points`. They feed only the scores, never the registration.
        fixed_landmarks, moving_landmarks: points that correspond, row by row. They steer the registration.
        progress: called with a stage's name and the share done. It cancels by raising `Cancelled`.
        on_transform: called with the result's transform as soon as it exists, before it is checked.

    Returns the transform (fixed to moving, in RAS mm), the posterior, and maps on the fixed image's grid.
    """
    settings = settings or RegistrationSettings()
    check_scans(fixed, moving, moving_labels, fixed_labels)
    check_landmarks(fixed, moving, fixed_landmarks, moving_landmarks)
    if fixed_points is not None:
        check_partners(fixed_points, points, "points")
    if fixed_landmarks is not None and not settings.refine:
        raise SettingsError("A network alone cannot follow landmarks. Allow refinement, or leave them out.")
    device, stages = resolve_device(settings.device), Progress(progress)
    model = chosen_model(settings, device)

    with stages.stage("Finding the affine start", 0.15) as tick:
        scan = scan_within_view(fixed, fixed_mask, device, MAX_DETAIL_VOXELS)
        given = moving, moving_mask, moving_labels, initial_transform
        pairs, click_mm = None, CLICK_VOXELS * max(even_spacing(fixed.grid), even_spacing(moving.grid))
        if fixed_landmarks is not None and moving_landmarks is not None:
            pairs = Landmarks(fixed_landmarks.positions, moving_landmarks.positions, click_mm, scan.body_mm)
        start = find_start(scan, *given, search=settings.affine, tick=tick, model=settings.model, landmarks=pairs)
        scan = start.fixed or scan
    with stages.stage("Fitting the deformation", 0.55) as tick:
        fitted = fit(
            scan, start.moving, start.affine, model, settings, tick, start.pose, start.landmarks, start.resampled
        )
        pair, candidates = fitted.pair, fitted.candidates
        mean, placement = candidates.mean, start.transform if settings.model == "deformable" else pair.affine
        transform = mean_transform(candidates, pair.grid, fixed.grid, placement)
        if on_transform is not None:
            on_transform(transform)
    with stages.stage("Weighing the candidates", 0.62) as tick:
        posterior, effective = sample_posterior(fitted, fixed.grid, placement, tick)
        chosen = posterior.chosen

    with stages.stage("Combining the samples", 0.95) as tick:
        spread, draw, vote, change, labels = Spread(pair, mean), candidates.drawer(), None, None, None
        if start.labels is not None:
            options = {"like_contrasts": fitted.intensity_similarity == "ncc", "local": settings.weighting == "local"}
            vote = LabelVote(pair, scan, mean, start.labels, fixed_labels, **options)
            if mean.any():
                change = VolumeChange(pair, mean, placement, vote.mean_labels, vote.grid, len(vote.values))
        distinct = dict.fromkeys(chosen)
        for done, number in enumerate(distinct):
            tick(0.85 * done / len(distinct))
            field, samples = draw(number), [sample for sample, other in enumerate(chosen) if other == number]
            spread.add(field, samples, number % len(fitted.shares))
            if vote is not None:
                vote.add(field, samples)
            if change is not None:
                change.add(field, len(samples))
        std, entropy = spread.maps()
        if vote is not None and moving_labels is not None:
            labels = propagate(
                vote, lambda sample: draw(chosen[sample]), fixed.grid, moving_labels, fixed_labels, change, std
            )
        del vote, scan
        if fixed.grid.size > MAX_DETAIL_VOXELS:
            release_freed_memory()
    with stages.stage("Making the maps", 1.0):
        if start.resampled or not fits_field(fixed.grid, moving):
            warped, jacobian = maps_by_points(fixed.grid, moving, transform)
        else:
            warped, jacobian = maps_of_field(fixed.grid, moving, pair, mean)
        quality = Quality(
            measure_overlap(pair, mean),
            measure_match(pair, torch.zeros_like(mean)),
            measure_match(pair, mean),
            stretch_of(pair.affine.matrix),
            folding_pct(jacobian, pair),
            effective,
            float(std.data[spread.inside.cpu().numpy()].mean()),
            measure_likeness(pair, torch.zeros_like(mean)),
            measure_likeness(pair, mean),
            fitted.disagreement,
        )
        inputs = fixed, moving, moving_labels, fixed_labels, fixed_mask, moving_mask
        notes = [note for volume in inputs if volume is not None for note in volume.warnings]
        if fixed_landmarks is not None and moving_landmarks is not None:
            notes += unmet_landmarks(transform, fixed_landmarks, moving_landmarks, click_mm)
        if partial_view := is_partial_view(pair, mean, quality.overlap):
            notes.append(
                f"The moving scan covers only {quality.overlap:.0%} of the fixed one; that part gave the pose."
            )
        carried = None if points is None else posterior.carry_points(points)
        gain = landmark_gain(std, spread.compared, spread.scan.body_mm)
        return Registration(
            transform=transform,
            warped=warped,
            jacobian=jacobian,
            _coarse_std=std,
            _coarse_entropy=entropy,
            posterior=posterior,
            modes=spread.modes(),
            propagated=labels,
            points=carried,
            quality=quality,
            failures=tuple(failure_warnings(quality, settings.counts[0], partial_view=partial_view)),
            notes=(*notes, *fitted.notes, *_grid_notes(fixed, fitted, settings)),
            settings=replace(fitted.settings, device=str(device)),
            seconds=stages.seconds,
            fixed=fixed,
            moving=moving,
            choices=(*([start.pose.choice] if start.pose else []), *fitted.choices),
            doubtful_regions=doubtful_regions(std, spread.compared, even_spacing(pair.fixed.grid), spread.scan.body_mm),
            landmark_gain=gain,
            next_landmark=next_landmark(gain, spread.compared, spread.scan.image.cpu().numpy()),
            point_check=PointCheck.of(carried, fixed_points.positions) if carried and fixed_points else None,
        )


def _grid_notes(fixed: Volume, fitted: Fit, settings: RegistrationSettings) -> list[str]:
    if is_flat(fixed.grid) and not is_flat(fitted.pair.moving.grid):
        return [
            "The fixed scan is a single slice, which says little about its place in a volume. It was placed rigidly, "
            "and any deformation stays within its plane. Check that the two show the same level."
        ]
    working, own = even_spacing(fitted.pair.fixed.grid), even_spacing(fixed.grid)
    if settings.preset == "fast" or settings.model != "deformable" or working < 1.25 * own:
        return []
    return [
        f"The deformation was fitted on a coarser working grid of {working:.2f} mm voxels, where the fixed scan has "
        f"{own:.2f} mm. The results lie on the fixed scan's own grid."
    ]
