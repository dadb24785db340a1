"""Scores of a registration and of its uncertainty."""
