"""Which part of which matrix each product reads."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.tracing.kernels.matrices import Coordinate, Matrix
from adaprox.tracing.kernels.shared_programs import SharedPrograms
from adaprox.tracing.kernels.taps import Tap, Use, out_of_reach

SCATTERED = "the model rearranges beyond rows and columns"


class WeightBlock(NamedTuple):
    """A block of one of a product's matrices that holds weights of one `Matrix`."""

    use: int
    matrix: int
    group: int | None  # None if the model routes rows to it
    inputs: np.ndarray  # for each of the matrix's inputs, the product's; or −1
    outputs: np.ndarray  # the same for its outputs

    def rows(self, tap: Tap) -> jax.Array:
        """With the matrix's inputs along the last axis. Rows that go elsewhere are 0."""
        rows = tap.rows
        if self.group is None:
            rows = jnp.where(tap.routes[..., None] == self.matrix, rows, 0)
        elif rows.shape[-3] > 1:
            rows = jnp.take(rows, self.group, axis=-3)
        if np.array_equal(self.inputs, np.arange(rows.shape[-1])):
            return rows
        return jnp.where(self.inputs >= 0, rows[..., self.inputs], 0)

    def of_group(self, by_row: np.ndarray) -> np.ndarray:
        """From a number for each of the product's rows, those of its `rows`."""
        return by_row if self.group is None else by_row[..., self.group, :]

    def is_whole(self, tap: Tap) -> bool:
        """Whether the product's result is this matrix's alone, in its own order."""
        in_order = np.array_equal(self.outputs, np.arange(tap.residual.shape[-1]))
        return in_order and tap.rows.shape[-1] == len(self.inputs) and tap.rows.shape[-3] == 1


def pieces_of(
    number: int, use: Use, matrices: list[Matrix], programs: SharedPrograms
) -> Iterator[tuple[Matrix, WeightBlock]]:
    if (kernel := use.view.whole) and use.product.is_plain_for(kernel.leaf):
        yield (
            matrices[kernel.first],
            WeightBlock(number, kernel.first, 0, *map(np.arange, kernel.sides)),
        )
        return
    found, inputs, outputs = _coordinates(use, 0, programs)
    if use.is_routed:
        _, *elsewhere = _coordinates(use, 1, programs)
        if not np.array_equal(elsewhere, [inputs, outputs]) or np.ptp(found):
            raise out_of_reach([use.view], SCATTERED)
        found = np.zeros_like(found)
    for group, owners in enumerate(found):
        for owner in np.flatnonzero(np.bincount(owners.ravel() + 1)[1:]):
            held = owners == owner
            rows, columns = np.flatnonzero(held.any(1)), np.flatnonzero(held.any(0))
            own = inputs[group, rows, columns[0]], outputs[group, rows[0], columns]
            block = group, rows[:, None], columns
            is_block = (inputs[block] == own[0][:, None]) & (outputs[block] == own[1])
            if not (is_block.all() and held[block[1:]].all() and len(set(own[0])) == len(rows)):
                raise out_of_reach([use.view], SCATTERED)
            routed = (i for i, each in enumerate(matrices) if each.kernel.name in use.view.kernels)
            for i in routed if use.is_routed else [int(owner)]:
                maps = map(_inverse, own, (rows, columns), matrices[i].kernel.sides)
                yield matrices[i], WeightBlock(number, i, None if use.is_routed else group, *maps)


def _coordinates(use: Use, index: int, programs: SharedPrograms) -> list[np.ndarray]:
    """With this value for every index that the model computes. Routed groups are all alike."""
    moved = use.view.coordinates
    assert moved

    def of(which: Coordinate) -> jax.Array:
        found = use.product.matrices(moved(which, lambda x: jnp.full(x.shape, index, x.dtype)))
        return found[: 1 if use.is_routed else None].astype(np.int32)

    return jax.device_get(programs.of(lambda: [of("matrix"), of("input"), of("output")])())


def _inverse(own: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
    found = np.full(length, -1)
    found[own] = places
    return found
