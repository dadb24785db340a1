"""Velocity posteriors: the two registration modules (section 4.2) and the prior's KL term (section 3.3)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from bayesreg.fields.operations import gradient, smooth, solve_symmetric, upper_pairs
from bayesreg.groupwise.model.layers import SLOPE, constant_start, convolution

PRIOR_PRECISION = 10.0  # lambda of equation 19
Head = Callable[[int, int, int, float], nn.Module]
"""Builds a network from two stacked maps to a vector field, given dimensions, classes, width and its first output."""


def velocity_divergence(mean: Tensor, log_variance: Tensor, precision: float = PRIOR_PRECISION) -> Tensor:
    """Equation 19 for each field of ``[N, D, *shape]``, without its constant: KL to the graph-Laplacian prior."""
    degree = torch.full_like(mean[:1, :1], 2.0 * (mean.ndim - 2))
    roughness = mean.new_zeros(len(mean))
    for axis in range(2, mean.ndim):
        degree.select(axis, 0).sub_(1)
        degree.select(axis, -1).sub_(1)
        roughness = roughness + mean.diff(dim=axis).square().flatten(1).sum(1)
    spread = (precision * degree * log_variance.exp() - log_variance).flatten(1).sum(1)
    return 0.5 * (spread + precision * roughness)


def demons_force(own: Tensor, common: Tensor, *, window: float = 0.0) -> Tensor:
    """The symmetric Demons step ``[N, D, *shape]`` that moves maps ``own`` onto ``common`` (equation 40).

    With a ``window``, the normal equations are averaged under a Gaussian of that many voxels before they are solved.
    """
    difference = common - own
    slopes = gradient(0.5 * (common + own))
    damping = difference.flatten(2).var(2).sum(1).view(-1, *[1] * len(slopes)) + 1e-6
    pairs = upper_pairs(len(slopes))
    products = [(slopes[a] * slopes[b]).sum(1) for a, b in pairs] + [(slope * difference).sum(1) for slope in slopes]
    terms = smooth(torch.stack(products, 1), window).unbind(1)
    matrix = {pair: term + damping if pair[0] == pair[1] else term for pair, term in zip(pairs, terms, strict=False)}
    return torch.stack(solve_symmetric(matrix, terms[len(pairs) :]), 1)


def _head(dimensions: int, classes: int, width: int, layers: int, start: float) -> nn.Sequential:
    """Convolutions from two stacked maps to a vector field that starts as the constant ``start``."""
    head = nn.Sequential()
    for layer in range(layers):
        head.extend([convolution(dimensions, width if layer else 2 * classes, width, 3), nn.LeakyReLU(SLOPE)])
    return head.append(constant_start(convolution(dimensions, width, dimensions, 1), start))


class RegistrationModule(nn.Module):
    """One level's velocity posterior, from an image's warped maps and the common ones, both ``[N, K, *shape]``.

    Subclasses supply the mean; the variance is a network in every variant: convolutions, unless ``head`` builds it.
    """

    def __init__(self, dimensions: int, classes: int, width: int, *, head: Head | None = None) -> None:
        super().__init__()
        sizes, start = (dimensions, classes, width), -math.log(2 * dimensions * PRIOR_PRECISION)
        self.variance_head = head(*sizes, start) if head else _head(*sizes, 1, start)

    def mean(self, own: Tensor, common: Tensor) -> Tensor:
        """The mean velocity ``[N, D, *shape]`` in this level's voxels."""
        raise NotImplementedError

    def log_variance(self, own: Tensor, common: Tensor) -> Tensor:
        """The logarithm of the velocity's variance, ``[N, D, *shape]``."""
        log_variance: Tensor = self.variance_head(torch.cat([own, common], 1))
        return log_variance.float()


class NetworkModule(RegistrationModule):
    """The mean is predicted by a network (variants CN and PN)."""

    def __init__(self, dimensions: int, classes: int, width: int, *, head: Head | None = None) -> None:
        super().__init__(dimensions, classes, width, head=head)
        self.mean_head = head(dimensions, classes, width, 0.0) if head else _head(dimensions, classes, width, 3, 0.0)

    def mean(self, own: Tensor, common: Tensor) -> Tensor:
        # The difference carries the motion; scaled up, it is learnt from in the first steps.
        mean: Tensor = self.mean_head(torch.cat([8 * (own - common), own + common], 1))
        return mean.float()


class DemonsModule(RegistrationModule):
    """The mean is the smoothed Demons force, with one learnt magnitude (variants CD and PD)."""

    def __init__(
        self,
        dimensions: int,
        classes: int,
        width: int,
        *,
        longest: float | None,
        window: float,
        head: Head | None = None,
    ) -> None:
        """With ``longest`` (alpha_0), the longest vector is scaled to a learnt share of it, as in the paper.

        Without, the force is multiplied by a learnt gain, so that it vanishes on aligned maps and can be repeated.
        """
        super().__init__(dimensions, classes, width, head=head)
        self.longest, self.window = longest, window
        self.magnitude = nn.Parameter(torch.zeros(1))

    def mean(self, own: Tensor, common: Tensor) -> Tensor:
        with torch.autocast(own.device.type, enabled=False):
            force = smooth(demons_force(own, common, window=self.window), 1.0)
        if self.longest is None:
            return 2 * (self.magnitude + 1).sigmoid() * force  # Repeating a gain above 2 would diverge.
        norm = (force.square().sum(1).flatten(1).amax(1) + 1e-8).sqrt().view(-1, *[1] * (force.ndim - 1))
        return self.longest * (self.magnitude - 1).sigmoid() * force / norm
