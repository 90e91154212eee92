"""Copies many leaves into a few arrays, so that one solver's loop serves them all.

Groups of any shapes are cut into segments, and dealt into bins that fit the cache (`segments.py`,
`segmented_groups.py`). Long groups, scanned layers, and steps that need a leaf's own shape run on
stacks of like leaves (`stacked_leaves.py`). A group that spans the whole tree runs over one joined
copy (`concatenated_group.py`). On a mesh the leaves stay apart, so that they exchange only sums.

Plain code on each leaf would be simpler. But XLA stores a root or a quotient that two kernels read,
and on a CPU it does so for all leaves first, so each step would map two fresh copies of the tree.
"""
