"""A model and its batches, while its matrices are replaced one after another."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.stream import Stream, Sums
from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.core.layout import LeafLayout
from adaprox.core.precision import PyTree, working_dtype
from adaprox.core.system.device_memory import device_memory
from adaprox.solvers.full_metric.layer_problem import as_matrix, in_blocks
from adaprox.tracing.kernels.matrices import Matrix, matrices_of
from adaprox.tracing.traced_model import Skeleton, Variables, arrays_of, named_arrays

SQUARES, COPIES = 5, 10  # a solver holds about this many Gram matrices, and copies of the weights


class Calibration:
    def __init__(
        self,
        loss: Callable[..., Any],
        variables: Variables,
        batches: Sequence[PyTree],
        kernels: dict[str, LeafLayout],
    ) -> None:
        self._skeleton, self._given = Skeleton.of(variables), arrays_of(variables)
        self.original = jax.device_put(self._given)  # once, and not for each batch
        self._places = {name: i for i, (name, _) in enumerate(named_arrays(variables.params))}
        alike = defaultdict(list)
        for batch in batches:
            alike[Skeleton.of(batch), *((x.shape, x.dtype) for x in arrays_of(batch))].append(batch)
        matrices = matrices_of(kernels)
        self.losses = [
            (TappedLoss(loss, variables, each[0], matrices), list(map(arrays_of, each)))
            for each in alike.values()
        ]
        used = (matrix for tapped, _ in self.losses for matrix in tapped.pieces)
        self.matrices = list(dict.fromkeys([*used, *matrices]))  # in the model's order
        for matrix in self.matrices:
            self._require_room(matrix)
        self._current = list(self.original)

    def weights(self, matrix: Matrix) -> jax.Array:
        """The original ones, in at least float32."""
        found = matrix.taken_from(self.original[self._places[matrix.kernel.name]])
        return found.astype(working_dtype(found))

    def visits(self, mend: bool) -> Iterator[tuple[Matrix, jax.Array, Sums]]:
        """Each matrix, its weights in blocks, and its sums. Replace it before the next."""
        streams = [Stream(tapped, batches, self.matrices) for tapped, batches in self.losses]
        models = [self._current, self.original] if mend else [self._current]
        for stage, matrix in enumerate(self.matrices):
            w = in_blocks(self.weights(matrix), self._blocks(matrix))
            sums = Sums.zero(w)
            for stream in streams:
                sums = stream.added(sums, stage, w, models)
            if not jnp.isfinite(sums.gram.trace(axis1=1, axis2=2).sum() + sums.drift.sum()):
                raise ValueError(f"the inputs of the kernel {matrix.name!r} are not finite")
            yield matrix, w, sums

    def replace(self, matrix: Matrix, blocks: jax.Array) -> None:
        place = self._places[matrix.kernel.name]
        leaf = self._current[place]
        own = jnp.copy(leaf) if leaf is self.original[place] else leaf
        self._current[place] = matrix.put_into(own, as_matrix(blocks))

    def variables(self) -> Variables:
        """A leaf that was not replaced is the very array that was given."""
        versions = zip(self._given, self.original, self._current, strict=True)
        return self._skeleton.filled(given if now is was else now for given, was, now in versions)

    def _blocks(self, matrix: Matrix) -> int:
        """Into how many equal runs its columns must be cut, for each to see one set of inputs."""
        pieces = (piece for tapped, _ in self.losses for piece in tapped.pieces[matrix])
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
