"""Trains an unchanged Flax model, with its embedding tables on the lazy path."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.precision import PyTree, cast_like
from adaprox.core.validation import require_positive, require_size
from adaprox.flax.accumulation import Accumulation
from adaprox.flax.dense_optimizer import check_dense, has_skipped, refuse_clipping
from adaprox.flax.lookups import Lookup, Misuse
from adaprox.flax.model_graph import ModelGraph, graph_of, merge, split
from adaprox.flax.sparse_gradient import Rows, SparseGradient
from adaprox.flax.table_choice import (
    Tables,
    by_dotted_name,
    optimizer_of,
    require_known,
    with_leaves,
)
from adaprox.flax.traced_loss import Outcome, TracedLoss
from adaprox.lazy.state import LazyState, with_strays
from adaprox.lazy.table import PADDING, LazyOptimizer

_TO_LEAVE_DENSE = "To leave it dense, give `tables` as a mapping that names only the other tables"


class TrainingState(NamedTuple):
    """What `LazyTraining.step` carries: the lazy tables, the other weights, and their optimiser.

    Examples:
        >>> import adaprox, flax.linen as nn, jax, jax.numpy as jnp, optax
        >>> model, ids = nn.Embed(10, 2), jnp.array([3, 7])
        >>> loss = lambda params, ids: model.apply(params, ids).sum()
        >>> training = adaprox.flax.lazy_training(
        ...     loss, tables=adaprox.lazy.adagrad(0.1), dense=optax.adam(0.1)
        ... )
        >>> state = training.init(model.init(jax.random.key(0), ids), ids)
        >>> list(state.tables)
        ['params.embedding']
    """

    tables: dict[str, LazyState]  # by path, such as "params.words.embedding"
    params: PyTree  # with None for the tables
    others: PyTree  # an NNX model's state that is no parameter
    opt_state: optax.OptState
    graph: ModelGraph | None = None  # of an NNX model

    def from_format_1(self, fields: tuple[Any, ...]) -> "TrainingState":
        return TrainingState(*fields)._replace(graph=self.graph)


class LazyTraining:
    """What `lazy_training` gives: pure functions of a `TrainingState`.

    Examples:
        >>> import adaprox, flax.linen as nn, jax, jax.numpy as jnp, optax
        >>> model, ids = nn.Embed(10, 2), jnp.array([3, 7])
        >>> loss = lambda params, ids: model.apply(params, ids).sum()
        >>> training = adaprox.flax.lazy_training(
        ...     loss, tables=adaprox.lazy.adagrad(0.1), dense=optax.adam(0.1)
        ... )
        >>> state = training.init(model.init(jax.random.key(0), ids), ids)
        >>> state, value = training.step(state, ids)
        >>> print(loss(training.params(state), ids) < value)
        True
    """

    def __init__(
        self,
        loss: Callable[..., Any],
        tables: Tables,
        dense: optax.GradientTransformation,
        has_aux: bool,
        *,
        skip_nonfinite: bool = False,
        clip_norm: ArrayLike | None = None,
        accumulate: int = 1,
    ) -> None:
        self._loss, self._tables, self._has_aux = loss, tables, has_aux
        self._dense = optax.with_extra_args_support(dense)
        self._skip_nonfinite, self._clip_norm, self._slots = skip_nonfinite, clip_norm, accumulate

    def init(self, params: Any, *batch: Any) -> TrainingState:
        """The state for a Linen tree or an NNX model. The batch shows which tables `loss` calls."""
        graph = graph_of(params)
        weights, others = split(graph, params)
        ids, named = self._looked_up(graph, weights, others, batch), by_dotted_name(weights)
        rest = jax.tree.map(jnp.array, with_leaves(weights, dict.fromkeys(ids)))
        tables = {name: self._lazy(name).init(named[name]) for name in ids}
        opt_state = self._dense.init(rest)
        check_dense(opt_state, self._slots > 1, self._skip_nonfinite)
        if self._clip_norm is None:
            refuse_clipping(self._dense, opt_state, rest)
        if self._slots > 1:
            opt_state = Accumulation.empty(rest, opt_state, tables, ids, self._slots)
        # Arrays that share a buffer, as those of `optax.lbfgs` do, cannot be donated.
        others, opt_state = jax.tree.map(jnp.copy, (others, opt_state))
        return TrainingState(tables, rest, others, opt_state, graph)

    def step(self, state: TrainingState, *batch: Any) -> tuple[TrainingState, Any]:
        """The next state, and what `loss` returned. Donate the state to `jax.jit`."""
        gradient, outcome, value_fn = self._differentiated(state, batch)
        is_fine = gradient.is_finite() if self._skip_nonfinite else None
        tables = dict(state.tables)
        for lookup, ids in outcome.found:
            strays = jnp.sum(ids == PADDING, dtype=jnp.int32)
            tables[lookup.table] = with_strays(tables[lookup.table], strays)
        new = state._replace(tables=tables, params=outcome.params, others=outcome.others)
        if self._slots > 1:
            return self._accumulated(state, new, gradient, is_fine), outcome.output
        offered = {"grad": gradient.dense, "value_fn": value_fn}
        new = self._applied(new, self._prepared(gradient, state), is_fine, **offered)
        return _kept_unless(is_fine, new, state), outcome.output

    def params(self, state: TrainingState) -> Any:
        """The model's own tree again, or a new NNX model. It visits every row."""
        tables = {name: self._lazy(name).materialize(x) for name, x in state.tables.items()}
        # Copies, which outlive a donation of the state.
        params, others = jax.tree.map(jnp.copy, (state.params, state.others))
        return merge(state.graph, with_leaves(params, tables), others)

    def _lazy(self, name: str) -> LazyOptimizer:
        optimizer = optimizer_of(self._tables, name)
        assert optimizer
        return optimizer

    def _looked_up(
        self, graph: ModelGraph | None, weights: PyTree, others: PyTree, batch: Any
    ) -> Counter[str]:
        """The tables that go on the lazy path, and how many ids the batch has for each."""
        require_known(self._tables, weights)
        wanted = {k: x for k, x in by_dotted_name(weights).items() if optimizer_of(self._tables, k)}
        matrices = [name for name, x in wanted.items() if jnp.ndim(x) == 2]
        found, misused = TracedLoss(self._loss, graph, weights, others, batch, matrices).survey()
        ids = Counter[str]()
        for lookup, each in found:
            ids[lookup.table] += each.size
        for name, use in misused.items():
            if name in ids or use.may_hide_lookups:
                _refuse(name, use)
        if stacks := [name for name, x in wanted.items() if jnp.ndim(x) > 2]:
            raise ValueError(
                f"{stacks[0]} is a stack of tables, which has no lazy form. {_TO_LEAVE_DENSE}"
            )
        causes = [f"{name} is {use.description}" for name, use in misused.items()]
        missing = [name for name in matrices if name not in ids]
        if not ids or (isinstance(self._tables, Mapping) and missing):
            subject = f"the loss looks up no rows of {', '.join(missing) or 'any Embed'}"
            raise ValueError("; ".join([subject, *causes]))
        return ids

    def _differentiated(
        self, state: TrainingState, batch: Any
    ) -> tuple[SparseGradient, Outcome, Callable[[PyTree], jax.Array]]:
        """Also gives the loss as a function of the other weights."""
        shapes = {
            name: jax.ShapeDtypeStruct((len(x.table), *x.blank_row.shape), x.blank_row.dtype)
            for name, x in state.tables.items()
        }
        weights = with_leaves(state.params, shapes)
        loss = TracedLoss(self._loss, state.graph, weights, state.others, batch, list(shapes))

        def evaluate(params: PyTree, nudges: list[jax.Array]) -> tuple[jax.Array, Outcome]:
            def read(lookup: Lookup, ids: jax.Array) -> jax.Array:
                rows = self._lazy(lookup.table).gather(state.tables[lookup.table], ids)
                return rows + nudges[lookup.number]

            outcome = loss(params, read, _refuse)
            return outcome.output[0] if self._has_aux else outcome.output, outcome

        # Zeros that are added to the rows, by which the loss is differentiated in place of a table.
        zeros = [
            jnp.zeros_like(
                jax.eval_shape(self._lazy(lookup.table).gather, state.tables[lookup.table], ids)
            )
            for lookup, ids in loss.survey()[0]
        ]
        differentiate = jax.value_and_grad(evaluate, (0, 1), has_aux=True)
        (value, outcome), (dense, by_lookup) = differentiate(state.params, zeros)
        tables = {
            name: Rows.joined(
                table, [(ids, by_lookup[x.number]) for x, ids in outcome.found if x.table == name]
            )
            for name, table in state.tables.items()
        }
        return SparseGradient(value, dense, tables), outcome, lambda p: evaluate(p, zeros)[0]

    @property
    def _merges(self) -> bool:
        return self._clip_norm is not None or self._slots > 1

    def _prepared(self, gradient: SparseGradient, state: TrainingState) -> SparseGradient:
        gradient = gradient.merged(state.tables) if self._merges else gradient
        return gradient if self._clip_norm is None else gradient.clipped(self._clip_norm)

    def _applied(
        self,
        state: TrainingState,
        gradient: SparseGradient,
        is_fine: jax.Array | None = None,
        **offered: Any,
    ) -> TrainingState:
        """One step of every optimiser. The tables drop it unless it `is_fine`."""
        updates, opt_state = self._dense.update(
            gradient.dense, state.opt_state, state.params, value=gradient.value, **offered
        )
        new = state._replace(params=optax.apply_updates(state.params, updates), opt_state=opt_state)
        if (skipped := has_skipped(opt_state)) is not None:
            # The guard would have seen the tables' gradients too, in the dense run.
            are_finite = gradient.are_rows_finite()
            new = _kept_unless(skipped | are_finite, new, state)
            is_fine = ~skipped & are_finite & (True if is_fine is None else is_fine)
        keys: Any = {"unique_indices": self._merges, "skip": is_fine is not None and ~is_fine}
        tables = {
            name: self._lazy(name).update(x, *gradient.tables[name], **keys, value=gradient.value)
            for name, x in state.tables.items()
        }
        return new._replace(tables=tables)

    def _accumulated(
        self,
        old: TrainingState,
        new: TrainingState,
        gradient: SparseGradient,
        is_fine: jax.Array | None,
    ) -> TrainingState:
        """The gradient is put by, and the last of a batch brings the step."""
        held: Any = old.opt_state
        state = _kept_unless(is_fine, *(x._replace(opt_state=held.opt_state) for x in (new, old)))
        held = held.added(gradient, self._slots, True if is_fine is None else is_fine)

        def apply(_: int, carry: tuple[TrainingState, SparseGradient]) -> Any:
            state, total = carry
            mean = self._prepared(total._replace(dense=cast_like(total.dense, state.params)), state)
            # The rows are spent. Handing them back lets them be merged in place.
            return self._applied(state, mean), total._replace(tables=mean.tables)

        # A loop of at most one turn updates the tables in place, where `lax.cond` would copy them.
        turns, filled = divmod(held.filled, self._slots)
        state, total = jax.lax.fori_loop(0, turns, apply, (state, held.total))
        if is_fine is not None:
            tables = {k: x._replace(skipped=x.skipped + ~is_fine) for k, x in state.tables.items()}
            state = state._replace(tables=tables)
        return state._replace(opt_state=Accumulation(filled, total, state.opt_state))


def lazy_training(
    loss: Callable[..., Any],
    *,
    tables: Tables,
    dense: optax.GradientTransformation,
    has_aux: bool = False,
    skip_nonfinite: bool = False,
    clip_norm: ArrayLike | None = None,
    accumulate: int = 1,
) -> LazyTraining:
    """Train an unchanged Linen or NNX model, at a cost that follows the rows that it looks up.

    An NNX model's batch statistics and random keys advance in the state. Where
    `optax.apply_if_finite` in `dense` drops a step, the tables drop it too. A padded id is a lookup
    with a gradient of 0, which only `sparse_adam` notices.

    Args:
        loss: `loss(params, *batch)`, where `params` is a Linen tree or an NNX model.
        tables: a lazy optimiser for every `Embed` that `loss` calls. Or a mapping from paths, such
            as `"encoder/words"` or its end `"words"`, to lazy optimisers; other tables stay dense.
        dense: any Optax optimiser, for the other weights. It sees None in the tables' places,
            and is offered `value`, `grad` and `value_fn`. Clipping, accumulating and `zero_nans` in
            it would miss the tables, and are refused in favour of the arguments below.
        has_aux: whether `loss` returns a pair, as in `jax.value_and_grad`.
        skip_nonfinite: drop a batch whose loss or gradients are not finite. It then changes
            nothing but each table's count `skipped`.
        clip_norm: clip by the norm of all the gradients, the tables' too.
        accumulate: step once in this many calls, on their mean gradient, as `optax.MultiSteps`.

    Examples:
        >>> import adaprox, flax.linen as nn, jax, jax.numpy as jnp, optax
        >>> model, ids = nn.Embed(4, 1, embedding_init=nn.initializers.zeros), jnp.array([1, 3])
        >>> training = adaprox.flax.lazy_training(
        ...     lambda params, ids: model.apply(params, ids).sum(),
        ...     tables=adaprox.lazy.adagrad(0.5),
        ...     dense=optax.adam(1e-3),
        ... )
        >>> state = training.init(model.init(jax.random.key(0), ids), ids)
        >>> state, value = jax.jit(training.step, donate_argnums=0)(state, ids)
        >>> print(training.params(state)["params"]["embedding"].T)
        [[ 0.  -0.5  0.  -0.5]]
    """
    chosen = tables.values() if isinstance(tables, Mapping) else [tables]
    if not all(isinstance(each, LazyOptimizer | None) for each in chosen):
        raise TypeError("tables takes lazy optimisers, such as adaprox.lazy.adagrad(0.1)")
    require_size(accumulate=accumulate)
    if clip_norm is not None:
        require_positive(clip_norm=clip_norm)
    return LazyTraining(
        loss,
        tables,
        dense,
        has_aux,
        skip_nonfinite=skip_nonfinite,
        clip_norm=clip_norm,
        accumulate=accumulate,
    )


def _kept_unless(
    is_fine: jax.Array | None, new: TrainingState, old: TrainingState
) -> TrainingState:
    """`new`, or `old` with the tables of `new`, which see to their own skipping."""
    if is_fine is None:
        return new
    rest = optax.tree.where(is_fine, new._replace(tables={}), old._replace(tables={}))
    return rest._replace(tables=new.tables)


def _refuse(name: str, use: Misuse) -> NoReturn:
    raise ValueError(
        f"the table {name} is {use.description}, which has no lazy form. {_TO_LEAVE_DENSE}; "
        "or move that use out of the loss"
    )
