"""Named landmarks."""

from dataclasses import dataclass

import numpy as np

from bayesreg.errors import InputError


@dataclass(frozen=True, eq=False)
class Points:
    """RAS positions in mm, shape (n, 3), with names, and covariances (n, 3, 3) in mm² where they are uncertain."""

    positions: np.ndarray
    names: tuple[str, ...] = ()
    covariances: np.ndarray | None = None

    def __post_init__(self) -> None:
        positions = np.array(self.positions, np.float64)
        if positions.ndim != 2 or positions.shape[1] != 3 or not np.isfinite(positions).all():
            raise InputError(f"Points must be finite and of shape (n, 3); these have shape {positions.shape}.")
        names = tuple(self.names) or tuple(f"P{number + 1}" for number in range(len(positions)))
        if len(names) != len(positions):
            raise InputError(f"There are {len(names)} names for {len(positions)} points; give one name a point.")
        object.__setattr__(self, "positions", positions)
        object.__setattr__(self, "names", names)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def errors_mm(self) -> np.ndarray | None:
        """Each point's root-mean-square distance from its position."""
        return None if self.covariances is None else np.sqrt(np.trace(self.covariances, axis1=1, axis2=2))
