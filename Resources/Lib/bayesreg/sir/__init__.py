"""Structured SIR: pairwise registration with posterior samples."""
