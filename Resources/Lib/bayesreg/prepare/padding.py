"""Telling where a scan has no data: around an ultrasound's cone, a CT's circle, or a slab in a larger grid.

Such padding has one constant value, and so has the background of a stripped brain, whose outline is real and helps.
Which of the two it is can be told only beside the other scan.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.ncc import box_taps
from bayesreg.kernels.separable import filter_axes, smooth
from bayesreg.prepare.intensities import FOREGROUND_LEVEL, intensity_window
from bayesreg.prepare.pyramid import even_spacing
from bayesreg.prepare.scan import Scan
from bayesreg.spatial import Volume, resample

_FLAT_RADIUS = 2  # Voxels. Noise does not leave a square of 5 by 5 equal values.
_LEAST_SHARE = 0.02  # Of the voxels; less padding than this misleads nothing.
_LARGER_BODY = 2.0  # No two people's like parts differ in volume by this factor.
_BRIGHT_RIM = 0.9  # The share of the voxels beside an outline that are tissue; a field of view also cuts air.
_CUT_AREA = 0.3  # A body that ends with this share of its largest cross-section was cut off there.
_CUT_TEXTURE = 0.05  # The least standard deviation of anatomy in a cut; a phantom's flat face has less.
_FAR_BELOW = 0.02  # Of the intensity window; a CT's padding lies at least 100 HU below air.
_FILL_SIGMAS = (1.5, 4.0, 12.0)  # Voxels.


def _near(mask: Tensor, scan: Scan, radius: int) -> Tensor:
    """The share of `mask` in a square around each voxel, in the plane of the scan's two finest axes."""
    across = np.where(scan.grid.long_axes, scan.grid.spacing + 1e-3 * np.arange(3), np.inf).argmax()
    taps = [box_taps(size, radius * (axis != across)) for axis, size in enumerate(mask.shape)]
    return filter_axes(mask.float(), taps)


def constant_padding(scan: Scan) -> Tensor | None:
    """The flat regions that have the border's commonest value, or None if there are next to none."""
    image = scan.image
    faces = [image.select(axis, end).flatten() for axis in range(3) if image.shape[axis] > 1 for end in (0, -1)]
    values, counts = torch.cat(faces).unique(return_counts=True)
    flat = _near(image == values[counts.argmax()], scan, _FLAT_RADIUS) > 0.999
    padding = _near(flat, scan, _FLAT_RADIUS) > 0
    return padding if _LEAST_SHARE * image.numel() < int(padding.count_nonzero()) < image.numel() else None


def without_padding(fixed: Scan, moving: Scan) -> tuple[Scan, Scan]:
    """Both scans, each masked where it has no data."""
    scans = fixed, moving
    paddings = [constant_padding(scan) for scan in scans]
    if paddings[0] is None and paddings[1] is None:
        return scans
    bodies = [_body_mm3(scan, padding) for scan, padding in zip(scans, paddings, strict=True)]
    comparable = fixed.grid.long_axes.all() == moving.grid.long_axes.all()

    def masked(own: int, other: int) -> Scan:
        scan, padding = scans[own], paddings[own]
        if padding is None:
            return scan
        partial = comparable and bodies[other] > _LARGER_BODY * bodies[own]
        outline = not partial and (paddings[other] is not None or _is_outline(scan, padding))
        return without(scan, _beyond_cuts(scan, padding) if outline else padding)

    return masked(0, 1), masked(1, 0)


def _body_mm3(scan: Scan, padding: Tensor | None) -> float:
    body = replace(scan, mask=None).foreground
    return int((body if padding is None else body & ~padding).count_nonzero()) * scan.grid.voxel_volume


def _is_outline(scan: Scan, padding: Tensor) -> bool:
    rim = (_near(padding, scan, 2) > 0) & (_near(padding, scan, 1) == 0)
    return bool(rim.any()) and float((scan.image[rim] > FOREGROUND_LEVEL).float().mean()) > _BRIGHT_RIM


def _beyond_cuts(scan: Scan, padding: Tensor) -> Tensor:
    """The planes of nothing but padding that lie beyond a plane which cuts through the body."""
    found, body = torch.zeros_like(padding), (scan.image > FOREGROUND_LEVEL) & ~padding
    voxels = body.cpu().numpy()
    columns = voxels.sum(0, np.int32)
    for axis, areas in enumerate(([np.count_nonzero(plane) for plane in voxels], columns.sum(1), columns.sum(0))):
        filled = np.flatnonzero(areas).tolist()
        for end, beyond in ((filled[0], slice(filled[0])), (filled[-1], slice(filled[-1] + 1, None))) if filled else ():
            face = scan.image.select(axis, end)[body.select(axis, end)]
            if len(face) > max(1, _CUT_AREA * int(np.max(areas))) and float(face.std()) > _CUT_TEXTURE:
                found.movedim(axis, 0)[beyond] = True
    return found & padding


def without(scan: Scan, missing: Tensor) -> Scan:
    """The scan masked where `missing`, and continued smoothly there, so that the padding's edge attracts nothing."""
    if not missing.any():
        return scan
    # The voxels beside padding are often mixed with it.
    known = _near(missing, scan, 1) == 0
    if not (known & (scan.image > FOREGROUND_LEVEL)).any():
        return scan
    image, filled, weight = scan.image * known, known.clone(), known.float()
    source = image.clone()
    for sigma in _FILL_SIGMAS:
        widths = sigma * even_spacing(scan.grid) / scan.grid.spacing
        share = smooth(weight, widths)
        new = (share > 0.02) & ~filled
        image = torch.where(new, smooth(source, widths).div_(share), image)
        filled |= new
    mask = weight if scan.mask is None else weight * scan.mask
    return Scan(image, scan.grid, mask) if mask.any() else scan


def scan_within_view(volume: Volume, mask: Volume | None, device: torch.device, most_voxels: int) -> Scan:
    """A scan of at most about that many voxels, masked outside a CT's field of view. That padding is never anatomy."""
    scan, (low, high) = Scan.of(volume, mask, device).at_most(most_voxels), intensity_window(volume)
    # The window begins at a low percentile of everything else, so only that padding lies far below it.
    floor = low - _FAR_BELOW * (high - low)
    if np.mean(volume.data[::3, ::3, ::3] < floor) < _LEAST_SHARE:
        return scan
    return without(
        scan, torch.from_numpy(resample(Volume(volume.data < floor, volume.grid), scan.grid).data).to(device)
    )
