"""Compression with no training: one step for each kernel, in the metric of a few batches."""
