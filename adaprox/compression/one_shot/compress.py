"""Prunes or quantises trained weights, with a few batches and no training.

1. `plan.py` finds the sets of each kernel.
2. `gradients.py` weighs each kernel's input rows by the loss's gradient, as GuidedQuant does.
3. `calibration.py` goes through the kernels in order, and sums each one's Gram matrix.
4. `solvers/full_metric` shrinks that towards its diagonal, and takes the set's step in it: ADMM for
   zeros, and GPTQ for levels.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.calibration import Calibration
from adaprox.compression.one_shot.gradients import RowWeights
from adaprox.compression.one_shot.plan import Plan, require_supported
from adaprox.core.npz_arrays import is_key
from adaprox.core.precision import PyTree, divide
from adaprox.core.progress import Progress
from adaprox.core.system.console_text import text_table
from adaprox.geometry.combined_terms import constraints_in
from adaprox.geometry.terms import Constraints
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import FULL, QUICK
from adaprox.solvers.full_metric.shrinkage import Moments
from adaprox.tracing.find_layout import layout
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.traced_model import Skeleton, Variables, arrays_of, named_arrays, only_arrays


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
) -> PyTree:
    """Post-training pruning or quantisation that changes the activations as little as it can.

    It goes through the kernels in the model's order. Each takes one step in the metric of its own
    inputs, weighted by the loss's gradient, and makes up for the errors of those before it. Other
    leaves stay as they are, except for the tables that a mask names, and the slices of the units
    that `top_units` drops. Call it outside `jit`.

    Args:
        loss: `loss(params, batch)`, which gives a number, or a pair that starts with one.
        params: the trained weights, or an NNX or Equinox model. They are not changed.
        batches: a few, with several times as many rows or tokens in all as a kernel has inputs.
        constraint: `top_k`, `n_of_m`, `top_groups`, `top_units` or `quantized`, or a tuple of them.
            One with no layout gets that of the loss. A ramp is ignored.
        quick: take fewer rounds.
        mend: let each kernel make up for the errors of those before it. That takes a second pass
            of the batches, and is done unless `quick`.
        progress: show the time left on standard error.
        report: print a table of each kernel's zeros and of the relative error of its outputs.
        encode: give each quantised kernel as a `QuantizedArray`, with the codes and the scales
            that were found.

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
    sets, batches, variables = constraints_in(constraint), _listed(batches), Variables.of(params)
    if not sets:
        raise ValueError("compress needs a constraint, such as adaprox.n_of_m(2, 4)")
    for each in sets:
        require_supported(each)
    _require_finite(loss, variables, batches)
    own = None if all(each._layout for each in sets) else layout(loss, params, batches[0])
    plan = Plan([each.under(own) for each in sets], only_arrays(variables.params), encode)
    if not plan.kernels:
        raise ValueError("compress found no kernel to constrain: print adaprox.layout")
    calibration, rows = Calibration(loss, variables, batches, plan.kernels), []
    matrices = calibration.matrices

    ranked = [matrix for own in plan.sharing(matrices).values() for matrix in own]
    gradients = calibration.gradients(ranked, Progress("gradients", len(batches), progress).advance)
    plan.share_out(matrices, gradients, calibration.weights)
    shown = Progress("compress", sum(math.prod(x.kernel.sides) for x in matrices), progress)

    def step(matrix: Matrix, w: jax.Array, moments: Moments) -> jax.Array:
        problem = LayerProblem.of(w, moments, plan.importance(matrix, w), plan.tuning(matrix).ridge)
        found = plan.step(matrix, problem, QUICK if quick else FULL)
        if not jnp.isfinite(found).all():
            raise ValueError(f"the step for the kernel {matrix.name!r} is not finite")
        if report:
            rows.append(_row(matrix, problem, found))
        shown.advance(w.size, matrix.name)
        return found

    def row_weights(matrix: Matrix) -> RowWeights:
        return gradients.row_weights(matrix, plan.tuning(matrix).power)

    result = calibration.with_each_replaced(step, row_weights, not quick if mend is None else mend)
    if report:
        print(text_table([["kernel", "inputs×outputs", "zeros", "error"], *rows]))
    finished = named_arrays(plan.finished(only_arrays(result.params)))
    leaves = (plan.encoded.leaf(name, x) if plan.encoded else x for name, x in finished)
    return result._replace(params=Skeleton.of(result.params).filled(leaves)).merged()


def _listed(batches: Iterable[PyTree]) -> list[PyTree]:
    if isinstance(batches, Mapping):
        raise TypeError("compress takes a sequence of batches: put a single one in a list")
    if not (listed := list(batches)):
        raise ValueError("compress got no batches, and needs some to see each kernel's inputs")
    return listed


def _require_finite(loss: Callable[..., Any], variables: Variables, batches: list[PyTree]) -> None:
    """The loss is costly, so it is taken only on the first batch and on any that is not finite."""
    for name, x in named_arrays(variables.params):
        if isinstance(x, jax.core.Tracer | jax.ShapeDtypeStruct):
            raise TypeError(f"the leaf {name!r} has no values: call compress outside jit")

    @jax.jit
    def value_of(arrays: list[Any], skeleton: Skeleton) -> Any:
        own, batch = skeleton.filled(arrays)
        return arrays_of(loss(own.merged(), batch))[0]

    for number, batch in enumerate(batches):
        if number and all(is_key(x) or jnp.isfinite(x).all() for x in arrays_of(batch)):
            continue
        value = value_of(arrays_of((variables, batch)), Skeleton.of((variables, batch)))
        if value.shape:
            raise ValueError(f"the loss must give one number, but gives the shape {value.shape}")
        if not np.isfinite(value):
            raise ValueError(f"the loss is not finite on batch {number}: it is {value}")


def _row(matrix: Matrix, problem: LayerProblem, found: jax.Array) -> list[str]:
    plain = problem._replace(importance=jnp.ones_like(problem.importance))
    error = jnp.sqrt(divide(plain.costs(found).sum(), plain.costs(jnp.zeros_like(found)).sum()))
    shape = "×".join(map(str, matrix.kernel.sides))
    return [matrix.name, shape, f"{jnp.mean(found == 0):.1%}", f"{error:.2%}"]
