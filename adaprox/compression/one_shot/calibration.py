"""A model and its batches, and passes of those through its matrices, one after another."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from adaprox.compression.one_shot.batch_groups import BatchGroup, batch_groups
from adaprox.compression.one_shot.gradients import RowWeights
from adaprox.compression.one_shot.placement import DevicePlacement, is_mapped
from adaprox.compression.one_shot.row_sums import CalibrationRows, added, no_moments
from adaprox.compression.one_shot.stream import Route, Stream, Version
from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.core.layout import LeafLayout
from adaprox.core.precision import PyTree, working_dtype
from adaprox.solvers.full_metric.layer_problem import in_blocks
from adaprox.solvers.full_metric.shrinkage import Moments
from adaprox.tracing.kernels.matrices import Matrix, matrices_of
from adaprox.tracing.kernels.shared_programs import SharedPrograms
from adaprox.tracing.traced_model import Variables, arrays_of, named_arrays
from adaprox.tracing.walker import equations_in, name_of


class Calibration:
    def __init__(
        self,
        loss: Callable[..., Any],
        variables: Variables,
        batches: Sequence[PyTree],
        kernels: dict[str, LeafLayout],
        pads: bool = True,
    ) -> None:
        """It only traces. No array is moved or computed."""
        self.given = arrays_of(variables)
        self.names = [name for name, _ in named_arrays(variables.params)]
        self.placement = DevicePlacement([*self.given, *arrays_of(batches)])
        named = [*named_arrays(variables.params), *((None, x) for x in arrays_of(variables.state))]
        matrices, programs = matrices_of(kernels), SharedPrograms()

        def tapped(group: BatchGroup) -> list[TappedLoss]:
            if group.parts and pads:
                with suppress(ValueError):  # as for a kernel that is cut to the batch's length
                    return [TappedLoss(group, named, matrices, programs)]
            return [TappedLoss(x, named, matrices, programs) for x in group.parts or [group]]

        self.losses = [x for group in batch_groups(loss, variables, batches) for x in tapped(group)]
        used = dict.fromkeys(matrix for each in self.losses for matrix in each.pieces)
        # A table that is only looked up comes first, so that the kernels make up for its errors.
        self.matrices = [*(matrix for matrix in matrices if matrix not in used), *used]
        self.routes = [Route(each, self.matrices) for each in self.losses]
        self._placed: dict[int, jax.Array] = {}

    def original(self, place: int, multiplied: Sequence[Matrix] = ()) -> jax.Array:
        """The `Version` that was given."""
        given = self.given[place]
        if is_mapped(given):
            return self.placement.of_weights(given, like=given)
        if place not in self._placed:
            self._placed[place] = self.placement.of_weights(given, like=given)
        return self._placed[place]

    def leaf_of(self, matrix: Matrix) -> Any:
        return self.given[self.names.index(matrix.kernel.name)]

    def weights(self, matrix: Matrix) -> np.ndarray:
        """The original ones, in at least float32."""
        leaf = self.leaf_of(matrix)
        return matrix.taken_from(leaf).astype(working_dtype(leaf), "C")

    def blocks(self, matrix: Matrix) -> int:
        """Into how many equal runs its columns must be cut, for each to see one set of inputs."""
        pieces = (piece for each in self.losses for piece in each.pieces[matrix])
        edges = (edge + 1 for x in pieces for edge in np.flatnonzero(np.diff(x.outputs < 0)))
        columns = matrix.kernel.sides[1]
        return columns // math.gcd(columns, *edges)

    def facts(self) -> Iterator[Any]:
        """All that the gradients and the moments depend on."""
        yield from self.given
        yield repr([(x.kernel.name, x.kernel.leaf, x.layer) for x in self.matrices])
        for group in (each.group for each in self.losses):
            run = jax.jit(jaxpr_as_fun(group.program), keep_unused=True)
            yield run.lower(*self.given, *group.first).as_text()
            yield " ".join(map(name_of, equations_in(group.program)))  # with any `stop_gradient`
            yield from (*group.program.consts, str(list(group.batches)), *arrays_of(group.batches))


class Pass:
    """It must be taken through all the calibration's matrices, in order."""

    def __init__(
        self, calibration: Calibration, versions: Sequence[Version], every: int = 1
    ) -> None:
        """With a second version, the drift is what the first one's outputs lack of its.

        That includes the residual sum that they go into. It takes one batch in `every`.
        """
        self._calibration, self._has_drift = calibration, len(versions) > 1
        self._stages = {matrix: stage for stage, matrix in enumerate(calibration.matrices)}
        self._streams = []
        for route in calibration.routes:
            batches = dict(list(route.loss.group.batches.items())[::every])
            placed = jax.tree.map(calibration.placement.of_batch, batches)
            self._streams.append(Stream(route, placed, versions))

    def skip(self, matrix: Matrix) -> None:
        for stream in self._streams:
            for _ in stream.through(self._stages[matrix]):
                pass

    def moments(
        self, matrix: Matrix, row_weights: RowWeights, with_ones: bool = False
    ) -> tuple[jax.Array, Moments]:
        """With the matrix in its blocks. `with_ones` gives the moments a last input that is 1."""
        placement = self._calibration.placement
        # A correction of a tied table's products would change the rows that are looked up.
        has_drift = self._has_drift and not matrix.kernel.leaf.is_table
        with placement.solving():
            w = in_blocks(self._calibration.weights(matrix), self._calibration.blocks(matrix))
            w = jnp.asarray(w)
            padded = jnp.pad(w, ((0, 0), (0, 1), (0, 0))) if with_ones else w
            moments = no_moments(padded, has_drift)
        for stream in self._streams:
            loss = stream.route.loss
            for number, seen in stream.through(self._stages[matrix]):
                each = zip(loss.pieces[matrix], row_weights[number], *seen, strict=True)
                for piece, weights, *taps in each:
                    rows = CalibrationRows.of(piece, loss.uses[piece.use], taps, w, has_drift)
                    rows = rows.with_ones() if with_ones else rows
                    rows = jax.tree.map(placement.for_solving, rows)
                    with placement.solving():
                        moments = added(moments, padded, piece, rows, weights, number % 2)
                jax.block_until_ready(moments)  # or the rows of every batch would wait in memory
        with placement.solving():
            if not _is_finite(moments):
                raise ValueError(f"the inputs of the kernel {matrix.name!r} are not finite")
        return w, moments


@jax.jit
def _is_finite(moments: Moments) -> jax.Array:
    """An entry of a Gram matrix is no larger than those on its diagonal."""
    small = moments._replace(gram=jnp.diagonal(moments.gram, axis1=-2, axis2=-1))
    return jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(small)]).all()
