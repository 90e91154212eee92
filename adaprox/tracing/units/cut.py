"""Which places of a model's axes stay, and its arrays with the others taken out."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.sharding import even_spec, with_out_sharding
from adaprox.tracing.units.tied_model import TiedClass, TiedModel, placement
from adaprox.tracing.units.ties import Axis

Steps = Sequence[tuple[Axis, Any]]  # the scans around an array, each with the step it is at


class Cut:
    """`kept` has flags, by layer and unit, for some classes. A class's layers keep equally many."""

    def __init__(self, model: TiedModel, kept: list[tuple[TiedClass, np.ndarray]]) -> None:
        self._ties = model.ties
        self._classes: dict[Axis, list[tuple[TiedClass, np.ndarray]]] = {}
        self._in_first_layer: dict[Axis, np.ndarray] = {}
        for tied, flags in kept:
            for axis, owners in tied.units.owners.items() if not flags.all() else ():
                self._classes.setdefault(axis, []).append((tied, flags))
                stays = flags.reshape(-1, tied.units.size)[0][owners] | (owners < 0)
                self._in_first_layer[axis] = self._in_first_layer.get(axis, True) & stays

    def shortens(self, axes: Sequence[Axis]) -> bool:
        return any(self._ties.root(axis) in self._classes for axis in axes)

    def count_before(self, axis: Axis, place: int) -> int:
        """How many of the earlier places stay. At a part's edge, that holds for all layers."""
        stays = self._in_first_layer.get(self._ties.root(axis))
        if stays is None:
            return place
        if jax.export.is_symbolic_dim(place):  # it is the end of heads that are merged with a batch
            return place // len(stays) * int(stays.sum())
        return int(stays[:place].sum())

    def whole_shape(self, axes: Sequence[Axis]) -> tuple[int, ...]:
        return tuple(self._ties.lengths[axis] for axis in axes)

    def shape(self, axes: Sequence[Axis]) -> tuple[int, ...]:
        return tuple(map(self.count_before, axes, self.whole_shape(axes)))

    def shares(self, axes: Sequence[Axis]) -> list[int]:
        """For each axis, the most devices that can hold equally many of its units. 0 for any."""
        classes = (self._classes.get(self._ties.root(axis), ()) for axis in axes)
        return [math.gcd(*(flags.sum(-1).max() for _, flags in each)) for each in classes]

    def flags(self, axes: Sequence[Axis], along: int) -> np.ndarray:
        """Whether each place along one of these axes stays, ready to broadcast against them."""
        roots = list(map(self._ties.root, axes))
        of_classes = (
            placement(tied.units, tied.layers, roots, along).spread(flags, len(axes))
            for tied, flags in self._classes[roots[along]]
        )
        return np.logical_and.reduce(np.broadcast_arrays(*of_classes))

    def shorten(self, x: Any, axes: Sequence[Axis], steps: Steps = ()) -> Any:
        """`x` without the places that go, along those of its axes that still have them."""
        for along, length in enumerate(self.shape(axes)):
            if x.shape[along] != length:
                x = _take(x, self._order(axes, along, steps, slice(length)), along)
        return x

    def lengthen(self, x: Any, axes: Sequence[Axis], steps: Steps) -> Any:
        """`x`, with zeros in the places that went."""
        for along, length in enumerate(self.whole_shape(axes)):
            if x.shape[along] != length:
                x = resized(x, (*x.shape[:along], length, *x.shape[along + 1 :]))
                order = self._order(axes, along, steps, slice(None))
                x = _take(x, jnp.argsort(order, along), along)
        return x

    def _order(self, axes: Sequence[Axis], along: int, steps: Steps, part: slice) -> Any:
        """A part of the list that has the places that stay, and then the others."""
        if jax.export.is_symbolic_dim(length := self._ties.lengths[axes[along]]):
            raise ValueError(
                f"the model makes noise or numbers along an axis of the open length {length}, "
                "which holds units that were cut. Give that axis a fixed length"
            )
        along += len(steps)
        flags = self.flags([*(loop for loop, _ in steps), *axes], along)
        order: Any = np.argsort(~flags, along, kind="stable")[(slice(None),) * along + (part,)]
        for _, step in steps:
            order = order[0] if len(order) == 1 else jnp.asarray(order)[step]
        return order


def resized(x: Any, shape: tuple[int, ...]) -> Any:
    """`x`, with zeros added at the end of each axis, or its last places dropped."""
    if jnp.shape(x) == shape:
        return x
    ends = [(0, new - old, 0) for new, old in zip(shape, x.shape, strict=True)]
    spec = even_spec(x, shape)
    return with_out_sharding(spec, lambda x: jax.lax.pad(x, np.zeros((), x.dtype), ends), x)


def _take(x: Any, places: Any, along: int) -> Any:
    if isinstance(x, np.ndarray) and isinstance(places, np.ndarray):
        return np.take_along_axis(x, places, along)
    if isinstance(x, jax.ShapeDtypeStruct):
        return jax.eval_shape(lambda x: _take(x, places, along), x)
    take = functools.partial(jnp.take_along_axis, axis=along, mode="promise_in_bounds")
    shape = *x.shape[:along], places.shape[along], *x.shape[along + 1 :]
    return with_out_sharding(even_spec(x, shape), take, x, places)
