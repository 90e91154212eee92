"""Collects the gradients of micro-batches, until they make a batch."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from adaprox.core.precision import PyTree, widen
from adaprox.flax.sparse_gradient import Rows, SparseGradient
from adaprox.lazy.state import LazyState
from adaprox.lazy.table import PADDING


class Accumulation(NamedTuple):
    """Its rows have a slot for each micro-batch. It stands in a state for `dense`'s own."""

    filled: jax.Array
    total: SparseGradient
    opt_state: optax.OptState

    @classmethod
    def empty(
        cls,
        params: PyTree,
        opt_state: optax.OptState,
        tables: Mapping[str, LazyState],
        ids: Mapping[str, int],
        slots: int,
    ) -> Self:
        rows = {name: Rows.blank(x, slots * max(ids[name], 1)) for name, x in tables.items()}
        total = SparseGradient(jnp.zeros(()), optax.tree.zeros_like(widen(params)), rows)
        return cls(jnp.zeros((), jnp.int32), total, opt_state)

    def added(self, gradient: SparseGradient, slots: int, counts: jax.Array | bool) -> Self:
        """With this share of the mean. Unless it `counts`, the next one takes its slot."""
        share, total = gradient.scaled(1 / slots), self.total

        def add(old: jax.Array, new: jax.Array) -> jax.Array:
            new = jnp.where(counts, new, 0).astype(old.dtype)
            return jnp.where(self.filled == 0, new, old + new)

        value, dense = jax.tree.map(add, total[:2], (gradient.value / slots, share.dense))
        tables = {
            name: _with_slot(name, rows, self.filled, slots, share.tables[name])
            for name, rows in total.tables.items()
        }
        return self._replace(
            filled=self.filled + counts, total=SparseGradient(value, dense, tables)
        )


def _with_slot(name: str, rows: Rows, slot: jax.Array, slots: int, new: Rows) -> Rows:
    size = len(rows.ids) // slots
    if (room := size - len(new.ids)) < 0:
        raise ValueError(
            f"this micro-batch looks up {len(new.ids):,} ids of {name}, and that of `init` only "
            f"{size:,}; with accumulate, give `init` the largest"
        )
    padded = Rows(
        jnp.pad(new.ids, (0, room), constant_values=PADDING),
        jnp.pad(new.gradients, [(0, room), (0, 0)]),
    )
    return jax.tree.map(
        lambda x, part: jax.lax.dynamic_update_slice_in_dim(x, part, slot * size, 0), rows, padded
    )
