"""Registering one group by optimisation: no training needed, and the refinement of a trained model."""
