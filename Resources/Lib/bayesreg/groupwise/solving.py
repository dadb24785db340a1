"""The steps from a group's scans to its solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import torch

from bayesreg.align.choices import Choice
from bayesreg.errors import SettingsError
from bayesreg.groupwise.anatomy import DecodedAnatomy, FittedAnatomy, LearntAnatomy
from bayesreg.groupwise.bayes.fit import fit_coarse, fit_fine, fit_poses
from bayesreg.groupwise.bayes.levels import FINEST_VOXEL
from bayesreg.groupwise.bayes.trials import Trials, structure_trial
from bayesreg.groupwise.checkpoint import TrainedModel
from bayesreg.groupwise.checks import measure_fits, name_unknown_contrasts
from bayesreg.groupwise.expected_error import deformation_variance, pose_variance
from bayesreg.groupwise.inference import run_network
from bayesreg.groupwise.iterative.optimiser import optimise
from bayesreg.groupwise.iterative.schedules import MULTIPLE, levels_of
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.model.network import GroupModel
from bayesreg.groupwise.settings import GroupSettings
from bayesreg.groupwise.solution import Solution
from bayesreg.groupwise.space import CommonBox, Foreground, place_scans
from bayesreg.groupwise.stacks import Stack
from bayesreg.groupwise.start import affine_start
from bayesreg.groupwise.velocities import Velocities, warp_group
from bayesreg.prepare.scan import Scan
from bayesreg.progress import Progress, Tick, part_of
from bayesreg.spatial import AffineTransform


@dataclass(frozen=True)
class Member:
    """A scan's place in the input, and what is known of it before any registration."""

    number: int
    read: Callable[[], Scan]
    foreground: Foreground
    masked: bool
    modality: str
    model_modality: int = 0
    """Its modality's index in the network, if there is one."""


class Solver:
    """Registers its members once. `settings` then holds what was used in place of each automatic choice."""

    def __init__(
        self, members: Sequence[Member], settings: GroupSettings, trained: TrainedModel | None, device: torch.device
    ) -> None:
        self.settings, self._members, self._trained, self._device = settings, members, trained, device
        self.method = None if not settings.refine else "bayes" if settings.method == "auto" else settings.method
        self._choices: list[Choice] = []
        self._maps: list[Stack] = []

    def solve(self, clock: Progress) -> Solution:
        """All but the expected error. Its stages end at 0.8 of the clock."""
        with clock.stage("Affine start", 0.25) as tick:
            self._start(tick)
        velocities = None
        if self._trained is not None:
            with clock.stage("Running the network", 0.5 if self.method else 0.75) as tick:
                model = self._trained.model.channels_last().to(self._device)
                known = [member.model_modality for member in self._members]
                velocities, self._maps = run_network(model, self._group, known, tick)
        if self.method is not None:
            with clock.stage("Optimising the group", 0.75) as tick:
                velocities = (
                    self._infer(velocities, tick) if self.method == "bayes" else self._classic(velocities, tick)
                )
        assert velocities is not None
        freedom = "deformable" if self.settings.deforms else self.settings.freedom
        self.settings = replace(self.settings, freedom=freedom, smoothness=self.settings.smoothness or 1.0)
        with clock.stage("Checking the fit", 0.8):
            warped = replace(self._group, images=warp_group(self._group.images, velocities.total))
            order, anatomy = [member.number for member in self._members], self._anatomy(warped, velocities)
            found = self._contrasts, self._affines, self._working, velocities, anatomy, warped, measure_fits(warped)
            return Solution(order, *found, choices=self._choices)

    def error_variance(self, solution: Solution, tick: Tick) -> Stack:
        if self.settings.deforms:
            return deformation_variance(self._group, solution.velocities.total, fmean(solution.fits), tick)
        return pose_variance(self._group, tick)

    def _scan(self, row: int) -> Scan:
        return self._members[row].read()

    def _start(self, tick: Tick) -> None:
        settings, trained = self.settings, self._trained
        foregrounds = [member.foreground for member in self._members]
        self._affines = [AffineTransform()] * len(foregrounds)
        if settings.start != "none":
            rigid = "rigid" in (settings.start, settings.freedom)
            self._affines = affine_start(self._scan, foregrounds, rigid=rigid, tick=part_of(tick, 0, 0.8))
        self.box, self._contrasts = CommonBox(foregrounds, self._affines), [each.modality for each in self._members]
        spacing = settings.spacing_mm or (trained.spacing_mm if trained else None)
        multiple = max(MULTIPLE, trained.model.architecture.stride if trained else 1)
        self._working, finer = (self.box.working_grid(spacing, multiple, finest) for finest in (1, FINEST_VOXEL))
        self._place(part_of(tick, 0.8, 0.9))
        if self.method == "bayes" and len(set(self._contrasts)) == 1 and not finer.matches(self._working):
            self._working = finer
            self._place(part_of(tick, 0.9, 1))

    def _place(self, tick: Tick) -> None:
        images, coverage = place_scans(self._scan, self._affines, self._working, self._device, tick)
        self._contrasts = name_unknown_contrasts(images, self._contrasts)
        names, masked = sorted(set(self._contrasts)), any(member.masked for member in self._members)
        self._group = Group(images, coverage, [names.index(name) for name in self._contrasts], masked)

    def _infer(self, start: Velocities | None, tick: Tick) -> Velocities:
        """The generative model, with whatever freedom and smoothness the settings leave open chosen from the group."""
        settings, group, smoothness = self.settings, self._group, self.settings.smoothness or 1.0
        adapt, reasons = settings.smoothness is None, []
        if not settings.deforms:
            return self._poses(settings.freedom, tick)
        if start is None:
            if settings.freedom == "auto" and adapt:
                trials = Trials.run(group, part_of(tick, 0, 0.25), beyond_affine=settings.start == "affine")
                self._choices.append(trials.choice("deformable" if trials.show_motion else settings.start))
                if not trials.show_motion:
                    return self._poses(settings.start, part_of(tick, 0.25, 1))
                trial, smoothness = trials.by_structure, trials.smoothness
                reasons += [f"The evidence of a motion is weak, which stiffens by {smoothness:g}."] * (smoothness > 1)
            else:
                trial = structure_trial(group, part_of(tick, 0, 0.25))
            start = fit_coarse(group, trial, smoothness, part_of(tick, 0.25, 0.4))
        fine = fit_fine(group, start, smoothness, part_of(tick, 0.4, 1), adapt=adapt)
        self.settings = replace(settings, smoothness=fine.smoothness)
        if why := " ".join([*reasons, fine.why]).strip():
            self._choices.append(Choice("smoothness", f"{fine.smoothness:g}", why))
        return fine.velocities

    def _poses(self, freedom: str, tick: Tick) -> Velocities:
        """Refine the start on the whole group at once. With the freedom "none" the headers stand."""
        self.settings = replace(self.settings, freedom="affine" if freedom == "affine" else "rigid")
        if freedom != "none":
            moves = fit_poses(self._group, rigid=freedom == "rigid", tick=part_of(tick, 0, 0.8))
            self._affines = [
                AffineTransform(affine.matrix @ self._working.affine @ move @ self._working.inverse_affine)
                for affine, move in zip(self._affines, moves, strict=True)
            ]
            self._place(part_of(tick, 0.8, 1))
        return Velocities.at_rest(self._group.images, MULTIPLE)

    def _classic(self, start: Velocities | None, tick: Tick) -> Velocities:
        assert self.method is not None
        if self.method == "local" and len(set(self._contrasts)) > 1:
            raise SettingsError(
                f"The method local needs one contrast, but this group has {', '.join(sorted(set(self._contrasts)))}. "
                "Choose auto, or give all scans one modality if they share it."
            )
        levels = levels_of(self.method, self.settings.smoothness or 1.0)
        if start is None:
            return optimise(self._group, levels, tick=tick)
        refined = optimise(self._group, levels[-1:], start.total, tick)
        return replace(refined, levels=[*start.levels, *refined.levels])

    def _anatomy(self, warped: Group, velocities: Velocities) -> DecodedAnatomy | FittedAnatomy | LearntAnatomy:
        if self._trained is not None and isinstance(self._trained.model, GroupModel):
            return LearntAnatomy(self._trained.model, self._maps, velocities.total)
        return DecodedAnatomy(warped) if self.method == "bayes" else FittedAnatomy(warped)
