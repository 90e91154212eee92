"""For Flax models. It imports Flax only once it meets an NNX model."""

from adaprox.flax.lazy_tables import LazyTraining, TrainingState, lazy_training

__all__ = ["LazyTraining", "TrainingState", "lazy_training"]
