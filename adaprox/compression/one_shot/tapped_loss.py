"""A loss, traced for batches of one shape, with the inputs of its kernels laid open."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax

from adaprox.core.npz_arrays import is_key
from adaprox.core.precision import PyTree
from adaprox.tracing.kernels.kernel_views import KernelView, Value
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.kernels.pieces import Piece, pieces_of
from adaprox.tracing.kernels.taps import Tap, Tapper
from adaprox.tracing.traced_model import Variables, arrays_of, trace_model
from adaprox.tracing.walker import opened


class TappedLoss:
    """Its programs take the arrays of the variables, and then those of a batch."""

    def __init__(
        self,
        loss: Callable[..., Any],
        variables: Variables,
        batches: list[PyTree],
        matrices: list[Matrix],
    ) -> None:
        batch, self.batches = batches[0], list(map(arrays_of, batches))
        self._model = trace_model(loss, variables, (batch,))
        views = {each.kernel.name: KernelView.of(each.kernel) for each in matrices}
        self._views = [views.get(name) for name, _ in self._model.leaves]
        self._views += [None] * len(arrays_of(variables.state))

        tapper = Tapper()
        traced = jax.make_jaxpr(lambda *x: (self.run(tapper, x), tapper.taps), return_shape=True)
        self.program, shapes = traced(*arrays_of((variables, batch)))
        outputs = jax.tree.unflatten(jax.tree.structure(shapes), opened(self.program).outvars)
        self.taps: list[Tap] = outputs[1]  # of the program's variables
        self.uses = tapper.uses
        self.pieces: dict[Matrix, list[Piece]] = defaultdict(list)  # in the order of their use
        for number, use in enumerate(self.uses):
            for matrix, piece in pieces_of(number, use, matrices):
                self.pieces[matrix].append(piece)

    def run(self, tapper: Tapper, arrays: Sequence[Any]) -> Any:
        """The loss: the first array that the function returns."""
        weights, batch = arrays[: len(self._views)], arrays[len(self._views) :]
        inputs = [Value(x, view=view) for x, view in zip(weights, self._views, strict=True)]
        inputs += [Value(x, is_activation=not is_key(x)) for x in batch]
        return tapper.run(self._model.program, inputs)[0].array
