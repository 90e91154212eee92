"""The third choice of a step: penalties and feasible sets."""
