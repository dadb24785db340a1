"""Training groups: patches of real or synthesised scans, each image under its own random B-spline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bayesreg import io
from bayesreg.errors import InputError
from bayesreg.fields.operations import along_axes, resize, warp
from bayesreg.groupwise.intensities import SCALE, TISSUE_THRESHOLD
from bayesreg.kernels.taps import spline_taps
from bayesreg.spatial import Grid, resample
from bayesreg.spatial.orientation import ras_grid
from bayesreg.spatial.resampling import mask_on
from bayesreg.training.augmentation import blur, patch_points, random_linear_map, smooth_noise
from bayesreg.training.cache import Arrays, Prepared, prepare_once
from bayesreg.training.config import require_at_least
from bayesreg.training.synthesis import Contrast, SynthesisSettings, brain_mask, random_anatomy, synthesise

_WHITE_MATTER, _LESION = (2, 41), 77  # FreeSurfer's numbers
_CPU = torch.device("cpu")
_CACHE_VERSION = 1
_SIDECARS = (".json", ".txt", ".bval", ".bvec")


@dataclass(frozen=True)
class GroupData:
    """The `[data]` table. docs/groupwise-training.md describes each key."""

    folder: Path
    patch: tuple[int, ...]
    subjects: tuple[str, ...] = ()
    label_maps: tuple[str, ...] = ()
    synthetic_share: float = 0.5
    whole_head_share: float = 0.15
    across_subjects: bool = False
    spacing_mm: float = 2.0
    batch: int = 2
    control_spacings_mm: tuple[float, ...] = (5.0, 10.0, 15.0, 20.0)
    largest_move: float = 0.7
    validation_subjects: tuple[str, ...] = ()
    validation_label_maps: tuple[str, ...] = ()
    validation_batches: int = 4
    cache: Path | None = None
    mask: str = ""

    def __post_init__(self) -> None:
        require_at_least(0, self, "spacing_mm", "batch", "validation_batches", strictly=True)
        require_at_least(0, self, "synthetic_share", "whole_head_share", "largest_move")
        if not self.subjects and not self.label_maps:
            raise ValueError("give 'subjects', 'label_maps' or both.")
        if self.mask and not self.subjects:
            raise ValueError("'mask' names a file in the folder of each of the 'subjects', and there are none.")
        if min(self.control_spacings_mm, default=0) <= 0:
            raise ValueError("'control_spacings_mm' must list at least one positive spacing.")

    def held_out(self) -> "GroupData | None":
        """The same settings on the validation subjects and label maps, if there are any."""
        if not self.validation_subjects and not self.validation_label_maps:
            return None
        sources = {"subjects": self.validation_subjects, "label_maps": self.validation_label_maps}
        mask = self.mask if self.validation_subjects else ""
        return replace(self, validation_subjects=(), validation_label_maps=(), mask=mask, **cast(Any, sources))


def random_spline(shape: Sequence[int], spacing: float, reach: float, count: int) -> Tensor:
    """Displacements `[count, D, *shape]`: cubic B-splines with controls `spacing` apart that move up to `reach`."""
    bases = [
        spline_taps(np.arange(size) / spacing + 1 + float(torch.rand(())), int(size / spacing) + 5) for size in shape
    ]
    controls = torch.rand(count, len(shape), *(basis.inputs for basis in bases)) * 2 - 1
    return along_axes(controls * reach, bases)


def _find(folder: Path, patterns: Sequence[str]) -> list[Path]:
    found = []
    for pattern in patterns:
        matches = sorted(folder.glob(pattern))
        if not matches:
            raise InputError(f"Nothing in {folder} matches '{pattern}'. Check data.folder and the pattern.")
        found += matches
    return found


def _named_after(folder: Path, name: str) -> list[Path]:
    scans = [path for path in sorted(folder.glob("*.*")) if path.name[0] != "." and path.suffix not in _SIDECARS]
    return [path for path in scans if path.match(f"{name}.*") or path.match(f"*_{name}.*")]


def scans_of(folder: Path, modalities: Sequence[str]) -> dict[str, Path]:
    """The scans in one subject's folder that are named after these modalities. A sidecar such as t1.json is none."""
    return {name: found[0] for name in modalities if (found := _named_after(folder, name))}


def _masks_of(folder: Path, name: str, modalities: Sequence[str]) -> dict[str, Path]:
    """Each scan's own mask, named like t1_mask.nii, or else the one that the subject's scans share."""
    own = scans_of(folder, [f"{modality}_{name}" for modality in modalities])
    # a_t2_roi.nii beside a_t2.nii is that scan's own, also where T2 is not trained on.
    taken = {f"{path.name.partition('.')[0]}_{name}" for path in folder.iterdir()}
    shared = [
        path
        for path in _named_after(folder, name)
        if path not in own.values() and path.name.partition(".")[0] not in taken
    ]
    for modality in modalities:
        if f"{modality}_{name}" not in own and len(shared) != 1:
            raise InputError(
                f"{folder} holds no {modality}_{name}.nii, and {len(shared)} files named like {name}.nii where one "
                f"could stand in for it. Add a mask for its {modality} scan, or leave out data.mask."
            )
    return {modality: own.get(f"{modality}_{name}") or shared[0] for modality in modalities}


def _for_training(folder: Path, patterns: Sequence[str], held_out: Sequence[str]) -> list[Path]:
    withheld = set(_find(folder, held_out))
    found = [path for path in _find(folder, patterns) if path not in withheld]
    if patterns and not found:
        raise InputError(f"All that {list(patterns)} matches in {folder} is held out for validation. Hold out less.")
    return found


def _fine_grid(grid: Grid, spacing_mm: float) -> Grid:
    """Half the model's voxel size, so that patches are averaged down as a scanner would; one slice stays one."""
    grid = ras_grid(grid)
    return grid.with_spacing(np.where(np.array(grid.shape) > 1, spacing_mm / 2, grid.spacing))


def _tissue_points(inside: Tensor, source: Path) -> np.ndarray:
    """A thinned list of the indices in a mask, to centre patches on."""
    points = inside[::2, ::2, ::2].nonzero().numpy() * 2
    if not len(points):
        raise InputError(f"{source} shows no tissue to train on. Check the file, or leave it out.")
    return points[:: len(points) // 5000 + 1].copy()


def _read_linear(scan: Tensor, points: Tensor) -> Tensor:
    """A scan at voxel `points`, `[*shape, 3]`, and zero outside it. Only the box around them is read from disk."""
    last = torch.tensor(scan.shape) - 1
    low, high = (
        bound.long().clamp(min=0).minimum(last) for bound in (points.amin((0, 1, 2)), points.amax((0, 1, 2)) + 1)
    )
    box = scan[tuple(map(slice, low.tolist(), (high + 1).tolist()))].float()
    where = (2 * (points - low) + 1) / (high + 1 - low) - 1
    return functional.grid_sample(box[None, None], where.flip(-1)[None], align_corners=False)[0, 0]


class GroupSampler:
    """Draws groups `[N, B, 1, *patch]` on the CPU. A patch with two sizes is an axial slice.

    With `data.cache` a subject is read when it is drawn; without, all stay in memory.
    """

    def __init__(self, data: GroupData, modalities: Sequence[str]) -> None:
        self.data = data
        folders = _for_training(data.folder, data.subjects, data.validation_subjects)
        self._subjects = [self._subject(folder, modalities) for folder in folders]
        paths = _for_training(data.folder, data.label_maps, data.validation_label_maps)
        self._label_maps = [self._label_map(path) for path in paths]
        self._units = {modality: self._synthetic_unit(modality) for modality in modalities if self._label_maps}

    def draw(self, modalities: Sequence[str], rng: np.random.Generator, *, aligned: bool) -> tuple[Tensor, Tensor]:
        """The images, and the displacement `[N, B, D, *patch]` that each was read through."""
        data, groups, fields = self.data, [], []
        for _ in range(data.batch):
            control = rng.choice(data.control_spacings_mm) / data.spacing_mm
            reach = 0.0 if aligned else control * data.largest_move * rng.uniform(0.5, 1)
            margin = int(np.ceil(reach / 2))
            shape = [size + 2 * margin for size in data.patch]
            synthetic = self._label_maps and (not self._subjects or rng.random() < data.synthetic_share)
            fine = (self._synthetic if synthetic else self._real)(modalities, [2 * n for n in (*shape, 1)[:3]], rng)
            images = resize(fine[:, None], (*shape, 1)[:3]).view(len(modalities), 1, *shape)
            field = random_spline(shape, control, reach, len(modalities))
            inner = (slice(None), slice(None), *(slice(margin, margin + size) for size in data.patch))
            groups.append((images if aligned else warp(images, field))[inner])
            fields.append(field[inner])
        return torch.stack(groups, 1).clamp(0, SCALE.ceiling), torch.stack(fields, 1)

    def _subject(self, folder: Path, modalities: Sequence[str]) -> Prepared:
        paths = scans_of(folder, modalities)
        if not paths:
            raise InputError(f"{folder} holds no scan named after one of {list(modalities)}, like {modalities[0]}.nii.")
        masks = _masks_of(folder, self.data.mask, list(paths)) if self.data.mask else {}

        def make() -> Arrays:
            arrays, grid = {}, None
            for modality, path in paths.items():
                volume = io.read_image(path)
                grid = grid or _fine_grid(volume.grid, self.data.spacing_mm)
                values = SCALE.apply(volume.data)
                if masks:
                    values = values * mask_on(io.read_mask(masks[modality], scan=path), volume)
                image = torch.from_numpy(resample(replace(volume, data=values), grid).data)
                arrays[modality] = image.half().numpy()
                arrays[f"{modality}-centres"] = _tissue_points(image > TISSUE_THRESHOLD, masks.get(modality, path))
            return arrays

        parts = [part for modality in paths for part in (modality, f"{modality}-centres")]
        return prepare_once(self.data.cache, folder, [*paths.values(), *masks.values()], self._recipe, parts, make)

    def _label_map(self, path: Path) -> Prepared:
        def make() -> Arrays:
            read = io.read_labels(path)
            labels = resample(read, _fine_grid(read.grid, self.data.spacing_mm)).data.astype(np.int16)
            return {"labels": labels, "centres": _tissue_points(brain_mask(torch.from_numpy(labels)), path)}

        return prepare_once(self.data.cache, path, [path], self._recipe, ("labels", "centres"), make)

    @property
    def _recipe(self) -> object:
        return "group", _CACHE_VERSION, self.data.spacing_mm

    def _points(self, shape: Sequence[int], centres: np.ndarray, rng: np.random.Generator) -> Tensor:
        linear_map = random_linear_map(rng, 10.0, 0.07) @ np.diag([rng.choice([-1, 1]), 1, 1])
        return patch_points(shape, rng.choice(centres) + rng.random(3), linear_map, _CPU)

    def _real(self, modalities: Sequence[str], shape: Sequence[int], rng: np.random.Generator) -> Tensor:
        needs = [{modality} for modality in modalities] if self.data.across_subjects else [set(modalities)]
        chosen = []
        for needed in needs:
            able = [subject for subject in self._subjects if needed.issubset(subject.parts)]
            if not able:
                raise InputError(f"No subject has {sorted(needed)}. Add scans, or set data.across_subjects = true.")
            chosen += [able[rng.integers(len(able))].read()] * (len(modalities) // len(needs))
        scans = [torch.from_numpy(subject[modality]) for subject, modality in zip(chosen, modalities, strict=True)]
        points = self._points(shape, chosen[0][f"{modalities[0]}-centres"], rng).movedim(0, -1)
        images = []
        for scan in scans:
            size = torch.tensor(scan.shape)
            # Subjects that are grouped together share the centre of their boxes.
            image = _read_linear(scan, (points + (size - torch.tensor(scans[0].shape)) / 2) * (size > 1))
            bias = smooth_noise(shape, 120 / self.data.spacing_mm, _CPU)[0] * rng.uniform(0, 0.1)
            image = blur(image, [rng.uniform(0, 1.2)] * 3) * (bias + rng.normal(0, 0.08)).exp()
            image = 0.5 * (2 * image) ** float(np.exp(rng.normal(0, 0.15)))
            images.append(image * (1 + torch.randn_like(image) * rng.uniform(0, 0.08)))
        return torch.stack(images)

    def _synthetic(self, modalities: Sequence[str], shape: Sequence[int], rng: np.random.Generator) -> Tensor:
        spacing_mm = self.data.spacing_mm / 2
        arrays = self._label_maps[rng.integers(len(self._label_maps))].read()
        source, centres = torch.from_numpy(arrays["labels"]), arrays["centres"]
        labels = random_anatomy(source, self._points(shape, centres, rng), spacing_mm, SynthesisSettings(), rng)
        blobs = smooth_noise(shape, rng.uniform(3, 8) / spacing_mm, _CPU)[0] > rng.uniform(1.0, 3.5)
        labels[blobs & ((labels == _WHITE_MATTER[0]) | (labels == _WHITE_MATTER[1]))] = _LESION
        images = torch.stack([self._scan(labels, spacing_mm, m, rng) / self._units[m] for m in modalities])
        images = images * torch.tensor(rng.lognormal(0, 0.06, (len(images), 1, 1, 1)), dtype=torch.float32)
        if rng.random() < self.data.whole_head_share:
            return images
        brain = brain_mask(labels)
        return images * (brain | (blur(brain.float(), [2.0 / spacing_mm] * 3) > rng.uniform(0.15, 0.55)))

    @staticmethod
    def _scan(labels: Tensor, spacing_mm: float, modality: str, rng: np.random.Generator) -> Tensor:
        if modality not in get_args(Contrast):
            raise InputError(f"'{modality}' cannot be synthesised, only {get_args(Contrast)}. Remove data.label_maps.")
        settings = SynthesisSettings(contrast=cast(Contrast, modality), skull_stripped=False)
        return synthesise(labels, spacing_mm, settings, rng)

    def _synthetic_unit(self, modality: str) -> float:
        """What normalising a whole synthetic brain would divide by; a patch is too small to tell."""
        labels = torch.from_numpy(self._label_maps[0].read()["labels"])[::4, ::4, ::4]
        rng = np.random.default_rng(0)
        brains = [self._scan(labels, 2 * self.data.spacing_mm, modality, rng) * brain_mask(labels) for _ in range(16)]
        return float(np.ptp(SCALE.window(torch.stack(brains).numpy())))
