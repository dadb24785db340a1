"""Weighing candidates by their low-rank part alone, on a coarse level.

`R e_R` carries nearly all of a fitted proposal's variance, and a tempered weight shows only how a candidate ranks. So
`e_R` is weighed against its own density, and the rough part `L^-T e_C` is left as it was drawn.
"""

from itertools import count

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.pair import Pair, field_taps
from bayesreg.kernels.diffusion import diffusion_energy, diffusion_energy_twin
from bayesreg.kernels.linear import weighted_sums
from bayesreg.kernels.noise import last_noise
from bayesreg.kernels.runtime import as_array, side_by_side, use_compiled
from bayesreg.kernels.separable import filter_axes
from bayesreg.kernels.spline import NODE_STEP, linear_upsampling
from bayesreg.kernels.taps import linear_taps
from bayesreg.kernels.warp import Warp
from bayesreg.progress import Tick, no_tick
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.target import PRIOR_WEIGHT, likelihood_at

_MOST_VOXELS = 45_000  # Of the level. On the tuning sets, fewer made its weights stray from the exact ones.
_LEAST_VOXELS = 4_000  # A smaller level loses the anatomy, and saves no time.
_LEAST_SHARE = 0.8  # Of the variance, that `R` has to carry.
_LEAST_WORK = 10_000_000  # Voxels times candidates; about a quarter of a second.
_BATCH = 16  # Candidates that share each call of a filter.


def worth_screening(pair: Pair, candidates: Candidates, number: int) -> bool:
    """Whether weighing that `number` whole would take long, and the low-rank part speaks for a whole candidate."""
    proposal = candidates.proposal
    if proposal.low_rank is None or number * pair.fixed.grid.size < _LEAST_WORK:
        return False
    smooth = float(proposal.low_rank.square().mean((-3, -2, -1)).sum())
    rough = float(proposal.factor.solve(candidates.noise(0)[1][None]).square().mean((-3, -2, -1)).sum())
    return smooth > _LEAST_SHARE * (smooth + rough)


def screening_step(pair: Pair) -> int:
    step = next(step for step in count(2) if pair.level_grid(step).size <= _MOST_VOXELS)
    return step if pair.level_grid(step).size >= _LEAST_VOXELS else step - 1


def screened_log_weights(
    pair: Pair, similarity: str, candidates: Candidates, number: int, tick: Tick = no_tick
) -> Tensor:
    """`log target - log q` of the low-rank part of the first `number` candidates, but for a constant.

    Landmarks are left out. The proposal holds them already, and beside the images their few nats vanish in tempering.
    """
    proposal, step, mean = candidates.proposal, screening_step(pair), candidates.mean
    assert proposal.low_rank is not None
    columns, every = proposal.low_rank, 2 if candidates.base is None else 4
    warp, measure, weight = likelihood_at(pair, similarity, mean, step)
    spline = field_taps(pair.grid, pair.level_grid(step))
    to_nodes = linear_upsampling(tuple(columns.shape[2:]), tuple(mean.shape[1:]), every)
    to_level = [taps.after(first) for taps, first in zip(spline, to_nodes, strict=True)]
    by_voxel = [linear_taps(np.arange(size), size) for size in warp.shape]
    warp = Warp(warp.moving, warp.matrix, by_voxel, warp.scale)
    centres = mean[None] if candidates.jumps is None else torch.cat([mean[None], mean + candidates.jumps])
    on_level, on_columns = filter_axes(centres, spline), centres[..., ::every, ::every, ::every]
    length = proposal.mean.numel() + proposal.rank

    def weigh(numbers: range) -> np.ndarray:
        noise = np.stack([last_noise(candidates.seed, each, length, proposal.rank) for each in numbers])
        offsets, modes = _combined(columns, noise), [each % len(centres) for each in numbers]
        fields = filter_axes(offsets, to_level)
        if use_compiled(fields):
            warped, found = torch.zeros(warp.shape), []
            for field, offset, mode in zip(fields, offsets, modes, strict=True):
                field.numpy()[:] += on_level.numpy()[mode]
                offset.numpy()[:] += on_columns.numpy()[mode]
                found.append((measure.value(warp(field, measure.region.outer, warped)), diffusion_energy(offset)))
            matches, energies = np.transpose(found)
        else:
            summed = measure.pointwise(warp.twin(fields + on_level[modes])).sum((1, 2, 3), dtype=torch.float64)
            matches, energies = torch.stack([summed, diffusion_energy_twin(offsets + on_columns[modes])]).cpu().numpy()
        # A difference between the columns' nodes stands for `every` smaller ones on each of `every ** 2` lines.
        return weight * matches - PRIOR_WEIGHT * NODE_STEP * every * energies + 0.5 * np.square(noise).sum(1)

    batches = [range(start, min(start + _BATCH, number)) for start in range(0, number, _BATCH)]
    return torch.from_numpy(np.concatenate(side_by_side(weigh, batches, mean, tick)))


def _combined(columns: Tensor, noise: np.ndarray) -> Tensor:
    """`noise @ columns`. BLAS would round differently on each number of threads."""
    if not use_compiled(columns):
        return torch.tensordot(columns.new_tensor(noise), columns, 1)
    out = torch.empty(len(noise), *columns.shape[1:])
    weighted_sums(as_array(columns).reshape(len(columns), -1), noise, out.numpy().reshape(len(noise), -1))
    return out
