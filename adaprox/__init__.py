"""Adaptive, proximal online optimisation for JAX."""
