"""The options of resampling, rigid registration and the interpolation study."""

import math
from dataclasses import dataclass
from typing import ClassVar

from bayesreg.errors import SettingsError, require_choice, require_range

INTERPOLATORS = ("nearest", "linear", "cubic", "spline", "gp")


@dataclass(frozen=True, kw_only=True)
class InterpolationSettings:
    """How an image is read between its voxels. Variances are shares of the image's own variance."""

    DEFAULT_NOISE_VARIANCE: ClassVar[float] = 0.1

    interpolator: str = "gp"
    """gp, nearest, linear, cubic or spline."""
    length_scale: float | None = None
    """In mm. None takes the paper's 2.5 mm, kept between 0.5 and 2.5 voxels along each axis."""
    noise_variance: float | None = None
    """The interpolated image's noise. None takes the paper's 0.1 to resample, and 0.01 to register."""
    fit: bool = False
    """Fit whichever of those two is None by marginal likelihood, with a length scale for each axis."""

    def __post_init__(self) -> None:
        require_choice("interpolator", self.interpolator, INTERPOLATORS)
        if self.length_scale is not None and not 0 < self.length_scale < math.inf:
            raise SettingsError(
                f"The length scale is {self.length_scale}; it must be a positive number of millimetres, such as 2.5."
            )
        if self.noise_variance is not None:
            require_range("noise_variance", self.noise_variance, 0, 100)


@dataclass(frozen=True, kw_only=True)
class ResampleSettings(InterpolationSettings):
    method: str = "separable"
    """separable (whole volumes), blocks (the paper's 8-cubed) or exact (small images, with the full covariance)."""
    mapping: str = "backward"
    """Whether distances are measured in the image (backward) or after moving it to the reference (forward)."""
    spacing: float | None = None
    """Fill the reference's box with cubic voxels of this size in mm, instead of taking its own voxels."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("method", self.method, ("separable", "blocks", "exact"))
        require_choice("mapping", self.mapping, ("backward", "forward"))
        if self.spacing is not None:
            require_range("spacing", self.spacing, 0.001, 1000)
        if self.interpolator != "gp" and (self.method, self.mapping) != ("separable", "backward"):
            raise SettingsError(f"method and mapping belong to the gp interpolator, not to {self.interpolator}.")


@dataclass(frozen=True, kw_only=True)
class RigidSettings(InterpolationSettings):
    DEFAULT_NOISE_VARIANCE: ClassVar[float] = 0.01

    similarity: str = "variance"
    """variance (equation 11), full (equation 10; small images and the gp interpolator only) or ssd."""
    variance_term: str = "held"
    """How equation 11 treats the variances: held during each step, varying with the pose as printed, or varying
    with the log-determinant restored."""
    fixed_noise_variance: float | None = None
    """Added to every interpolation variance. None takes 0.003 for gp, and the paper's 0.1 for equation 12."""
    match_slices: bool = True
    """Blur each scan by the other's slice thickness, so that both show the same detail."""
    robust: bool = True
    """Discount voxels that disagree grossly, such as a moved jaw. The full similarity does not."""
    search: bool = False
    """Accept scans that start with no overlap, and try more orientations about their centres."""
    max_samples: int = 300_000
    """The most voxels of the fixed image that are compared. The full similarity compares all."""
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("similarity", self.similarity, ("variance", "ssd", "full"))
        require_choice("variance_term", self.variance_term, ("held", "varying", "log-determinant"))
        if self.fixed_noise_variance is not None:
            require_range("fixed_noise_variance", self.fixed_noise_variance, 1e-6, 100)
        require_range("max_samples", self.max_samples, 1000, 20_000_000)
        require_range("seed", self.seed, 0, 2**63 - 1)
        if self.similarity == "full" and self.interpolator != "gp":
            raise SettingsError(
                f"The full similarity needs the gp interpolator's covariance, and {self.interpolator} has none. "
                "Choose the variance or ssd similarity."
            )


@dataclass(frozen=True, kw_only=True)
class CompareSettings:
    runs: int = 50
    """Random starts for each of the nine methods."""
    max_shift: float = 5.0
    """Starts lie within this many mm of the answer along each axis."""
    max_rotation: float = 5.0
    """And within this many degrees about each."""
    axis: int | None = None
    """The array axis that is subsampled and profiled. None takes the thickest, or else the most nearly vertical."""
    factor: int | None = None
    """For a single scan: keep every so many slices. None makes them five times the in-plane voxel size apart."""
    profile_points: int = 41
    registration: RigidSettings = RigidSettings(max_samples=50_000)
    """What the nine methods share. Its similarity is the Gaussian process's; its interpolator is not used."""
    seed: int = 0

    def __post_init__(self) -> None:
        require_range("runs", self.runs, 2, 10_000)
        require_range("max_shift", self.max_shift, 0, 100)
        require_range("max_rotation", self.max_rotation, 0, 45)
        require_range("profile_points", self.profile_points, 3, 1001)
        require_choice("axis", self.axis, (None, 0, 1, 2))
        require_range("seed", self.seed, 0, 2**63 - 1)
        if self.factor is not None:
            require_range("factor", self.factor, 2, 20)
