"""Networks that predict the proposal in one forward pass."""

from bayesreg.sir.network.model import Model, load_model

__all__ = ["Model", "load_model"]
