"""Prunes or quantises trained weights, with a few batches and no training.

`compression.py` takes these steps.

1. `plan.py` finds the sets of each kernel. `batch_groups.py` and `tapped_loss.py` trace the loss.
2. `squared_gradients.py` takes the loss's gradient. From that, `gradients.py` weighs each kernel's
   input rows, as GuidedQuant does, and its outputs.
3. Under a size, `format_choices.py` chooses each leaf's format. `unit_choices.py` chooses the units
   that several kernels read.
4. `calibration.py` goes through the kernels in order, and sums each one's Gram matrix.
5. `solvers/full_metric` shrinks that towards its diagonal, and takes the set's step in it: ADMM for
   zeros, and GPTQ for levels.
6. Each step's result goes into a journal, from which `new_weights.py` makes the leaves.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from adaprox.compression.one_shot.compression import Compression
from adaprox.core.journal import Journal
from adaprox.core.precision import PyTree
from adaprox.geometry.terms import Constraints


def compress(
    loss: Callable[..., Any],
    params: PyTree,
    batches: Iterable[PyTree],
    constraint: Constraints,
    *,
    quick: bool = False,
    mend: bool | None = None,
    progress: bool = True,
    report: bool = False,
    encode: bool = False,
    resume: str | os.PathLike[str] | None = None,
) -> PyTree:
    """Post-training pruning or quantisation that changes the activations as little as it can.

    It goes through the kernels in the model's order. Each takes one step in the metric of its own
    inputs, weighted by the loss's gradient, and makes up for the errors of those before it. Other
    leaves stay as they are, except for the tables that a mask names, and under `top_units` the
    slices of the units that go, and the biases that take over their means. Beside a format with
    groups, the units that stay are moved to the front, so that they fill whole groups. Call it
    outside `jit`.

    Args:
        loss: `loss(params, batch)`, which gives a number, or a pair that starts with one.
        params: the trained weights, or an NNX or Equinox model. They are not changed. An
            `np.memmap` is read only while it is needed.
        batches: a few, with several times as many rows or tokens in all as a kernel has inputs.
        constraint: `top_k`, `n_of_m`, `top_groups`, `top_units` or `quantized`, or a tuple of them;
            or a `size_budget`. One with no layout gets that of the loss. A ramp is ignored.
        quick: take fewer rounds.
        mend: let each kernel make up for the errors of those before it. That takes a second pass
            of the batches, and is done unless `quick`.
        progress: show the time left on standard error.
        report: print a table of each kernel's format, its zeros and its outputs' relative error.
        encode: give each quantised kernel as a `QuantizedArray`, with the codes and the scales
            that were found.
        resume: a folder to keep each finished part in. A call that was stopped goes on from them,
            to the same result. Parts of another model, loss, batch or setting are never taken up,
            though a change in the code of a callback or a custom derivative is not seen.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> twins = jnp.linspace(-1, 1, 200).repeat(2).reshape(-1, 2)  # either stands for both
        >>> def loss(w, x):
        ...     return jnp.sum((x @ w) ** 2)
        >>> w = jnp.array([[2.0], [1.0]])
        >>> pruned = adaprox.compress(loss, w, [twins], adaprox.top_k(1), progress=False)
        >>> print(pruned.round()[:, 0])
        [3. 0.]
    """
    is_mended = not quick if mend is None else mend
    listed = _listed(batches)

    def result(compression: Compression) -> PyTree:
        journal = Journal(None if resume is None else Path(resume).expanduser())
        return compression.result(journal, quick, progress, report)

    compression = Compression(loss, params, listed, constraint, encode, is_mended)
    if units := compression.units_to_reorder():
        params = result(Compression(loss, params, listed, units, False, is_mended))
        compression = Compression(loss, params, listed, constraint, encode, is_mended)
    return result(compression)


def _listed(batches: Iterable[PyTree]) -> list[PyTree]:
    if isinstance(batches, Mapping):
        raise TypeError("compress takes a sequence of batches: put a single one in a list")
    if not (listed := list(batches)):
        raise ValueError("compress got no batches, and needs some to see each kernel's inputs")
    return listed
