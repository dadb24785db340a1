"""A trained network with all that its checkpoint says about how to use it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from bayesreg.io.checkpoints import CheckpointError, read_checkpoint, write_checkpoint
from bayesreg.kernels.runtime import cpu_has_bfloat16
from bayesreg.sir.network.architecture import Architecture, Prediction, ProposalNetwork
from bayesreg.sir.network.domain import INTENSITY_PERCENTILE, difference_from, normalise
from bayesreg.sir.proposal import Proposal
from bayesreg.spatial import Volume

KIND = "sir"


@dataclass(frozen=True, eq=False)
class Model:
    """`ranges` describes the training scans; `recipe` holds the training settings, less their paths."""

    network: ProposalNetwork
    spacing_mm: float
    ranges: Mapping[str, Sequence[float]]
    recipe: Mapping[str, Any]
    intensity_percentile: float = INTENSITY_PERCENTILE

    @torch.no_grad()
    def predict(self, fixed: torch.Tensor, moving: torch.Tensor) -> Prediction:
        """One forward pass on two affinely aligned images (N0, N1, N2) of `spacing_mm`, whose background is 0."""
        prediction: Prediction = self.network(self._scaled(fixed), self._scaled(moving))
        return prediction

    def propose(self, fixed: torch.Tensor, moving: torch.Tensor) -> Proposal:
        """That pass's proposal."""
        return self.predict(fixed, moving).proposal()

    @torch.no_grad()
    def rough_mean(self, fixed: torch.Tensor, moving: torch.Tensor) -> torch.Tensor:
        """A start for refinement, from the same images, at a part of the cost."""
        with torch.autocast("cpu", torch.bfloat16, enabled=fixed.is_cpu and cpu_has_bfloat16()):
            return self.network.rough_mean(self._scaled(fixed), self._scaled(moving))

    def _scaled(self, image: torch.Tensor) -> torch.Tensor:
        return normalise(image.float(), self.intensity_percentile)

    def unlike_training_data(self, fixed: Volume, moving: Volume) -> str | None:
        """Why this model should not be trusted with these scans on the working grid, or None."""
        for role, volume in (("fixed", fixed), ("moving", moving)):
            image = torch.tensor(volume.data, dtype=torch.float32)
            if difference := difference_from(self.ranges, image, float(volume.grid.spacing.mean())):
                return f"The {role} image {difference} the scans that the model was trained on."
        return None

    def save(self, path: Path) -> None:
        metadata = {
            "architecture": asdict(self.network.architecture),
            "preprocessing": {"spacing_mm": self.spacing_mm, "intensity_percentile": self.intensity_percentile},
            "training_scans": self.ranges,
            "recipe": self.recipe,
        }
        write_checkpoint(path, self.network.state_dict(), kind=KIND, metadata=metadata)


def load_model(name_or_path: str | Path, device: torch.device | str = "cpu") -> Model:
    """A bundled model by its name, or a checkpoint that `bayesreg train sir` wrote."""
    checkpoint = read_checkpoint(name_or_path, kind=KIND)
    try:
        metadata = checkpoint.metadata
        stored: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in metadata["architecture"].items()}
        with torch.random.fork_rng(devices=[]):  # the initial weights must not use up the caller's random numbers
            network = ProposalNetwork(Architecture(**stored))
        model = Model(
            network, ranges=metadata["training_scans"], recipe=metadata["recipe"], **metadata["preprocessing"]
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise CheckpointError(
            f"{checkpoint.path} describes a network that this release cannot build ({error}). "
            "Update bayesreg, or use another checkpoint."
        ) from error
    checkpoint.load_into(network)
    network.to(device).eval()
    return model
