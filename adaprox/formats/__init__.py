"""Number formats: the weights that a runtime's bytes can hold.

`format.py` says what a format does, and `names.py` lists ours. `groups.py` cuts a leaf into the
groups that share scales, and a `QuantizedArray` holds a leaf's codes and scales.
"""
