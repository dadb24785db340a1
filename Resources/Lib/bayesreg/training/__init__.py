"""Headless training: one loop for every network, with its configurations, data and synthesis."""
