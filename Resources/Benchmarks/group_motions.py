"""The benchmarks of groupwise.py in which the true motions are known: made ones, or none at all."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from group_runs import figures, print_header, print_row, with_bayesreg, with_greedy
from scipy import ndimage

from bayesreg.evaluation.known_groups import KnownGroup, make_group
from bayesreg.evaluation.motion import beyond_affine
from bayesreg.io import read_image, write_image
from bayesreg.spatial import AffineTransform, resample

CONTRASTS = ("t1", "t1post", "t2", "flair")
CONTROLS_MM = (10, 15, 20)  # Each is also its group's seed.
MIDDLE_CONTROL_MM = CONTROLS_MM[1]
VOXEL_MM = 2.0  # Also the unit of the warping index.
ITERATIVE = {"default": (), "--method xcoreg": ("--method", "xcoreg")}
NETWORK = {"network alone": ("--checkpoint", "brain-group", "--no-refine")}
GREEDY = {"greedy, affine and deformable": ("NMI", True, ""), "greedy, deformable alone": ("NMI", False, "")}


def write_group(
    data: Path, control_mm: int, seed: int, case: Path, patient: str = "patient19"
) -> tuple[KnownGroup, list[Path]]:
    """A patient's contrasts, to be scored over the brain, which is all that the stripped FLAIR shows."""
    volumes = [read_image(data / f"contrasts/{patient}/{name}.nii.gz") for name in CONTRASTS]
    group = make_group(volumes, volumes[-1], control_mm=control_mm, voxel_mm=VOXEL_MM, seed=seed)
    case.mkdir()
    paths = [case / f"{name}.nii.gz" for name in CONTRASTS]
    for image, path in zip(group.images, paths, strict=True):
        write_image(image, path)
    return group, paths


def known_motions(data: Path, methods: Mapping[str, Sequence[str]], greedy: Path | None, scratch: Path) -> None:
    rows, before = defaultdict(list), []
    for control_mm in CONTROLS_MM:
        case = scratch / str(control_mm)
        group, images = write_group(data, control_mm, control_mm, case)
        before.append(group.check([AffineTransform()] * len(images)).index_mm / VOXEL_MM)
        runs = {name: with_bayesreg(images, case / f"ours{n}", methods[name]) for n, name in enumerate(methods)}
        if greedy is not None:
            runs |= {
                name: with_greedy(greedy, images, case / f"peer{n}", GREEDY[name]) for n, name in enumerate(GREEDY)
            }
        for name, run in runs.items():
            check = group.check(run.transforms, run.expected_errors)
            rows[name].append((check.index_mm / VOXEL_MM, run.folding_percent(), run.seconds, check.rank, check.ratio))
    each = f"Warping index at {figures(CONTROLS_MM, 0)} mm"
    print_header("Method", each, "Mean", "Folding %", "Seconds", "Rank of stated error", "Stated over true")
    print_row("unregistered", figures(before, 3), f"{np.mean(before):.3f}", "", "", "", "")
    for name, row in rows.items():
        index, folding, seconds, rank, ratio = zip(*row, strict=True)
        means = f"{np.mean(index):.3f}", f"{np.mean(folding):.4f}", f"{np.mean(seconds):.1f}"
        print_row(name, figures(index, 3), *means, figures(rank, 2), figures(ratio, 2))


def stranger(data: Path, scratch: Path) -> None:
    group, heads = write_group(data, MIDDLE_CONTROL_MM, MIDDLE_CONTROL_MM, scratch / "case")
    groups = {"four heads": heads, "and an abdomen": [*heads, data / "abdomen_mr/08/image.nii.gz"]}
    print_header("Group", "The heads' warping index", "Flagged", "Left out", "Seconds")
    for name, images in groups.items():
        run = with_bayesreg(images, scratch / str(len(images)))
        index = group.check(run.transforms[: len(heads)]).index_mm / VOXEL_MM
        marked = (
            ", ".join(what for what, scan in zip((*CONTRASTS, "abdomen"), run.scans, strict=False) if scan[key])
            for key in ("fits_badly", "left_out")
        )
        print_row(name, f"{index:.3f}", *(names or "none" for names in marked), f"{run.seconds:.1f}")


def unchanged(data: Path, scratch: Path) -> None:
    """The head is what the first scan shows above its mean, with the holes of each slice filled."""
    images = [data / f"thick_slices/study{visit}_{name}.nii.gz" for visit in (1, 2) for name in ("T1W", "T2W", "FLAIR")]
    first = read_image(images[0])
    print_header("Method", "RMS beyond the affine part, each scan (mm)", "All scans", "Seconds")
    for number, (name, options) in enumerate(ITERATIVE.items()):
        run = with_bayesreg(images, scratch / str(number), options)
        seen = resample(first, run.grid.with_spacing(VOXEL_MM), run.transforms[0])
        in_plane = np.pad(ndimage.generate_binary_structure(2, 1)[..., None], ((0, 0), (0, 0), (1, 1)))
        head = seen.grid.to_world(np.argwhere(ndimage.binary_fill_holes(seen.data > first.data.mean(), in_plane)))
        left = [beyond_affine(head, transform(head)) for transform in run.transforms]
        print_row(name, figures(left, 2), f"{np.sqrt(np.mean(np.square(left))):.2f}", f"{run.seconds:.1f}")
