"""How the intensities of two roughly aligned images relate."""

import torch
from torch import Tensor

from bayesreg.kernels.ncc import box_mean

_BINS = 32
_LINEAR_SHARE = 0.7


def _bins(image: Tensor) -> Tensor:
    return (image.clamp(0, 1) * (_BINS - 1)).round().long()


def _conditional_means(fixed: Tensor, warped: Tensor) -> Tensor:
    """The mean of `fixed` at each level of `warped`; unseen levels lean to the overall mean."""
    bins, values = _bins(warped).cpu(), fixed.double().cpu()
    sums, counts = bins.bincount(values, _BINS), bins.bincount(minlength=_BINS)
    return ((sums + values.mean()) / (counts + 1)).to(fixed)


def like_contrasts(fixed: Tensor, warped: Tensor, inside: Tensor) -> bool:
    """Whether a rising line explains most of what any curve could, away from the body's outline."""
    core = box_mean(inside.float(), 1) > 0.99
    fixed, warped = (image[core if int(core.sum()) > 500 else inside] for image in (fixed, warped))
    if len(fixed) < 10:
        return True
    curve = _conditional_means(fixed, warped)[_bins(warped)]
    linear, curved = torch.corrcoef(torch.stack([fixed, warped, curve]))[0, 1:].nan_to_num().tolist()
    return linear > 0 and linear**2 >= _LINEAR_SHARE * curved**2


def in_fixed_contrast(moving: Tensor, fixed: Tensor, warped: Tensor, inside: Tensor) -> Tensor:
    """`moving` with each intensity replaced by the fixed intensity that it meets on average."""
    means = _conditional_means(fixed[inside], warped[inside])
    position = (moving * (_BINS - 1)).clamp(0, _BINS - 1.001)
    low = position.long()
    return torch.lerp(means[low], means[low + 1], position.frac())


def match_gain(fixed: Tensor, warped: Tensor, radius: int = 7) -> Tensor:
    """`fixed` with the local brightness of `warped`, which takes out the two bias fields."""
    return fixed * (box_mean(warped, radius) + 0.01) / (box_mean(fixed, radius) + 0.01)
