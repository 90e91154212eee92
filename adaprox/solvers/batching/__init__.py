"""Copies many leaves into a few arrays, so that one solver's loop serves them all.

Groups of any shapes are cut into segments, and dealt into bins that fit the cache (`segments.py`,
`segmented_groups.py`). Large or sharded leaves, and steps that need a leaf's own shape, run on
stacks of like leaves (`stacked_leaves.py`). A group that spans the whole tree runs over one joined
copy, or on a mesh over those stacks (`concatenated_group.py`).

Plain code on each leaf would be simpler. But XLA stores a root or a quotient that two kernels read,
and on a CPU it does so for all leaves first, so each step would map two fresh copies of the tree.
"""
