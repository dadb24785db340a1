"""`register_group`: from scans as users have them to one common space."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bayesreg import io
from bayesreg.devices import resolve_device
from bayesreg.errors import InputError, SettingsError
from bayesreg.groupwise.checkpoint import TrainedModel, load_model
from bayesreg.groupwise.checks import strangers_among
from bayesreg.groupwise.inputs import Volumes, fingerprint
from bayesreg.groupwise.modalities import resolve_modalities, standard_name
from bayesreg.groupwise.result import GroupRegistration
from bayesreg.groupwise.settings import GroupSettings
from bayesreg.groupwise.solution import Solution
from bayesreg.groupwise.solving import Member, Solver
from bayesreg.groupwise.space import Foreground
from bayesreg.limits import MAX_GROUP_SIZE
from bayesreg.prepare.scan import Scan
from bayesreg.progress import Progress, ProgressCallback, Tick
from bayesreg.spatial import AffineTransform, Grid, LabelMap, Volume, resample


def register_group(
    images: Sequence[Volume | str | Path],
    settings: GroupSettings | None = None,
    *,
    modalities: Sequence[str] | None = None,
    labels: Sequence[LabelMap | str | Path] | None = None,
    masks: Sequence[Volume | str | Path | None] | None = None,
    progress: ProgressCallback | None = None,
) -> GroupRegistration:
    """Co-register two or more scans into their own mean space. The order of the scans does not change the result.

    After an unbiased affine start, each scan gets a stationary velocity, and these sum to zero. By default the
    generative model is inferred for this group; a trained network (section 4.4) or a classic similarity can be chosen.

    Args:
        images: volumes or paths. Paths are read when needed, so a large group fits; they must stay until it is saved.
        modalities: each scan's contrast; where it is missing or "", the scan's name and then its looks decide.
        labels: one map for each scan. They are fused and scored, and never steer the registration.
        masks: one for each scan, or None for a scan that has none. Only voxels inside them count towards the match.
        progress: called with a stage's name and the share done. It cancels by raising `Cancelled`.

    Returns, in input order, each scan's transform (common space to scan, in RAS mm), and the group's templates.
    """
    settings, clock = settings or GroupSettings(), Progress(progress)
    _check_sizes(images, labels, masks)
    volumes = Volumes(images, io.read_image)
    label_maps = Volumes(labels or (), io.read_labels, images)
    masked = {number: mask for number, mask in enumerate(masks or ()) if mask is not None}
    mask_of = Volumes(list(masked.values()), io.read_mask, [images[number] for number in masked])
    places = {number: place for place, number in enumerate(masked)}
    named = resolve_modalities(modalities, volumes.names)
    device = resolve_device(settings.device)
    trained = None if settings.model is None else load_model(settings.model)
    known = [0] * len(named) if trained is None else _modality_indices(trained, named, volumes.names)

    with clock.stage("Reading the scans", 0.05) as tick:
        order, foregrounds, grids, notes = _read_scans(volumes, label_maps, named, tick)
        _check_dimensions(grids, volumes.names, trained)
        notes += [note for place in places.values() for note in mask_of[place].warnings]

    def scan(number: int) -> Scan:
        return Scan.of(volumes[number], mask_of[places[number]] if number in places else None, device)

    members = [
        Member(number, partial(scan, number), foreground, number in places, named[number], known[number])
        for number, foreground in zip(order, foregrounds, strict=True)
    ]
    solver, solution = _solve_without_strangers(members, lambda some: Solver(some, settings, trained, device), clock)
    with clock.stage("Estimating the error", 1.0) as tick:
        solution = replace(solution, error_variance=solver.error_variance(solution, tick))
    first, *others = (grids[number] for number in solution.order)
    grid = first if all(each.matches(first) for each in others) else solver.box.result_grid()
    return GroupRegistration(volumes, label_maps, grid, solution, solver.settings, solver.method, notes, clock.seconds)


def _solve_without_strangers(
    members: Sequence[Member], solver_for: Callable[[Sequence[Member]], Solver], clock: Progress
) -> tuple[Solver, Solution]:
    """A scan that does not belong bends the common space and anatomy, so the rest are registered again without it."""
    solver = solver_for(members)
    first = solver.solve(clock)
    if not (rows := strangers_among(first.warped, first.fits)):
        return solver, first
    kept = [row for row in range(len(members)) if row not in rows]
    anchor = first.affines[kept[0]]
    strangers = {first.order[row]: first.placement_of(first.order[row]) for row in rows}
    solver = solver_for([replace(members[row], modality=first.modalities[row]) for row in kept])
    del first
    with clock.stage("Registering again without the scans that do not belong", 0.9) as tick:
        solution = solver.solve(Progress(lambda _, fraction: tick(fraction)))
    to_first = np.linalg.solve(anchor.matrix, solution.affines[0].matrix)
    for number, stranger in strangers.items():
        strangers[number] = replace(stranger, affine=AffineTransform(stranger.affine.matrix @ to_first))
    return solver, replace(solution, strangers=strangers)


def _check_sizes(images: Sequence[object], labels: Sequence[object] | None, masks: Sequence[object] | None) -> None:
    count = 1 if isinstance(images, (str, Path, Volume)) else len(images)
    if count < 2:
        raise InputError(f"A group needs at least two images, but {count} was given. Add the scans to align it with.")
    if count > MAX_GROUP_SIZE:
        raise InputError(f"{count} images are more than the limit of {MAX_GROUP_SIZE}. Split the group.")
    for given, what in ((labels, "label maps"), (masks, "masks")):
        if given and len(given) != count:
            raise InputError(
                f"There are {count} images but {len(given)} {what}. Give one for each, in the same order, or none."
            )


def _modality_indices(trained: TrainedModel, named: Sequence[str], names: Sequence[str]) -> list[int]:
    known = [standard_name(modality) for modality in trained.model.architecture.modalities]
    for modality, name in zip(named, names, strict=True):
        if modality not in known:
            cause = (
                f"does not know its modality, '{modality}'" if modality else "needs its modality, which its name hides"
            )
            raise SettingsError(
                f"{name}: the checkpoint {trained.name} {cause}. It knows {', '.join(known)}. "
                "Name one of those, or register with no checkpoint, which works for any contrast."
            )
    return [known.index(modality) for modality in named]


def _read_scans(
    volumes: Volumes[Volume], labels: Volumes[LabelMap], modalities: Sequence[str], tick: Tick
) -> tuple[list[int], list[Foreground], list[Grid], list[str]]:
    """The order in which the scans are processed, their foregrounds in that order, their grids, and any warnings."""
    keys, foregrounds, grids, notes = [], [], [], list[str]()
    for number, modality in enumerate(modalities):
        tick(number / len(volumes))
        volume = volumes[number]
        keys.append((fingerprint(volume), modality))
        foregrounds.append(Foreground.of(Scan.of(volume)))
        grids.append(volume.grid)
        notes += volume.warnings
        if len(labels):
            own = labels[number]
            notes += own.warnings
            if not resample(own, volume.grid.with_spacing(2 * volume.grid.spacing)).data.any():
                notes.append(f"{own.name} has next to no labels within {volume.name}. Check that they belong together.")
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return order, [foregrounds[number] for number in order], grids, notes


def _check_dimensions(grids: Sequence[Grid], names: Sequence[str], trained: TrainedModel | None) -> None:
    flat = [min(grid.shape) == 1 for grid in grids]
    if any(flat) and not all(flat):
        raise InputError(
            f"{names[flat.index(True)]} is a single slice, but {names[flat.index(False)]} is a volume. "
            "A group is either all slices or all volumes."
        )
    if trained is not None and (trained.model.architecture.dimensions == 2) != flat[0]:
        raise SettingsError(
            f"The checkpoint {trained.name} is for {trained.model.architecture.dimensions}D images, and {names[0]} "
            "is not one. Choose another checkpoint, or none."
        )
