"""The second choice of a step: how gradients become a point to aim at."""
