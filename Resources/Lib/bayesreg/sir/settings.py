"""What a user can choose about a pairwise registration."""

from dataclasses import dataclass
from os import PathLike

from bayesreg.errors import SettingsError, require_choice, require_range
from bayesreg.limits import MAX_CANDIDATES, MAX_SAMPLES

# Candidates and samples of each preset.
_COUNTS = {"standard": (1200, 80), "fast": (200, 16)}


@dataclass(frozen=True, kw_only=True)
class RegistrationSettings:
    """Settings of `bayesreg.register`.

    Attributes:
        model: how freely the moving scan may change: `deformable`, `affine` or `rigid`.
        preset: `standard`, or `fast` for a coarser working grid and fewer candidates and samples.
        checkpoint: a bundled model's name, a file, `none` to fit the pair alone, or `auto`: none, if refining.
        refine: whether to refine a model's answer on this pair.
        affine: whether to find an affine start. Without it the headers, or the initial transform, are trusted.
        similarity: what a deformation is fitted to: `ncc` for like contrasts, `mi` for unlike ones, `mind` for the
            self-similarity descriptors that otherwise assist those two, or `auto` to tell from the images.
        smoothness: 1 suits different people and 3 one person. By default held-out voxels decide.
        candidates: draws from the proposal that are scored; the preset's number by default.
        samples: draws that are resampled from those; the preset's number by default.
        weighting: `local` weighs each sample's vote by its match at that voxel; `global` is the paper's.
        temperature: the spread of the log-weights after tempering. `None` leaves them untempered.
        covariance: the form of a proposal fitted to the pair: `D`, `C`, `LD` or `LC`.
        screening: whether to score the candidates at a lower resolution, and by their low-rank part alone.
        solver: `triangular`, or `cholespy` for small grids.
    """

    preset: str = "standard"
    checkpoint: str | PathLike[str] = "auto"
    refine: bool = True
    affine: bool = True
    similarity: str = "auto"
    smoothness: float | None = None
    candidates: int | None = None
    samples: int | None = None
    weighting: str = "local"
    temperature: float | None = 1.5
    covariance: str = "LC"
    screening: bool = True
    solver: str = "triangular"
    seed: int = 0
    device: str = "auto"
    model: str = "deformable"

    def __post_init__(self) -> None:
        require_choice("preset", self.preset, tuple(_COUNTS))
        require_choice("similarity", self.similarity, ("auto", "ncc", "mi", "mind"))
        require_choice("model", self.model, ("deformable", "affine", "rigid"))
        require_choice("weighting", self.weighting, ("local", "global"))
        require_choice("covariance", self.covariance, ("D", "C", "LD", "LC"))
        require_choice("solver", self.solver, ("triangular", "cholespy"))
        require_range("candidates", self.counts[0], 1, MAX_CANDIDATES)
        require_range("samples", self.counts[1], 2, MAX_SAMPLES)
        if self.smoothness is not None:
            require_range("smoothness", self.smoothness, 0.5, 10)
        require_range("seed", self.seed, 0, 2**63 - 1)
        if self.temperature is not None:
            require_range("temperature", self.temperature, 0, 100)
        if self.model != "deformable" and not self.affine:
            raise SettingsError(f"With the model {self.model} and no affine start nothing would be fitted. Allow it.")
        if self.model != "deformable" and (not self.refine or self.checkpoint not in ("auto", "none")):
            raise SettingsError(
                f"A network gives a deformation, so the model {self.model} cannot use one. Drop either."
            )

    @property
    def counts(self) -> tuple[int, int]:
        """Candidates and samples, with the preset's where none are given."""
        candidates, samples = _COUNTS[self.preset]
        return (
            candidates if self.candidates is None else self.candidates,
            samples if self.samples is None else self.samples,
        )
