"""The whole model: encoder, one registration module for each level, and decoder."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from bayesreg.fields.operations import SQUARINGS, exponential, resize_vectors, warp
from bayesreg.groupwise.model import pivit, transmorph
from bayesreg.groupwise.model.categorical import geometric_mean, logarithm
from bayesreg.groupwise.model.decoder import Decoder
from bayesreg.groupwise.model.encoder import AttentionUNet, Encoder
from bayesreg.groupwise.model.modet import ModeTModule
from bayesreg.groupwise.model.velocity import DemonsModule, NetworkModule, RegistrationModule

_CHOICES = {
    "dimensions": (2, 3),
    "encoder": ("attention-unet", "transmorph"),
    "registration": ("demons", "network"),
    "registration_network": ("convolutions", "pivit", "modet"),
    "demons_scaling": ("longest", "gain"),
    "baseline": ("none", "ape", "cte"),
}
_Network = TypeVar("_Network", bound="GroupNetwork")


@dataclass(frozen=True)
class Architecture:
    """Everything that fixes the model's shape. The defaults are the paper's; levels run from coarsest to finest."""

    modalities: tuple[str, ...]
    dimensions: int = 3
    widths: tuple[int, ...] = (256, 128, 64, 32, 16)
    classes: tuple[int, ...] = (128, 64, 32, 16, 8)
    registration: str = "demons"
    """``demons`` or ``network``."""
    demons_scaling: str = "longest"
    """``longest`` fixes the length of the longest vector, as in the paper; ``gain`` multiplies the force."""
    demons_window: float = 0.0
    """Voxels over which the Demons equations are averaged before they are solved."""
    passes: tuple[int, ...] = ()
    """How often each level's module is applied when registering; once if empty. Training applies it once."""
    diffusion: float = 0.0
    """Voxels of the finest level over which the velocity is smoothed after each pass when registering."""
    squarings: int = SQUARINGS
    """Steps of scaling and squaring in training. Registering always takes 7."""
    smoothness: float = 0.0
    """Above 0, each pass when registering is a Newton step under a smoothness prior with this factor."""
    sharpening: float = 0.0
    """How much of the finest maps' detail the Newton steps add to them again."""
    encoder: str = "attention-unet"
    """Or ``transmorph``."""
    registration_network: str = "convolutions"
    """Or ``pivit`` or ``modet``: what predicts the velocities' variance and, without Demons, their mean."""
    attention_window: int = 4
    """The side of TransMorph's and PIViT's windows, in voxels of their level."""
    baseline: str = "none"
    """``ape`` or ``cte`` makes it the learned baseline that trains on that similarity, and not the Bayesian model."""
    baseline_repeats: int = 1
    """How many images of each modality a baseline takes."""
    masked: bool = False
    """Whether it learnt from images that were multiplied by masks, and so should see them that way when registering."""

    def __post_init__(self) -> None:
        for name in ("modalities", "widths", "classes", "passes"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"'{name}' must be one of {allowed}, not {getattr(self, name)!r}.")
        if not self.modalities or len(set(self.modalities)) < len(self.modalities):
            raise ValueError(f"'modalities' must list each modality once, not {list(self.modalities)}.")
        if not self.widths or len(self.widths) != len(self.classes) or min(*self.widths, *self.classes) < 2:
            raise ValueError("'widths' and 'classes' must each give one number of at least 2 for every level.")
        if self.passes and (len(self.passes) != len(self.widths) or min(self.passes) < 1):
            raise ValueError("'passes' must give one number of at least 1 for every level.")
        if min(self.squarings, self.demons_window, self.diffusion, self.smoothness, self.sharpening) < 0:
            raise ValueError(
                "'squarings', 'demons_window', 'diffusion', 'smoothness' and 'sharpening' cannot be negative."
            )
        if self.sharpening and not self.smoothness:
            raise ValueError("'sharpening' acts only in Newton steps: set 'smoothness' too, or leave it out.")
        self._check_plug_ins()

    def _check_plug_ins(self) -> None:
        if self.attention_window < 2 or self.baseline_repeats < 1:
            raise ValueError("'attention_window' must be at least 2, and 'baseline_repeats' at least 1.")
        if self.encoder == "transmorph" and len(self.widths) <= transmorph.CONVOLVED_LEVELS:
            raise ValueError(
                "the 'transmorph' encoder needs three levels or more: its transformer starts at the third."
            )
        if self.registration_network == "modet" and self.registration != "network":
            raise ValueError("'modet' predicts the mean, in the place of Demons: set 'registration' to 'network'.")
        if self.baseline != "none" and (self.encoder, self.registration_network) != ("attention-unet", "convolutions"):
            raise ValueError("a baseline is an Attention U-Net alone: leave out 'encoder' and 'registration_network'.")

    @property
    def stride(self) -> int:
        """Image sizes must be multiples of this."""
        return 1 << (len(self.widths) - 1)


class VelocityPosterior(NamedTuple):
    """One level's Gaussian over velocities, ``[N * B, D, *shape]`` in that level's voxels."""

    mean: Tensor
    log_variance: Tensor


def _registration_module(architecture: Architecture, level: int) -> RegistrationModule:
    sizes = architecture.dimensions, architecture.classes[level], architecture.widths[level]
    finer_levels, head = len(architecture.widths) - 1 - level, None
    if architecture.registration_network == "modet":
        return ModeTModule(*sizes, modes=1 << max(finer_levels - 1, 0))  # 8, 4, 2, 1 and 1 over five levels
    if architecture.registration_network == "pivit":
        attends = level == 0 or finer_levels >= pivit.CONVOLVED_LEVELS
        head = partial(pivit.pivit_head, window=architecture.attention_window if attends else None)
    if architecture.registration == "network":
        return NetworkModule(*sizes, head=head)
    longest = 10 / 2**finer_levels if architecture.demons_scaling == "longest" else None
    return DemonsModule(*sizes, longest=longest, window=architecture.demons_window, head=head)


def _encoder(architecture: Architecture) -> Encoder:
    sizes = architecture.dimensions, architecture.widths, architecture.classes, len(architecture.modalities)
    if architecture.encoder == "transmorph":
        return transmorph.TransMorphEncoder(*sizes, window=architecture.attention_window)
    return AttentionUNet(*sizes)


class GroupNetwork(nn.Module):
    """What the Bayesian model and the learned baselines have in common."""

    encoder: Encoder

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture

    def channels_last(self: _Network) -> _Network:
        """Lay the encoder's weights out so that its convolutions run fastest."""
        layout = torch.channels_last if self.architecture.dimensions == 2 else torch.channels_last_3d
        for parameter in self.encoder.parameters():
            if parameter.ndim == self.architecture.dimensions + 2:
                parameter.data = parameter.data.to(memory_format=layout)
        return self


class GroupModel(GroupNetwork):
    """Groups are ``[N, B, C, *shape]``: N images in each of B groups, with one modality index for each of the N."""

    def __init__(
        self,
        architecture: Architecture,
        *,
        encoder: Encoder | None = None,
        registration: Sequence[RegistrationModule] | None = None,
    ) -> None:
        """``encoder`` and ``registration`` (one module for each level) replace those that the architecture names."""
        super().__init__(architecture)
        sizes = architecture.dimensions, architecture.widths, architecture.classes
        self.levels = range(len(architecture.widths))
        self.encoder = encoder or _encoder(architecture)
        self.registration = nn.ModuleList(registration or [_registration_module(architecture, i) for i in self.levels])
        self.decoder = Decoder(*sizes)

    def module(self, level: int) -> RegistrationModule:
        """The registration module of a level."""
        module = self.registration[level]
        assert isinstance(module, RegistrationModule)
        return module

    def encode(self, images: Tensor, modalities: Sequence[int]) -> list[Tensor]:
        """Each image's structural maps at each level, as log-probabilities ``[N, B, K, *shape]``."""
        rows = [modality for modality in modalities for _ in range(images.shape[1])]
        logits = self.encoder(images.flatten(0, 1), rows)
        return [level.float().contiguous().log_softmax(1).unflatten(0, images.shape[:2]) for level in logits]

    def decode(self, anatomy: Sequence[Tensor], modalities: Sequence[int]) -> list[Tensor]:
        """Images ``[N, B, 1, *shape]`` of each modality, from an anatomy ``[B, K, *shape]`` for each level."""
        batch = len(anatomy[0])
        rows = [modality for modality in modalities for _ in range(batch)]
        repeated = [torch.cat([level] * len(modalities)) for level in anatomy]
        with torch.autocast(anatomy[0].device.type, enabled=False):
            images = self.decoder(repeated, rows, [self.encoder.appearance(level) for level in self.levels])
        return [image.unflatten(0, (len(modalities), batch)) for image in images]

    def sample_velocities(self, log_maps: Sequence[Tensor]) -> tuple[Tensor, list[VelocityPosterior]]:
        """Inference steps 1: a draw of the total velocities, which sum to zero over each group, and the posteriors."""
        group = log_maps[0].shape[:2]
        total, posteriors = None, []
        for level, log_map in enumerate(log_maps):
            own = log_map.flatten(0, 1).exp()
            if total is not None:
                with torch.autocast(own.device.type, enabled=False):
                    total = resize_vectors(total, own.shape[2:])
                own = warp(own, exponential(total, self.architecture.squarings))
            common = torch.cat([geometric_mean(logarithm(own).unflatten(0, group)).exp()] * group[0])
            module = self.module(level)
            posterior = VelocityPosterior(module.mean(own, common), module.log_variance(own, common))
            posteriors.append(posterior)
            draw = posterior.mean + torch.randn_like(posterior.mean) * (0.5 * posterior.log_variance).exp()
            draw = draw.unflatten(0, group)
            draw = (draw - draw.mean(0)).flatten(0, 1)
            total = draw if total is None else total + draw
        assert total is not None
        return total, posteriors
