"""A model and its batches, while its matrices are replaced one after another."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.gradients import Gradients, RowWeights
from adaprox.compression.one_shot.stream import Stream, no_moments
from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.core.layout import LeafLayout
from adaprox.core.precision import PyTree, working_dtype
from adaprox.core.sharding import REPLICATED, resharded, spec_of
from adaprox.core.system.device_memory import device_memory
from adaprox.solvers.full_metric.layer_problem import as_matrix, in_blocks
from adaprox.solvers.full_metric.shrinkage import Moments
from adaprox.tracing.kernels.matrices import Matrix, matrices_of
from adaprox.tracing.traced_model import Skeleton, Variables, arrays_of, named_arrays

SQUARES, COPIES = 8, 12  # a solver holds about this many Gram matrices, and copies of the weights
Step = Callable[[Matrix, jax.Array, Moments], jax.Array]  # from a matrix's blocks to new ones


class Calibration:
    def __init__(
        self,
        loss: Callable[..., Any],
        variables: Variables,
        batches: Sequence[PyTree],
        kernels: dict[str, LeafLayout],
    ) -> None:
        self._skeleton, self._given = Skeleton.of(variables), arrays_of(variables)
        self._original = jax.device_put(self._given)  # once, and not for each batch
        self._places = {name: i for i, (name, _) in enumerate(named_arrays(variables.params))}
        alike = defaultdict(list)
        for batch in batches:
            alike[Skeleton.of(batch), *map(jax.typeof, arrays_of(batch))].append(batch)
        matrices = matrices_of(kernels)
        self._losses = [TappedLoss(loss, variables, each, matrices) for each in alike.values()]
        used = dict.fromkeys(matrix for each in self._losses for matrix in each.pieces)
        # A table that is only looked up comes first, so that the kernels make up for its errors.
        self.matrices = [*(matrix for matrix in matrices if matrix not in used), *used]
        for matrix in self.matrices:
            self._require_room(matrix)

    def weights(self, matrix: Matrix) -> jax.Array:
        """The original ones, in at least float32."""
        leaf = self._original[self._places[matrix.kernel.name]]
        found = matrix.taken_from(resharded(REPLICATED, leaf))
        return found.astype(working_dtype(found))

    def gradients(self, ranked: list[Matrix], on_batch: Callable[[], None]) -> Gradients:
        return Gradients(self._losses, self._original, ranked, on_batch)

    def with_each_replaced(
        self, step: Step, row_weights: Callable[[Matrix], RowWeights], mend: bool
    ) -> Variables:
        """Each step sees its inputs in the model as changed so far.

        With `mend`, its drift is what its outputs, and the residual sum that they go into, lack of
        the original model's. A leaf that no step replaces is the very array that was given.
        """
        streams = {loss: Stream(loss, self.matrices) for loss in self._losses}
        current = list(self._original)
        models = [current, self._original] if mend else [current]
        for stage, matrix in enumerate(self.matrices):
            w = in_blocks(self.weights(matrix), self._blocks(matrix))
            # A correction of a tied table's products would change the rows that are looked up.
            moments = no_moments(w, with_drift=mend and not matrix.kernel.leaf.is_table)
            for loss, weights in row_weights(matrix).items():
                moments = streams[loss].added(moments, stage, w, models, weights)
            if not _is_finite(moments):
                raise ValueError(f"the inputs of the kernel {matrix.name!r} are not finite")
            place = self._places[matrix.kernel.name]
            leaf = current[place]
            own = resharded(REPLICATED, jnp.copy(leaf) if leaf is self._original[place] else leaf)
            changed = matrix.put_into(own, as_matrix(step(matrix, w, moments)))
            current[place] = resharded(spec_of(self._original[place]), changed)
        versions = zip(self._given, self._original, current, strict=True)
        return self._skeleton.filled(given if now is was else now for given, was, now in versions)

    def _blocks(self, matrix: Matrix) -> int:
        """Into how many equal runs its columns must be cut, for each to see one set of inputs."""
        pieces = (piece for each in self._losses for piece in each.pieces[matrix])
        edges = (edge + 1 for x in pieces for edge in np.flatnonzero(np.diff(x.outputs < 0)))
        columns = matrix.kernel.sides[1]
        return columns // math.gcd(columns, *edges)

    def _require_room(self, matrix: Matrix) -> None:
        inputs, outputs = matrix.kernel.sides
        needed = 4 * inputs * (SQUARES * self._blocks(matrix) * inputs + COPIES * outputs)
        if needed > (room := device_memory()):
            raise ValueError(
                f"the kernel {matrix.kernel.name!r} has {inputs:,} inputs, so its step needs "
                f"{needed / 1e9:,.1f} GB, and there are {room / 1e9:,.1f}. Leave it out with mask="
            )


@jax.jit
def _is_finite(moments: Moments) -> jax.Array:
    return jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(moments)]).all()
