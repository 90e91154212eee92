"""The gradient of a model whose tables give only the rows that were looked up."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.precision import PyTree, all_finite, squared_modulus, widen, working_dtype
from adaprox.core.sharding import REPLICATED, is_on_one_cpu, resharded
from adaprox.lazy.chunks import is_large, merge_in_chunks
from adaprox.lazy.repeated_indices import merge_repeats
from adaprox.lazy.state import LazyState
from adaprox.lazy.table import PADDING


class Rows(NamedTuple):
    """A table's gradient. Until it is merged, it is 0 at an id that is padding."""

    ids: jax.Array  # (n,)
    gradients: jax.Array  # (n, width)

    @classmethod
    def blank(cls, table: LazyState, count: int) -> Self:
        row = table.blank_row
        gradients = jnp.zeros((count, *row.shape), working_dtype(row))
        return cls(jnp.full(count, PADDING, jnp.int32), gradients)

    @classmethod
    def joined(cls, table: LazyState, lookups: Sequence[tuple[jax.Array, jax.Array]]) -> Self:
        """The lookups of a step as one. With none, it is a round of padding."""
        parts = [
            cls(ids.ravel(), widen(gradients).reshape(ids.size, *table.blank_row.shape))
            for ids, gradients in jax.tree.map(lambda x: resharded(REPLICATED, x), lookups)
            if ids.size
        ]
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts or [cls.blank(table, 1)])

    def merged(self, table: LazyState) -> "Rows":
        """With each row once, and padding in place of its repeats, whose gradients are void."""
        is_row = self.ids != PADDING
        in_place = is_large(len(self.ids), table.blank_row.size) and is_on_one_cpu(table.table)
        totals, is_first = merge_in_chunks(*self, is_row) if in_place else merge_repeats(*self)
        return Rows(jnp.where(is_first, self.ids, PADDING), totals)


class SparseGradient(NamedTuple):
    value: jax.Array  # of the loss
    dense: PyTree
    tables: dict[str, Rows]

    def is_finite(self) -> jax.Array:
        return all_finite((self.value, self.dense)) & self.are_rows_finite()

    def are_rows_finite(self) -> jax.Array:
        return all_finite([rows.gradients for rows in self.tables.values()])

    def scaled(self, factor: ArrayLike) -> Self:
        def times(x: jax.Array) -> jax.Array:
            return (x * factor).astype(x.dtype)

        tables = {name: Rows(x.ids, times(x.gradients)) for name, x in self.tables.items()}
        return self._replace(dense=jax.tree.map(times, self.dense), tables=tables)

    def merged(self, states: Mapping[str, LazyState]) -> Self:
        return self._replace(tables={k: rows.merged(states[k]) for k, rows in self.tables.items()})

    def clipped(self, max_norm: ArrayLike) -> Self:
        """As `optax.clip_by_global_norm` leaves the whole gradient, once it is merged."""
        square = optax.tree.norm(widen(self.dense), squared=True) + sum(
            jnp.sum(squared_modulus(rows.gradients).sum(axis=1), where=rows.ids != PADDING)
            for rows in self.tables.values()
        )
        norm = jnp.sqrt(square)
        return self.scaled(jnp.where(norm < max_norm, 1, max_norm / norm))
