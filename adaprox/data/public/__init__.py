"""The public data sets that a config can name, and their download."""
