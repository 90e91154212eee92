"""Shares one budget of weights out among matrices, by what their weights are worth to the loss."""

from collections.abc import Callable

import jax
import numpy as np

from adaprox.compression.one_shot.gradients import Sensitivity
from adaprox.geometry.prox import prox
from adaprox.geometry.sets.budgets.top_k import top_k
from adaprox.tracing.kernels.matrices import Matrix

SAMPLE = 2**21  # weights are ranked, so that the metric need not be as large as the model


def shared_out(
    total: int, costs: dict[Matrix, Sensitivity], weights: Callable[[Matrix], np.ndarray]
) -> dict[Matrix, int]:
    sizes = np.array([np.prod(matrix.kernel.sides) for matrix in costs])
    share, v, h = min(SAMPLE / sizes.sum(), 1), [], []
    for (matrix, cost), size in zip(costs.items(), sizes, strict=True):
        places = np.random.default_rng(0).choice(size, int(np.ceil(share * size)), replace=False)
        rows, columns = np.unravel_index(places, matrix.kernel.sides)
        v.append(weights(matrix)[rows, columns])
        h.append(cost.inputs[rows] * cost.outputs[columns])
    budget = top_k(round(total / sizes.sum() * sum(map(len, v))))
    kept = jax.jit(lambda v, h: prox(v, h, constraint=budget))(np.concatenate(v), np.concatenate(h))
    parts = np.split(np.asarray(kept) != 0, np.cumsum(list(map(len, v)))[:-1])
    wanted = sizes * [part.mean() for part in parts]
    counts = np.minimum(np.floor(wanted * (total / max(wanted.sum(), 1)) + 1e-6), sizes).astype(int)
    for i in np.argsort(-sizes, kind="stable"):  # what rounding has left over
        counts[i] += min(total - counts.sum(), sizes[i] - counts[i])
    return dict(zip(costs, counts.tolist(), strict=True))
