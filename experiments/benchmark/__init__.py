"""Times adaprox beside its peers, in the same run, on the same data and cores."""
