"""A loss, traced for batches of one shape, with the inputs of its kernels laid open."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax

from adaprox.compression.one_shot.batch_groups import BatchGroup
from adaprox.core.npz_arrays import is_key
from adaprox.tracing.kernels.kernel_views import KernelView, Value
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.kernels.pieces import WeightBlock, pieces_of
from adaprox.tracing.kernels.shared_programs import SharedPrograms
from adaprox.tracing.kernels.taps import Tap, Tapper
from adaprox.tracing.walker import opened, shape_of


class TappedLoss:
    """Its programs take the arrays of the variables, and then those of a batch."""

    def __init__(
        self,
        group: BatchGroup,
        variables: list[tuple[str | None, Any]],
        matrices: list[Matrix],
        programs: SharedPrograms,
    ) -> None:
        """`variables` has each array, with its name if it is a parameter."""
        self.group, self.programs = group, programs
        if shape := shape_of(opened(group.program).outvars[0]):
            raise ValueError(f"the loss must give one number, but gives the shape {shape}")
        views = {each.kernel.name: KernelView.of(each.kernel) for each in matrices}
        self._views = [views.get(name) if name is not None else None for name, _ in variables]

        tapper = Tapper()
        traced = jax.make_jaxpr(lambda *x: (self.run(tapper, x), tapper.taps), return_shape=True)
        self.program, shapes = traced(*(x for _, x in variables), *group.first)
        outputs = jax.tree.unflatten(jax.tree.structure(shapes), opened(self.program).outvars)
        self.taps: list[Tap] = outputs[1]  # of the program's variables
        self.uses = tapper.uses
        # In the order of their use.
        self.pieces: dict[Matrix, list[WeightBlock]] = defaultdict(list)
        for number, use in enumerate(self.uses):
            for matrix, piece in pieces_of(number, use, matrices, programs):
                self.pieces[matrix].append(piece)

    def run(self, tapper: Tapper, arrays: Sequence[Any]) -> Any:
        """The loss: the first array that the function returns."""
        weights, batch = arrays[: len(self._views)], arrays[len(self._views) :]
        inputs = [Value(x, view=view) for x, view in zip(weights, self._views, strict=True)]
        inputs += [Value(x, is_activation=not is_key(x)) for x in batch]
        return tapper.run(self.group.program, inputs)[0].array
