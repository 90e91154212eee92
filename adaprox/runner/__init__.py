"""Sweeps of linear models, from a config file or from arrays."""
