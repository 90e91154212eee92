"""A user's own JAX model, as the task of a sweep."""
