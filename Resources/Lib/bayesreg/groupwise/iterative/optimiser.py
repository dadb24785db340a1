"""Coarse-to-fine Gauss-Newton optimisation of a group's stationary velocities."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bayesreg.fields.operations import resize, resize_vectors, smooth
from bayesreg.groupwise.iterative.prior import SmoothnessPrior
from bayesreg.groupwise.iterative.similarity import Group, NormalEquations, Similarity
from bayesreg.groupwise.stacks import Stack
from bayesreg.groupwise.velocities import Velocities, warp_group
from bayesreg.kernels.normal_equations import normal_equations
from bayesreg.progress import Tick, no_tick

_LONGEST_STEP = 1.0  # voxels of the level's images
MOMENTUM = 0.5
_DETAIL_SIGMA = 0.7  # voxels: about the blur of a voxel's own width and one linear interpolation
_LEAST_SHARE = 1e-3  # Where no scan counts, all share alike.


@dataclass(frozen=True)
class Level:
    """One stage: its similarity, how many working voxels make an image voxel and a velocity node, and the prior."""

    similarity: Similarity
    shrink: int
    node_step: int
    iterations: int
    membrane: float
    bending: float
    third_order: float = 0.0
    sharpening: float = 0.0
    """How much of the images' finest detail is added to them again."""
    further_term: Callable[[Group, int], Iterator[NormalEquations]] | None = None
    """A cost beside the similarity, from the warped group and the image voxels between nodes."""

    def prior(self, nodes: Sequence[int], device: torch.device) -> SmoothnessPrior:
        return SmoothnessPrior(nodes, self.membrane, self.bending, device, self.third_order)

    def view_of(self, group: Group) -> Group:
        """The group at this level's resolution."""
        store, voxels = group.images.store, [size // self.shrink for size in group.shape]
        images, coverage = (
            stack if self.shrink == 1 else store.stack(resize(chunk, voxels) for chunk in stack)
            for stack in (group.images, group.coverage)
        )
        if self.sharpening:
            images = store.stack(
                torch.lerp(chunk, smooth(chunk, _DETAIL_SIGMA), -self.sharpening).relu_() for chunk in images
            )
        return replace(group, images=images, coverage=coverage)

    def equations(self, warped: Group) -> Iterator[tuple[Tensor, Tensor]]:
        """For each chunk, the data's gradient ``[N, D, *nodes]`` and Gauss-Newton Hessian ``[N, D, D, *nodes]``."""
        step = self.node_step // self.shrink
        forces, further = self.similarity.forces(warped), self.further_term and self.further_term(warped, step)
        for chunk in warped.images:
            terms = []
            for image, force in zip(chunk, forces, strict=False):
                slope, curvature = normal_equations(image[0], force.slope[0, 0], force.curvature[0, 0], step)
                if further:
                    added = next(further)
                    slope, curvature = slope.add_(added.slope), curvature.add_(added.curvature)
                terms.append((slope, curvature))
            yield torch.stack([slope for slope, _ in terms]), torch.stack([curvature for _, curvature in terms])


@torch.no_grad()
def optimise(group: Group, levels: Sequence[Level], start: Stack | None = None, tick: Tick = no_tick) -> Velocities:
    """The most probable velocities, from ``start`` or from zero, with the variance of a Laplace approximation."""
    store, shape = group.images.store, group.shape
    total = start or store.stack(
        torch.zeros(len(rows), len(shape), *[1] * len(shape), device=store.device) for rows in store.chunks
    )
    work, done, added = sum(level.iterations / level.shrink**2 for level in levels), 0.0, []
    for level in levels:
        nodes = [size // level.node_step for size in shape]
        view, prior = level.view_of(group), level.prior(nodes, store.device)
        # Outside its mask no match holds a scan in place, so there it must not take up the others' common drift.
        shares = store.stack(resize(chunk, nodes) + _LEAST_SHARE for chunk in view.coverage) if group.masked else None
        before = total = previous = store.stack(resize_vectors(chunk, nodes) for chunk in total)
        for iteration in range(level.iterations):
            warped, moved, variance = replace(view, images=warp_group(view.images, total)), store.stack(), store.stack()
            for velocity, (slope, curvature), old in zip(total, level.equations(warped), previous, strict=True):
                step = prior.step(velocity, slope, curvature)
                # The others come to meet each image, and the mean is taken off: a full step would overshoot.
                step *= 1 - 1 / len(group)
                length = step.square().sum(1, keepdim=True).sqrt() * (level.node_step / level.shrink)
                moved.append(velocity + step / (length / _LONGEST_STEP).clamp(min=1) + MOMENTUM * (velocity - old))
                if level is levels[-1] and iteration == level.iterations - 1:
                    diagonal = curvature.diagonal(dim1=1, dim2=2).movedim(-1, 1)
                    variance.append(prior.variance(smooth(diagonal, 1.0)).sum(1, keepdim=True))
            previous, total = total, moved.centred(shares)
            done += 1 / level.shrink**2
            tick(min(done / work, 1.0))
        added.append(store.stack(after - earlier for after, earlier in zip(total, before, strict=True)))
    return Velocities(added, total, variance)
