"""Walks jaxprs, to find layouts, units and kernels.

Every pass reads one table of primitives (`primitives.py`, where a new one goes) and one view of
calls, branches and loops (`control_flow.py`). What is in neither is left whole or refused, by name.

Here is `tanh(x @ up) @ down`, with what three passes know of each array:

    jaxpr                              dataflow.py       units/   kernels/
    up:f32[3,8] down:f32[8,2]          views of leaves   A,B C,D  kernel views
    x:f32[5,3]                         an activation     E,F
    a:f32[5,8] = dot_general x up      `up` is a kernel  E,B F=A  x is tapped for `up`
    b:f32[5,8] = tanh a                an activation     E,B
    c:f32[5,2] = dot_general b down    `down` is a head  E,D B=C  b is tapped for `down`

`dataflow.py` follows the leaves' axes (`leaf_views.py`) to a product or a lookup (`leaf_uses.py`).
`units/` numbers the axes and joins them. One kernel writes B and another reads it, so its 8 places
are units (`places.py`), and `shortened.py` can bind each equation again with fewer of them.
`kernels/taps.py` serves `compress`, and `stages.py` cuts the program at each kernel.
`graph/` serves `to_onnx`, with one flat graph and the idioms in it.
"""
