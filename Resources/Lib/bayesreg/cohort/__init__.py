"""Registering a table of pairs: what `bayesreg batch` does."""
