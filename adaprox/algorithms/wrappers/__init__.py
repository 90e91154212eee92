"""Transformations that go around any optimiser."""
