"""The options of `register_group`."""

import os
from dataclasses import dataclass

from bayesreg.errors import SettingsError, require_choice, require_range

METHODS = ("auto", "xcoreg", "ape", "cte", "local", "bayes")
FREEDOMS = ("auto", "deformable", "affine", "rigid")
STARTS = ("affine", "rigid", "none")
BUNDLED_CHECKPOINT = "brain-group"


@dataclass(frozen=True, kw_only=True)
class GroupSettings:
    """docs/groupwise.md says when to change each. No step is random, so there is no seed."""

    checkpoint: str = "auto"
    """A bundled name, a path, or "none". "auto" uses no network unless `refine` is off, and then the bundled one."""
    refine: bool = True
    """Optimise the velocities on these images, after the network if there is one."""
    method: str = "auto"
    """What is optimised. "auto" is "bayes", the generative model; the others are classic similarities."""
    start: str = "affine"
    """How the scans are brought together first. "none" trusts their headers."""
    smoothness: float | None = None
    """Multiplies the prior's precision: higher gives stiffer deformations. By default "bayes" chooses it."""
    spacing_mm: float | None = None
    """The working voxel size. By default a checkpoint's own, or the scans' as far as 1.5 million voxels allow."""
    device: str = "auto"
    freedom: str = "auto"
    """How far a scan may change. "auto" is "deformable", unless "bayes" finds no evidence of a deformation."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "checkpoint", os.fspath(self.checkpoint))
        require_choice("method", self.method, METHODS)
        require_choice("start", self.start, STARTS)
        require_choice("freedom", self.freedom, FREEDOMS)
        if self.smoothness is not None:
            require_range("smoothness", self.smoothness, 0.01, 1000)
        if self.spacing_mm is not None:
            require_range("spacing_mm", self.spacing_mm, 0.001, 100)
        if self.checkpoint == "none" and not self.refine:
            raise SettingsError("With no checkpoint and no refinement nothing would register. Leave one of them on.")
        if not self.deforms and (self.model is not None or self.method not in ("auto", "bayes")):
            what = "A network" if self.model else f"The method {self.method}"
            raise SettingsError(f"{what} gives a deformation, which the freedom {self.freedom} forbids. Drop either.")

    @property
    def deforms(self) -> bool:
        """Whether a deformation is allowed."""
        return self.freedom in ("auto", "deformable")

    @property
    def model(self) -> str | None:
        """The checkpoint to load, if any."""
        if self.checkpoint == "auto":
            return None if self.refine else BUNDLED_CHECKPOINT
        return None if self.checkpoint == "none" else self.checkpoint
