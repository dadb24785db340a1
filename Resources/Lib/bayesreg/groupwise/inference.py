"""Registering a group with a trained model, a chunk of images at a time (section 4.4)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from bayesreg.errors import SettingsError
from bayesreg.fields.operations import resize, resize_vectors, smooth
from bayesreg.groupwise.iterative.optimiser import optimise
from bayesreg.groupwise.iterative.prior import SmoothnessPrior
from bayesreg.groupwise.iterative.schedules import levels_of
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.model.baseline import BaselineModel, total_velocity
from bayesreg.groupwise.model.categorical import logarithm
from bayesreg.groupwise.model.network import GroupModel
from bayesreg.groupwise.model.newton import BENDING, MEMBRANE, MOMENTUM, newton_step, sharpened
from bayesreg.groupwise.stacks import Stack, mean_of
from bayesreg.groupwise.velocities import Velocities, warp_group
from bayesreg.progress import Tick, no_tick, part_of

_LEAST_WEIGHT = 1e-3  # Where no scan counts, all share alike.
_Pass = tuple[Stack, Stack, Tensor]  # The velocities after a pass, and the warped and common maps that it saw.


def run_network(
    model: GroupModel | BaselineModel, group: Group, modalities: Sequence[int], tick: Tick = no_tick
) -> tuple[Velocities, list[Stack]]:
    """The group's velocities, and its structural maps by level. ``modalities`` holds the model's index of each row.

    Each image is matched only within its coverage. A model that was trained on masked images also sees them multiplied
    by the user's masks (section 5.3); any other would take a mask's border for anatomy. A baseline has no maps, can
    heed a mask only by multiplying, and refuses a group that is not made up like those that it was trained on.
    """
    images = group.images
    if group.masked and (model.architecture.masked or isinstance(model, BaselineModel)):
        images = images.store.stack(chunk * coverage for _, chunk, coverage in group.chunks())
    if isinstance(model, BaselineModel):
        return _run_baseline(model, replace(group, images=images), modalities), []
    maps = encode_group(model, images, modalities, part_of(tick, 0, 0.3))
    return infer_velocities(model, maps, part_of(tick, 0.3, 1), coverage=group.coverage), maps


@torch.no_grad()
def _run_baseline(model: BaselineModel, group: Group, modalities: Sequence[int]) -> Velocities:
    if sorted(modalities) != model.modalities:
        wanted, given = (
            ", ".join(model.architecture.modalities[number] for number in sorted(each))
            for each in (model.modalities, modalities)
        )
        raise SettingsError(
            f"This checkpoint is a baseline, which registers only groups of exactly {wanted}; this group has {given}. "
            "Give it such a group, or choose a checkpoint of the Bayesian model, which takes any."
        )
    store, rows = group.images.store, torch.tensor(modalities).argsort(stable=True)
    by_channel = model(torch.cat(list(group.images))[rows, None])
    levels = [level[rows.argsort()] for level in by_channel]
    *added, total = (
        store.stack(each[chunk.start : chunk.stop] for chunk in store.chunks)
        for each in (*levels, total_velocity(levels))
    )
    # It predicts no variance, so that is taken from its similarity's curvature at the velocities that it found.
    last, shape = replace(levels_of(model.architecture.baseline)[-1], iterations=1), levels[-1].shape[2:]
    variance = optimise(group, [last], total).variance
    return Velocities(added, total, store.stack(resize(chunk, shape) * last.node_step**2 for chunk in variance))


@torch.no_grad()
def encode_group(model: GroupModel, images: Stack, modalities: Sequence[int], tick: Tick = no_tick) -> list[Stack]:
    """Every image's structural maps, as probabilities, for each level."""
    maps = [images.store.stack() for _ in model.levels]
    for rows, chunk in zip(images.store.chunks, images, strict=True):
        encoded = []
        for row, image in zip(rows, chunk, strict=True):  # One at a time: the activations dwarf everything else.
            encoded.append([level[0].exp().half() for level in model.encode(image[None, None], [modalities[row]])])
            tick((row + 1) / len(modalities))
        for stack, level in zip(maps, zip(*encoded, strict=True), strict=True):
            stack.append(torch.cat(level))
    return maps


def common_anatomy(warped_maps: Stack) -> Tensor:
    """The geometric mean of maps that are already in the common space, as probabilities ``[1, K, *shape]``."""
    return mean_of(logarithm(chunk) for chunk in warped_maps).softmax(1)


@torch.no_grad()
def infer_velocities(
    model: GroupModel, maps: Sequence[Stack], tick: Tick = no_tick, *, coverage: Stack | None = None
) -> Velocities:
    """The posterior means of all levels, coarse to fine, and the variance of their sum.

    Each image is matched only within its ``coverage``, ``[N, 1, *shape]``.
    """
    store, architecture = maps[0].store, model.architecture
    coverage = coverage or store.stack(torch.ones_like(chunk[:, :1]) for chunk in maps[0])
    finest = maps[-1].image(0).shape[2:]
    total = store.stack(chunk.new_zeros(len(chunk), len(finest), *chunk.shape[2:]) for chunk in maps[0])
    variance = store.stack(chunk[:, :1] for chunk in total)
    levels = []
    for level, own_maps in enumerate(maps):
        module, shape = model.module(level), own_maps.image(0).shape[2:]
        level_tick = part_of(tick, (8**level - 1) / (8 ** len(maps) - 1), (8 ** (level + 1) - 1) / (8 ** len(maps) - 1))
        passes, step = architecture.passes[level] if architecture.passes else 1, finest[0] / shape[0]
        start = total = store.stack(resize_vectors(chunk, shape) for chunk in total)
        weights = store.stack(resize(chunk, shape) for chunk in coverage)
        updates = (_newton_passes if architecture.smoothness else _local_passes)(model, level, own_maps, start, weights)
        for done in range(passes):
            total, warped, common = next(updates)
            level_tick((done + 1) / passes)
        total = store.stack(resize_vectors(chunk, shape) for chunk in total)
        levels.append(store.stack(after - before for after, before in zip(total, start, strict=True)))
        variance = store.stack(
            resize(earlier, shape)
            + module.log_variance(own, common.expand_as(own)).exp().sum(1, keepdim=True) * step**2
            for earlier, own in zip(variance, warped, strict=True)
        )
    return Velocities(levels, total, variance)


def _weighted_mean(chunks: Iterable[Tensor], weights: Stack) -> Tensor:
    total = mean_of(chunk * (weight + _LEAST_WEIGHT) for chunk, weight in zip(chunks, weights, strict=True))
    return total / (weights.mean() + _LEAST_WEIGHT)


def _shares(coverage: Stack, shape: Sequence[int]) -> Stack:
    """Outside its mask no match holds a scan in place, so there it must not take up the others' common drift."""
    return coverage.store.stack(resize(chunk, shape) + _LEAST_WEIGHT for chunk in coverage)


def _local_passes(model: GroupModel, level: int, maps: Stack, total: Stack, coverage: Stack) -> Iterator[_Pass]:
    """The paper's update: add the module's mean."""
    diffusion = model.architecture.diffusion / 2 ** (len(model.levels) - 1 - level)
    shares = _shares(coverage, maps.image(0).shape[2:])
    while True:
        warped, weights = warp_group(maps, total), warp_group(coverage, total)
        common = _weighted_mean(map(logarithm, warped), weights).softmax(1)
        total = maps.store.stack(
            smooth(velocity + weight * model.module(level).mean(own, common.expand_as(own)), diffusion)
            for velocity, own, weight in zip(total, warped, weights, strict=True)
        ).centred(shares)
        yield total, warped, common


def _newton_passes(model: GroupModel, level: int, maps: Stack, total: Stack, coverage: Stack) -> Iterator[_Pass]:
    """Above the coarsest level, the velocities lie on the grid of the level before.

    The common map is the arithmetic mean: that is the least-squares one, and sharpened maps have no logarithm.
    """
    store, shape, smoothness = maps.store, maps.image(0).shape[2:], model.architecture.smoothness
    nodes = [size // 2 if level else size for size in shape]
    prior = SmoothnessPrior(nodes, MEMBRANE * smoothness, BENDING * smoothness, store.device)
    total = previous = store.stack(resize_vectors(chunk, nodes) for chunk in total)
    shares = _shares(coverage, nodes)
    if model.architecture.sharpening and level == model.levels[-1]:
        maps = store.stack(sharpened(chunk, model.architecture.sharpening).half() for chunk in maps)
    while True:
        warped, weights = warp_group(maps, total), warp_group(coverage, total)
        common = _weighted_mean(warped, weights)
        moved = store.stack(
            velocity
            + newton_step(model.module(level), prior, velocity, own, common.expand_as(own), weight)
            + MOMENTUM * (velocity - earlier)
            for velocity, earlier, own, weight in zip(total, previous, warped, weights, strict=True)
        )
        previous, total = total, moved.centred(shares)
        yield total, warped, common
