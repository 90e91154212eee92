"""The leaves that the steps have changed, put together from a journal of their matrices."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.calibration import Calibration
from adaprox.compression.one_shot.mean_shifts import NextBiases
from adaprox.compression.one_shot.plan import Plan
from adaprox.core.journal import Journal
from adaprox.core.precision import working_dtype
from adaprox.core.storage import Arrays
from adaprox.formats.groups import Groups
from adaprox.formats.quantized_array import QuantizedArray, decode, with_scales
from adaprox.tracing.kernels.matrices import Kernel, Matrix


class NewWeights:
    """Floats are made only while they are needed, so a finished kernel takes its codes' room."""

    def __init__(
        self, calibration: Calibration, plan: Plan, biases: NextBiases, journal: Journal
    ) -> None:
        self._biases, self._changes = biases, dict[Matrix, np.ndarray]()
        self._calibration, self._plan, self._journal = calibration, plan, journal
        self._kernels = {matrix.kernel.name: matrix.kernel for matrix in calibration.matrices}
        self._finished: set[Matrix] = set()

    def finish(self, matrix: Matrix) -> None:
        self._finished.add(matrix)
        if matrix in self._biases:
            self._changes[matrix] = self._journal.read(matrix.name)["bias"]

    def so_far(self, place: int, multiplied: list[Matrix]) -> jax.Array:
        """A `Version`. Of a stack, only the layers that are `multiplied` are new."""
        given, kernel = self._calibration.given[place], self._kernel_at(place)
        wanted = kernel.matrices if kernel else []
        own = [x for x in wanted if x in self._finished and (x in multiplied or len(wanted) == 1)]
        if (bias := self._bias_at(place)) is not None:
            return bias
        if not own:
            return self._calibration.original(place)
        floats = self._floats(own, self._journal.read)
        return self._calibration.placement.of_weights(floats, like=given)

    def leaves(self) -> Iterator[Any]:
        """It uses the journal up. A leaf that no step has replaced is the one that was given."""
        for place, given in enumerate(self._calibration.given):
            if not (kernel := self._kernel_at(place)):
                yield given if (bias := self._bias_at(place)) is None else bias
            elif self._plan.is_encoded(kernel):
                yield self._encoded(kernel)
            else:
                floats = self._floats(kernel.matrices, self._journal.take)
                yield self._calibration.placement.of_weights(floats, like=given)

    def _bias_at(self, place: int) -> jax.Array | None:
        changes = [
            self._changes[x] for x in self._biases.matrices_before(place) if x in self._changes
        ]
        if not changes:
            return None
        given = self._calibration.given[place]
        moved = sum(changes, np.asarray(given)).astype(jnp.result_type(given))
        return self._calibration.placement.of_weights(moved, like=given)

    def _kernel_at(self, place: int) -> Kernel | None:
        names = self._calibration.names
        return self._kernels.get(names[place]) if place < len(names) else None

    def _floats(self, matrices: list[Matrix], read: Callable[[str], Arrays]) -> np.ndarray:
        given = self._calibration.leaf_of(matrices[0])
        leaf = np.array(given, jnp.result_type(given))
        for matrix in matrices:
            found, kernel = read(matrix.name), matrix.kernel
            if self._plan.is_encoded(kernel):
                own = self._array(kernel, kernel.sides, (0,), _codes_and_scales(found))
                matrix.put_into(leaf, decode(own))
            else:
                matrix.put_into(leaf, found["weights"])
        return leaf

    def _encoded(self, kernel: Kernel) -> QuantizedArray:
        like = self._array(kernel, kernel.leaf.shape, kernel.leaf.ordered_inputs)
        wholes = [np.zeros(x.shape, x.dtype) for x in jax.tree.leaves(like)]
        for matrix in kernel.matrices:
            parts = _codes_and_scales(self._journal.take(matrix.name))
            for whole, part in zip(wholes, parts, strict=True):
                matrix.put_into(whole, part)
        return jax.tree.unflatten(jax.tree.structure(like), map(jnp.asarray, wholes))

    def _array(
        self, kernel: Kernel, shape: tuple[int, ...], inputs: tuple[int, ...], arrays: Any = None
    ) -> QuantizedArray:
        """Of the kernel's format. With no `arrays`, it has only their shapes."""
        format, size, dtype = self._plan.form_of(kernel)
        groups = Groups(shape, inputs, size)
        floats = jax.ShapeDtypeStruct(shape, working_dtype(np.zeros((), dtype)))
        scales = groups.scales_like(format, floats)
        like = with_scales.eval_shape(floats, scales, format, groups, dtype)
        return like if arrays is None else jax.tree.unflatten(jax.tree.structure(like), arrays)


def _codes_and_scales(found: Arrays) -> list[np.ndarray]:
    return [x for key, x in found.items() if key.startswith("encoded")]
