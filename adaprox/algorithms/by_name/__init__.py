"""Optimisers, penalties and sets by the names and keys that a config gives them."""
