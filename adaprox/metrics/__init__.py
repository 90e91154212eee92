"""The first choice of a step: the metric `H_t`."""
