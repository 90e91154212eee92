"""Metrics that couple the weights."""
