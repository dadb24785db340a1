"""The structural maps of a registered group: the generative model's, a network's, or the classes of X-CoReg."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from bayesreg.fields.operations import exponential, resize, warp
from bayesreg.groupwise.bayes.decoder import ClassDecoder, Evidence
from bayesreg.groupwise.inference import common_anatomy
from bayesreg.groupwise.iterative.classes import ClassModel
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.model.network import GroupModel
from bayesreg.groupwise.stacks import Stack
from bayesreg.groupwise.velocities import warp_group

_SHOWN_CLASSES = 8  # Each is then about a tissue. The many that steer the fit overlap, so their entropy is always high.
_DECODER_ROUNDS = 14  # As many as the fine scale gives its own decoder.


class DecodedAnatomy:
    """The categorical anatomy from which a Gaussian decoder for each modality best explains the warped images."""

    def __init__(self, warped: Group) -> None:
        self._warped = warped

    @cached_property
    def _decoder(self) -> ClassDecoder:
        evidence = Evidence.of(self._warped)
        return ClassDecoder.fit(evidence, _SHOWN_CLASSES).updated(evidence, _DECODER_ROUNDS)

    @cached_property
    def common(self) -> Tensor:
        return self._decoder.probabilities(Evidence.of(self._warped))

    def single(self, row: int) -> Tensor:
        return self._decoder.probabilities(Evidence.of(self._warped, row))


class FittedAnatomy:
    """Classes of joint intensity, fitted to the warped images."""

    def __init__(self, warped: Group) -> None:
        self._warped, self._model = warped, ClassModel.fit(warped)

    @cached_property
    def common(self) -> Tensor:
        """Probabilities ``[1, K, *shape]`` given all images."""
        return self._model.posterior(self._warped).T.reshape(1, -1, *self._warped.images.image(0).shape[2:])

    def single(self, row: int) -> Tensor:
        """Probabilities ``[1, K, *shape]`` in the common space, given one image."""
        return self._model.single_view(row, self._warped.images.image(row))


class LearntAnatomy:
    """The encoder's maps in the common space, and the decoder that makes images of them."""

    def __init__(self, model: GroupModel, maps: Sequence[Stack], velocities: Stack) -> None:
        self.model, self._maps, self._velocities = model, maps, velocities

    @cached_property
    def common(self) -> Tensor:
        return self._common_at(-1)

    def single(self, row: int) -> Tensor:
        return warp(self._maps[-1].image(row), exponential(self._velocities.image(row)))

    def _common_at(self, level: int) -> Tensor:
        return common_anatomy(warp_group(self._maps[level], self._velocities))

    @torch.no_grad()
    def decode(self, modality: int, without: Sequence[int], row: int | None) -> Tensor:
        """The most probable anatomy as an image, with finest-level classes switched off, in the shape of one image."""
        anatomy = []
        for probabilities in (*map(self._common_at, self.model.levels[:-1]), self.common):
            chosen = torch.zeros_like(probabilities).scatter_(1, probabilities.argmax(1, keepdim=True), 1.0)
            anatomy.append(resize(chosen, self.common.shape[2:]))
        anatomy[-1][:, list(without)] = 0
        if row is not None:
            backwards = exponential(-self._velocities.image(row))
            anatomy = [warp(level, backwards) for level in anatomy]
        return self.model.decode(anatomy, [modality])[-1][0]
