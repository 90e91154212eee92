"""From columns and rows to the features that a linear model sees."""
