"""Which kernels get a Gram matrix of the gradients at their outputs, and in blocks of what size.

Those of all the kernels are summed at once, so together they are held to a share of the memory.
"""

import numpy as np

from adaprox.compression.one_shot.calibration import Calibration
from adaprox.core.system.device_memory import tree_bytes
from adaprox.solvers.full_metric.two_sided import TURNS
from adaprox.tracing.kernels.matrices import Matrix

ROOM, SHARE = 320e6, 1 / 8  # the larger of so many bytes, and of this share of the weights'
SMALLEST, LARGEST = 32, 1024


def block_sizes(calibration: Calibration, wanted: list[Matrix]) -> dict[Matrix, int]:
    outputs = {x: x.kernel.sides[1] for x in wanted if _has_its_products_alone(calibration, x)}
    room = max(ROOM, SHARE * tree_bytes(calibration.given))
    for most in range(LARGEST, SMALLEST - 1, -TURNS):
        even = {n: _even_size(n, most) for n in set(outputs.values())}
        if sum(4 * n * even[n] for n in outputs.values()) <= room:
            return {matrix: even[n] for matrix, n in outputs.items() if even[n]}
    return {}


def _even_size(outputs: int, most: int) -> int:
    return next((size for size in range(most, SMALLEST - 1, -TURNS) if outputs % size == 0), 0)


def _has_its_products_alone(calibration: Calibration, matrix: Matrix) -> bool:
    outputs = matrix.kernel.sides[1]
    pieces = [(loss, x) for loss in calibration.losses for x in loss.pieces[matrix]]
    return bool(pieces and not matrix.kernel.leaf.is_table) and all(
        loss.uses[x.use].product.shape_of_results[::2] == (1, outputs)
        and x.group is not None
        and np.array_equal(x.outputs, np.arange(outputs))
        for loss, x in pieces
    )
