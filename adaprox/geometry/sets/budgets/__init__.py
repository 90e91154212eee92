"""Sets that limit the number of non-zeros."""
