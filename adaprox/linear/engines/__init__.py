"""Ways to run a pass for several settings at once. They give the same weights."""
