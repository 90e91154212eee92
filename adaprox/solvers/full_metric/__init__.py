"""The nearest sparse or quantised matrix, in the metric of a Gram matrix."""
