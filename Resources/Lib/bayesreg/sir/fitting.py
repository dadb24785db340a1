"""From two scans to a proposal: by optimisation on the pair, by a trained network, or by both."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from bayesreg.align.automatic import fit_deformation, intensity_similarity
from bayesreg.align.choices import Choice
from bayesreg.align.deformable import optimise_deformation
from bayesreg.align.landmarks import Landmarks
from bayesreg.align.pair import Pair
from bayesreg.align.pose import PoseChoice
from bayesreg.align.refits import finest_stage
from bayesreg.align.rivals import rivals_of
from bayesreg.errors import SettingsError
from bayesreg.prepare.scan import Scan
from bayesreg.prepare.sharpness import no_sharper_than
from bayesreg.prepare.working_grid import MAX_WORKING_VOXELS, field_grid, fitting_grid, working_grid
from bayesreg.progress import Tick, part_of
from bayesreg.sir.alternatives import (
    candidates_from_refits,
    disagreement,
    refit_offsets,
    with_pose_doubt,
    with_rivals,
    within_modes,
)
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.curvature import fit_candidates
from bayesreg.sir.poses import PoseCandidates, fit_pose_candidates, given_landmarks
from bayesreg.sir.settings import RegistrationSettings
from bayesreg.sir.storage import as_stored
from bayesreg.spatial import AffineTransform, Volume

if TYPE_CHECKING:
    from bayesreg.sir.network import Model

_POSE_VOXELS = 1_000_000  # Enough to weigh poses.
_FAST_VOXELS = 2_200_000  # Costs 1 mm brains under 0.01 of Dice; half as many cost 0.02.
_LEAST_DRAWS_A_MODE = 4
_AFTER_NETWORK = {"iterations": 14, "rate": 1.0}  # A network's answer is near, so few long steps do.
_TOO_SURE = (
    "The model {} did not learn its spread from labels. Without refinement such samples tend to lie too close "
    "together, so the maps may understate the doubt."
)


@dataclass(frozen=True, eq=False)
class Fit:
    """`settings` holds what was really used in place of every automatic choice, and `choices` the reasons."""

    pair: Pair
    candidates: Candidates | PoseCandidates
    settings: RegistrationSettings
    notes: tuple[str, ...]
    choices: tuple[Choice, ...] = ()
    disagreement: float = 0.0
    shares: tuple[float, ...] = (1.0,)
    """The weight of each of the candidates' modes."""

    @property
    def intensity_similarity(self) -> str:
        """`ncc` or `mi`: what candidates and their votes are weighed by."""
        if self.settings.similarity == "mind":
            return intensity_similarity(self.pair, self.candidates.mean)
        return self.settings.similarity


def chosen_model(settings: RegistrationSettings, device: torch.device) -> Model | None:
    """`auto` fits the pair alone, which serves any anatomy. It takes the bundled network if refining is forbidden."""
    name = os.fspath(settings.checkpoint)
    if name == "none" and not settings.refine:
        raise SettingsError("With no checkpoint and no refinement nothing would be deformed. Allow one of the two.")
    if name == "none" or (name == "auto" and settings.refine):
        return None
    from bayesreg.sir.network import load_model

    return load_model("brain" if name == "auto" else name, device)


def fit(
    fixed: Scan,
    moving: Scan,
    affine: AffineTransform,
    model: Model | None,
    settings: RegistrationSettings,
    tick: Tick,
    pose: PoseChoice | None = None,
    landmarks: Landmarks | None = None,
    resampled: bool = False,
) -> Fit:
    """`pose` is how `affine` was chosen, if it was. `resampled` says that `moving` went through a nonlinear start.

    The candidates are rounded as their file will round them.
    """
    candidates, samples = settings.counts
    checkpoint = "brain" if settings.checkpoint == "auto" else os.path.basename(settings.checkpoint)
    settings, notes = replace(settings, candidates=candidates, samples=samples), []
    if model is not None:
        inputs = _model_inputs(fixed, moving, affine, model)
        if not isinstance(inputs, str):
            pair = replace(inputs[0], landmarks=landmarks)
            return _from_network(fixed, pair, inputs[1], model, replace(settings, checkpoint=checkpoint), tick)
        notes.append(f"The model {checkpoint} was not used, and the pair was fitted alone. {inputs}")
    settings = replace(settings, checkpoint="none")
    voxels = _FAST_VOXELS if settings.preset == "fast" else MAX_WORKING_VOXELS
    pair = working_pair(fixed, moving, affine, voxels if settings.model == "deformable" else _POSE_VOXELS)
    pair = replace(pair, landmarks=landmarks)
    if pose is not None and settings.model != "deformable":
        poses = fit_pose_candidates(pose, settings.model == "rigid", pair.grid, settings.seed)
        if landmarks is not None:
            matrix, poses = given_landmarks(poses, affine.matrix, landmarks, rigid=settings.model == "rigid")
            pair = pair.with_affine(matrix)
        return Fit(pair, poses, _with_similarity(settings, pair), ())
    other = affine.matrix if pose is None else pose.runner_up.matrix
    fitting = part_of(tick, 0, 0.8)
    found = fit_deformation(pair, other, settings.similarity, settings.smoothness, fitting, resampled=resampled)
    settings = replace(settings, similarity=found.survey.similarity, smoothness=found.smoothness)
    rivals = rivals_of(found)[: min(candidates, samples) // _LEAST_DRAWS_A_MODE]
    offsets = within_modes(found.survey, refit_offsets(found), rivals)
    unstable = 0.0 if found.refused else disagreement(found.survey, offsets)
    if pose is not None and found.refused:
        rigid = pose.best.freedom != "affine"
        poses = fit_pose_candidates(pose, rigid, pair.grid, settings.seed)
        if landmarks is not None:
            poses = given_landmarks(poses, affine.matrix, landmarks, rigid=rigid)[1]
        offsets = with_pose_doubt(found.survey, offsets, poses)
    proposal = candidates_from_refits(found, offsets, settings.covariance, settings.seed)
    proposal, odds = with_rivals(found, proposal, rivals), [1, *(rival.odds for rival in rivals)]
    pair.descriptors.clear()
    pair.block_costs.clear()
    shares = tuple(each / sum(odds) for each in odds)
    return Fit(pair, as_stored(proposal), settings, tuple(notes), found.choices, unstable, shares)


def working_pair(fixed: Scan, moving: Scan, affine: AffineTransform, max_voxels: int = MAX_WORKING_VOXELS) -> Pair:
    """The scans as they are fitted without a network."""
    grid = fitting_grid(fixed, max_voxels)
    return _equally_sharp(fixed, Pair(fixed.on(grid), moving, affine, field_grid(grid)))


def _equally_sharp(fixed: Scan, pair: Pair) -> Pair:
    """`fixed` is the pair's fixed scan as it was acquired."""
    return Pair(
        no_sharper_than(pair.fixed, fixed.grid, pair.moving.grid, pair.affine.inverse().matrix),
        no_sharper_than(pair.moving, pair.moving.grid, fixed.grid, pair.affine.matrix),
        pair.affine,
        pair.working,
        landmarks=pair.landmarks,
    )


def _with_similarity(settings: RegistrationSettings, pair: Pair) -> RegistrationSettings:
    return replace(settings, similarity=intensity_similarity(pair)) if settings.similarity == "auto" else settings


def _from_network(
    fixed: Scan, pair: Pair, aligned: Tensor, model: Model, settings: RegistrationSettings, tick: Tick
) -> Fit:
    smoothness = settings.smoothness or 1.0
    settings = replace(_with_similarity(settings, pair), smoothness=smoothness)
    if not settings.refine:
        caution = (_TOO_SURE.format(settings.checkpoint),) if model.network.architecture.covariance == "free" else ()
        candidates = model.predict(pair.fixed.image, aligned).candidates(settings.seed)
        return Fit(pair, as_stored(candidates), settings, caution)
    start, pair = model.rough_mean(pair.fixed.image, aligned), _equally_sharp(fixed, pair)
    stage = replace(finest_stage(smoothness), **_AFTER_NETWORK)  # type: ignore[arg-type]
    mean = optimise_deformation(pair, settings.similarity, [stage], start, part_of(tick, 0, 0.85))
    return Fit(pair, as_stored(fit_candidates(pair, mean, settings.covariance, settings.seed)), settings, ())


def _model_inputs(fixed: Scan, moving: Scan, affine: AffineTransform, model: Model) -> tuple[Pair, Tensor] | str:
    """The pair at the model's voxel size and the aligned moving image, or why the model does not suit these scans."""
    grid = working_grid(fixed, spacing=model.spacing_mm)
    if grid.size > 2 * MAX_WORKING_VOXELS:
        return "The scans are too large for it."
    pair = Pair(fixed.on(grid), moving, affine)
    aligned = pair.warp()(pair.zero_field())
    reason = model.unlike_training_data(pair.fixed.volume(), Volume(aligned.cpu().numpy(), grid))
    return reason or (pair, aligned)
