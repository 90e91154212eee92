"""A task's weights on the disk."""
