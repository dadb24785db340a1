"""Failures that arise on Slicer's side of the worker process."""

from __future__ import annotations

from bayesreg.errors import BayesRegError


class SceneError(BayesRegError):
    """A node cannot be used, written or read."""


class JobError(BayesRegError):
    """A worker or an installation failed. `details` holds the end of its log."""

    def __init__(self, message: str, details: str = "") -> None:
        super().__init__(message)
        self.details = details
