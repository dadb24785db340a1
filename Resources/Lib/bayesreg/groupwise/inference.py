"""Registering a group with a trained model, a chunk of images at a time (section 4.4)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from bayesreg.fields.operations import resize, resize_vectors, smooth
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.model.categorical import logarithm
from bayesreg.groupwise.model.network import GroupModel
from bayesreg.groupwise.stacks import Stack, mean_of
from bayesreg.groupwise.velocities import Velocities, warp_group
from bayesreg.progress import Tick, no_tick, part_of


def run_network(
    model: GroupModel, group: Group, modalities: Sequence[int], tick: Tick = no_tick
) -> tuple[Velocities, list[Stack]]:
    """The group's velocities, and its structural maps by level. ``modalities`` holds the model's index of each row.

    Where the user gave masks, the network sees each image multiplied by its own (section 5.3).
    """
    images = group.images
    if group.masked:
        images = images.store.stack(chunk * coverage for _, chunk, coverage in group.chunks())
    maps = encode_group(model, images, modalities, part_of(tick, 0, 0.3))
    return infer_velocities(model, maps, part_of(tick, 0.3, 1)), maps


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
def infer_velocities(model: GroupModel, maps: Sequence[Stack], tick: Tick = no_tick) -> Velocities:
    """The posterior means of all levels, coarse to fine, and the variance of their sum."""
    store, architecture = maps[0].store, model.architecture
    finest = maps[-1].image(0).shape[2:]
    total = store.stack(chunk.new_zeros(len(chunk), len(finest), *chunk.shape[2:]) for chunk in maps[0])
    variance = store.stack(chunk[:, :1] for chunk in total)
    levels = []
    for level, own_maps in enumerate(maps):
        module, shape = model.module(level), own_maps.image(0).shape[2:]
        level_tick = part_of(tick, (8**level - 1) / (8 ** len(maps) - 1), (8 ** (level + 1) - 1) / (8 ** len(maps) - 1))
        passes, step = architecture.passes[level] if architecture.passes else 1, finest[0] / shape[0]
        start = total = store.stack(resize_vectors(chunk, shape) for chunk in total)
        for done in range(passes):
            warped = warp_group(own_maps, total)
            common = common_anatomy(warped)
            total = store.stack(
                smooth(velocity + module.mean(own, common.expand_as(own)), architecture.diffusion / step)
                for velocity, own in zip(total, warped, strict=True)
            ).centred()
            level_tick((done + 1) / passes)
        levels.append(store.stack(after - before for after, before in zip(total, start, strict=True)))
        variance = store.stack(
            resize(earlier, shape)
            + module.log_variance(own, common.expand_as(own)).exp().sum(1, keepdim=True) * step**2
            for earlier, own in zip(variance, warped, strict=True)
        )
    return Velocities(levels, total, variance)
