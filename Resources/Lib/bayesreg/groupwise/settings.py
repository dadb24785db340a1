"""The options of `register_group`."""

import os
from dataclasses import dataclass

from bayesreg.errors import SettingsError, require_choice, require_range

METHODS = ("auto", "xcoreg", "ape", "cte", "local")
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
    """The similarity that is optimised. "auto" takes "local" for one modality and "xcoreg" for several."""
    start: str = "affine"
    """How the scans are brought together first. "none" trusts their headers."""
    smoothness: float = 1.0
    """Multiplies the prior's precision: higher gives stiffer deformations."""
    spacing_mm: float | None = None
    """The working voxel size. By default a checkpoint's own, or the scans' as far as 1.5 million voxels allow."""
    device: str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "checkpoint", os.fspath(self.checkpoint))
        require_choice("method", self.method, METHODS)
        require_choice("start", self.start, STARTS)
        require_range("smoothness", self.smoothness, 0.01, 1000)
        if self.spacing_mm is not None:
            require_range("spacing_mm", self.spacing_mm, 0.001, 100)
        if self.checkpoint == "none" and not self.refine:
            raise SettingsError("With no checkpoint and no refinement nothing would register. Leave one of them on.")

    @property
    def model(self) -> str | None:
        """The checkpoint to load, if any."""
        if self.checkpoint == "auto":
            return None if self.refine else BUNDLED_CHECKPOINT
        return None if self.checkpoint == "none" else self.checkpoint
