"""Compression with no training, beside its peers."""
