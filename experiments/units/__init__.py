"""Half the units, by `compress` and by Torch-Pruning, under the same tuning."""
