"""The lazy optimiser that users hold: a table, read and updated by row index."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from adaprox.algorithms.recipe import Algorithm
from adaprox.core.precision import PyTree, all_finite, working_dtype
from adaprox.core.sharding import REPLICATED, is_on_one_cpu, resharded, spec_of, with_out_sharding
from adaprox.core.validation import require_size
from adaprox.lazy.chunks import in_chunks, is_large, merge_in_chunks, read_in_chunks
from adaprox.lazy.from_dense import row_optimizer, steps_rows_apart
from adaprox.lazy.packing import pack, unpack
from adaprox.lazy.repeated_indices import merge_repeats
from adaprox.lazy.row_optimizer import RowOptimizer, RowsAndRest
from adaprox.lazy.state import LazyState, with_strays
from adaprox.rules.rebasing import rebase

PADDING = -1


class LazyOptimizer:
    """Gives a dense optimiser's weights on a table, at a cost that follows the touched rows.

    The state holds the table. Run the steps under `jax.jit` with the state donated, or in a
    `lax.scan`, so that it is updated in place.

    Indices may have any shape. The index −1 is padding: it reads zeros and writes nothing.
    Any other index outside the table raises an `IndexError`. Under `jit`, where nothing can be
    raised, it acts as padding and is counted in `state.out_of_range`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.lazy.LazyOptimizer(adaprox.adagrad(0.5, delta=0))
        >>> state = opt.update(opt.init(jnp.zeros(2)), jnp.array([1]), jnp.array([-4.0]))
        >>> print(opt.materialize(opt.grow(state, 1)))
        [0.  0.5 0. ]
    """

    def __init__(self, dense: optax.GradientTransformation) -> None:
        row_optimizer(dense, (1, 1))  # refuses now, not at the first step
        self._dense = dense

    def init(self, table: ArrayLike) -> LazyState:
        """The state for a table of shape `(d,)` or `(d, k)`."""
        table = jnp.asarray(table)
        if table.ndim == 0 or len(table) == 0 or not jnp.issubdtype(table.dtype, jnp.inexact):
            raise ValueError(
                "table must hold floats in the shape (d,) or (d, k), "
                f"got {table.dtype} in the shape {table.shape}"
            )
        lines, shared = pack(row_optimizer(self._dense, table.shape).init(RowsAndRest(table)))
        if lines is table:  # a donated state would take the caller's array with it
            lines = jnp.copy(lines)
        blank_row = jnp.zeros(table.shape[1:], table.dtype)
        counts = (jnp.zeros((), jnp.int32) for _ in range(2))
        return LazyState(lines, jax.tree.map(jnp.copy, shared), blank_row, *counts)

    def gather(self, state: LazyState, indices: ArrayLike) -> jax.Array:
        """The current weights of these rows, in the shape `indices.shape + row.shape`."""
        flat, valid, _ = _checked(indices, len(state.table))

        def read(indices: jax.Array) -> jax.Array:
            optimizer, rows = self._open(state, indices)
            return optimizer.weights(rows).rows

        is_worked_out = isinstance(self._dense, Algorithm) and bool(
            self._dense.recipe.geometry.terms
        )
        weights = (
            read_in_chunks(read, flat, state.blank_row.size)
            if is_worked_out and self._takes_chunks(state, flat)
            else read(flat)
        )
        weights = _zero_unless(valid, weights).astype(state.blank_row.dtype)
        weights = weights.reshape(np.shape(indices) + state.blank_row.shape)
        return resharded(spec_of(jnp.asarray(indices)), weights)

    def update(
        self,
        state: LazyState,
        indices: ArrayLike,
        row_grads: ArrayLike,
        *,
        unique_indices: bool = False,
        skip: ArrayLike = False,
        **extra: Any,
    ) -> LazyState:
        """One round, whose gradient is `row_grads` on these rows and 0 on all the others.

        Gradients of a repeated index are summed. `unique_indices=True` promises that no index
        but the padding repeats, and saves a search for repeats. If `skip` is true, which may be
        traced, the round is dropped and counted in `state.skipped`.
        """
        flat, valid, strays = _checked(indices, len(state.table))
        if np.shape(row_grads) != (expected := np.shape(indices) + state.blank_row.shape):
            raise ValueError(f"row_grads must have the shape {expected}, got {np.shape(row_grads)}")
        gradients = resharded(REPLICATED, jnp.asarray(row_grads, working_dtype(state.blank_row)))
        gradients = gradients.reshape(flat.shape + state.blank_row.shape)
        if not (takes_chunks := self._takes_chunks(state, flat)):  # chunks read no padding
            gradients = _zero_unless(valid, gradients)

        def step(
            table: jax.Array, indices: jax.Array, gradients: jax.Array
        ) -> tuple[jax.Array, PyTree]:
            optimizer, rows = self._open(state._replace(table=table), indices)
            lines, shared = pack(
                optimizer.update(RowsAndRest(gradients), rows, optimizer.weights(rows), **extra)
            )
            return with_out_sharding(spec_of(table), _scatter, table, indices, lines), shared

        if not unique_indices and len(flat) > 1:
            gradients, is_first = (
                merge_in_chunks(flat, gradients, valid)
                if takes_chunks
                else merge_repeats(flat, gradients)
            )
            valid &= is_first
        if skip is not False:
            valid &= ~jnp.asarray(skip, bool)
        if takes_chunks:
            table, shared = in_chunks(step, state.table, state.shared, flat, valid, gradients)
        else:
            table, shared = step(state.table, jnp.where(valid, flat, len(state.table)), gradients)
        if skip is not False:
            shared = optax.tree.where(skip, state.shared, shared)
            skipped = jnp.where(skip, optax.safe_increment(state.skipped), state.skipped)
            state = state._replace(skipped=skipped)
        return with_strays(state._replace(table=table, shared=shared), strays)

    def materialize(self, state: LazyState) -> jax.Array:
        """The whole table's current weights."""
        optimizer, rows = self._open(state, None)
        return optimizer.weights(rows).rows.astype(state.blank_row.dtype)

    def grow(self, state: LazyState, new_rows: ArrayLike) -> LazyState:
        """The state with these rows added at the end, or with this many rows of zeros.

        It copies the table, and steps compile again, so grow seldom and by much. Under dual
        averaging and FTRL-Proximal a new row owes the past rounds' penalty, as an idle one does.
        """
        row = state.blank_row
        if isinstance(new_rows, int | np.integer):
            require_size(new_rows=new_rows)
            new_rows = jnp.zeros((new_rows, *row.shape), row.dtype)
        if np.ndim(new_rows) == 0 or np.shape(new_rows)[1:] != row.shape:
            raise ValueError(
                f"new_rows must hold rows of shape {row.shape}, got {np.shape(new_rows)}"
            )
        added = self.init(jnp.asarray(new_rows, row.dtype))._replace(shared=state.shared)
        lines = self.rebase(added, new_rows).table
        return state._replace(
            table=with_out_sharding(spec_of(state.table), jnp.concatenate, [state.table, lines])
        )

    def rebase(self, state: LazyState, table: ArrayLike) -> LazyState:
        """The state with these weights, as `adaprox.rebase` gives it. It visits every row."""
        if np.shape(table) != (shape := (len(state.table), *state.blank_row.shape)):
            raise ValueError(f"table must have the shape {shape}, got {np.shape(table)}")
        lines, shared = pack(rebase(self._open(state, None)[1], RowsAndRest(table)))
        return state._replace(table=lines, shared=shared)

    def step_with(
        self,
        optimizer: optax.GradientTransformation,
        loss: Callable[..., Any],
        *,
        has_aux: bool = False,
        skip_nonfinite: bool = False,
    ) -> Callable[..., tuple[tuple[LazyState, PyTree, optax.OptState], Any]]:
        """A training step for a whole model: the table lazily, and the rest by `optimizer`.

        Args:
            optimizer: any Optax optimiser. It is offered `value`, `grad` and `value_fn`.
            loss: `loss(rows, params, *batch)`, where `rows` is `gather(state, indices)` and
                `params` are the model's other weights.
            has_aux: whether `loss` returns a pair, as in `jax.value_and_grad`.
            skip_nonfinite: drop a step whose loss or gradients are not finite. It then changes
                nothing but the count `state.skipped`.

        Returns:
            `step(carry, indices, *batch)`, which gives the next carry and what `loss` returned.
                The carry is `(state, params, opt_state)`. Donate it to `jax.jit`.

        Examples:
            >>> import adaprox, jax, jax.numpy as jnp, optax
            >>> def loss(rows, bias, target):
            ...     return (rows.sum() + bias - target) ** 2
            >>> lazy, sgd, bias = adaprox.lazy.adagrad(0.25), optax.sgd(0.25), jnp.zeros(())
            >>> step = jax.jit(lazy.step_with(sgd, loss), donate_argnums=0)
            >>> carry = lazy.init(jnp.zeros(4)), bias, sgd.init(bias)
            >>> (state, bias, _), value = step(carry, jnp.array([0, 2]), 1.0)
            >>> print(lazy.materialize(state), bias, value)
            [0.25 0.   0.25 0.  ] 0.5 1.0
        """
        others = optax.with_extra_args_support(optimizer)

        def step(carry: Any, indices: ArrayLike, *batch: Any) -> tuple[Any, Any]:
            state, params, opt_state = carry
            rows = self.gather(state, indices)

            def evaluate(rows: jax.Array, params: PyTree) -> tuple[jax.Array, Any]:
                output = loss(rows, params, *batch)
                return output[0] if has_aux else output, output

            differentiate = jax.value_and_grad(evaluate, argnums=(0, 1), has_aux=True)
            (value, output), (row_grads, grads) = differentiate(rows, params)
            offered = {"value": value, "grad": grads, "value_fn": lambda p: evaluate(rows, p)[0]}
            updates, new_opt_state = others.update(grads, opt_state, params, **offered)
            dense = optax.apply_updates(params, updates), new_opt_state
            if not skip_nonfinite:
                return (self.update(state, indices, row_grads, value=value), *dense), output

            # What the loss makes of the padding's zeros does not count: it is never written.
            _, valid, _ = _checked(indices, len(state.table))
            written = _zero_unless(valid, row_grads.reshape(-1, *state.blank_row.shape))
            is_fine = all_finite((value, written, grads))
            state = self.update(state, indices, row_grads, skip=~is_fine, value=value)
            return (state, *optax.tree.where(is_fine, dense, (params, opt_state))), output

        return step

    def _takes_chunks(self, state: LazyState, indices: jax.Array) -> bool:
        return (
            is_large(len(indices), state.blank_row.size)
            and is_on_one_cpu(state.table)
            and steps_rows_apart(self._dense, 1 + state.blank_row.ndim)
        )

    def _open(self, state: LazyState, indices: jax.Array | None) -> tuple[RowOptimizer, PyTree]:
        """The optimiser for these rows, and its state on them."""
        lines = jnp.asarray(state.table)
        optimizer = row_optimizer(self._dense, (len(lines), *state.blank_row.shape), indices)
        if indices is not None:
            lines = with_out_sharding(REPLICATED, _gather, lines, indices)
        rows = jax.ShapeDtypeStruct((len(lines), *state.blank_row.shape), state.blank_row.dtype)
        return optimizer, unpack(
            lines, state.shared, jax.eval_shape(optimizer.init, RowsAndRest(rows))
        )


def _gather(table: jax.Array, indices: jax.Array) -> jax.Array:
    return table.at[indices].get(mode="clip")


def _scatter(table: jax.Array, indices: jax.Array, lines: jax.Array) -> jax.Array:
    return table.at[indices].set(lines, mode="drop")


def _checked(indices: ArrayLike, size: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Flat indices with `size` for those that name no row, which do, and how many are strays."""
    traced = isinstance(indices, jax.core.Tracer)
    given = resharded(REPLICATED, jnp.asarray(indices)) if traced else np.asarray(indices)
    if given.size and not jnp.issubdtype(given.dtype, jnp.integer):
        raise TypeError(f"indices must be integers, got {given.dtype}")
    flat: Any = given.ravel()
    if flat.dtype.itemsize < 4:
        flat = flat.astype(np.int32)
    valid = (flat >= 0) & (flat < size)
    strays = ~valid & ((flat != PADDING) if flat.dtype.kind != "u" else True)
    if isinstance(flat, np.ndarray) and strays.any():
        raise IndexError(f"index {flat[strays][0]} is outside the table's {size} rows")
    flat = jnp.where(valid, flat.astype(np.int32), size)
    return flat, jnp.asarray(valid), jnp.sum(strays, dtype=jnp.int32)


def _zero_unless(keep: jax.Array, rows: jax.Array) -> jax.Array:
    return jnp.where(jnp.expand_dims(keep, range(1, rows.ndim)), rows, 0)
