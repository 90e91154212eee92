"""Trains an unchanged Flax model, with its embedding tables on the lazy path."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import optax

from adaprox.core.masks import leaf_name
from adaprox.core.precision import PyTree
from adaprox.core.sharding import REPLICATED, resharded
from adaprox.core.trained_leaves import is_none
from adaprox.flax.lookups import LookUp, Misuse, OnMisuse, TablePlaceholder, as_array, interpret
from adaprox.flax.model_graph import ModelGraph, graph_of, merge, split
from adaprox.lazy.state import LazyState
from adaprox.lazy.table import LazyOptimizer

Tables: TypeAlias = LazyOptimizer | Mapping[str | tuple[str, ...], LazyOptimizer | None]


class TrainingState(NamedTuple):
    tables: dict[str, LazyState]  # by path, such as "params.words.embedding"
    params: PyTree  # with None for the tables
    others: PyTree  # an NNX model's state that is no parameter
    opt_state: optax.OptState
    graph: ModelGraph | None = None  # of an NNX model

    def from_format_1(self, fields: tuple[Any, ...]) -> "TrainingState":
        return TrainingState(*fields)._replace(graph=self.graph)


class LazyTraining:
    """What `lazy_training` gives: pure functions of a `TrainingState`."""

    def __init__(
        self,
        loss: Callable[..., Any],
        tables: Tables,
        dense: optax.GradientTransformation,
        has_aux: bool,
    ) -> None:
        self._loss, self._tables, self._has_aux = loss, tables, has_aux
        self._dense = optax.with_extra_args_support(dense)

    def init(self, params: Any, *batch: Any) -> TrainingState:
        """The state for a Linen tree or an NNX model. The batch shows which tables `loss` calls."""
        graph = graph_of(params)
        weights, others = split(graph, params)
        named = {_key(path): x for path, x in jax.tree.leaves_with_path(weights)}
        _require_known(self._tables, named)
        wanted = [name for name, x in named.items() if jnp.ndim(x) == 2 and self._optimizer(name)]
        called, misused = self._survey(graph, weights, others, batch, wanted)
        for name in called.keys() & misused.keys():
            _refuse(name, misused[name])
        if not called or (isinstance(self._tables, Mapping) and set(wanted) - set(called)):
            missing = ", ".join(name for name in wanted if name not in called) or "any Embed"
            causes = "".join(f"; {name} is {use.description}" for name, use in misused.items())
            raise ValueError(f"the loss looks up no rows of {missing}{causes}")
        rest = jax.tree.map_with_path(
            lambda path, x: None if _key(path) in called else jnp.array(x), weights
        )
        tables = {name: self._lazy(name).init(named[name]) for name in called}
        others = jax.tree.map(jnp.copy, others)
        return TrainingState(tables, rest, others, self._dense.init(rest), graph)

    def step(self, state: TrainingState, *batch: Any) -> tuple[TrainingState, Any]:
        """The next state, and what `loss` returned. Donate the state to `jax.jit`."""
        shapes = {
            name: jax.ShapeDtypeStruct((len(x.table), *x.blank_row.shape), x.blank_row.dtype)
            for name, x in state.tables.items()
        }
        weights = _with_tables(state.params, shapes)
        run = self._traced(state.graph, weights, state.others, batch, list(shapes))

        def evaluate(
            params: PyTree, nudges: dict[str, list[jax.Array]] | None
        ) -> tuple[jax.Array, Any]:
            ids, rows = defaultdict(list), defaultdict(list)

            def look_up(name: str, indices: jax.Array) -> jax.Array:
                found = self._lazy(name).gather(state.tables[name], indices)
                rows[name].append(found)
                ids[name].append(indices)
                # A zero, by which the loss is differentiated in place of the table.
                return found if nudges is None else found + nudges[name][len(ids[name]) - 1]

            output, others = run(params, look_up, _refuse)
            return output[0] if self._has_aux else output, (output, others, dict(ids), dict(rows))

        zeros = optax.tree.zeros_like(jax.eval_shape(lambda: evaluate(state.params, None)[1][3]))
        differentiate = jax.value_and_grad(evaluate, (0, 1), has_aux=True)
        (value, (output, others, ids, _)), (grads, row_grads) = differentiate(state.params, zeros)
        tables = {
            name: self._lazy(name).update(
                table, *_joined(table, ids.get(name, []), row_grads.get(name, [])), value=value
            )
            for name, table in state.tables.items()
        }
        updates, opt_state = self._dense.update(grads, state.opt_state, state.params, value=value)
        params = optax.apply_updates(state.params, updates)
        return TrainingState(tables, params, others, opt_state, state.graph), output

    def params(self, state: TrainingState) -> Any:
        """The model's own tree again, or a new NNX model. It visits every row."""
        tables = {name: self._lazy(name).materialize(x) for name, x in state.tables.items()}
        # Copies, which outlive a donation of the state.
        params, others = jax.tree.map(jnp.copy, (state.params, state.others))
        return merge(state.graph, _with_tables(params, tables), others)

    def _optimizer(self, name: str) -> LazyOptimizer | None:
        if not isinstance(self._tables, Mapping):
            return self._tables if name.split(".")[-1] == "embedding" else None
        matches = [path for path in self._tables if _names(path, name)]
        return self._tables[max(matches, key=lambda path: len(_dotted(path)))] if matches else None

    def _lazy(self, name: str) -> LazyOptimizer:
        optimizer = self._optimizer(name)
        assert optimizer
        return optimizer

    def _traced(
        self,
        graph: ModelGraph | None,
        weights: PyTree,
        others: PyTree,
        batch: Any,
        tables: list[str],
    ) -> Callable[[PyTree, LookUp, OnMisuse], Any]:
        """The loss's output and the model's other state, as a function of the other weights."""

        def whole(weights: PyTree, others: PyTree) -> Any:
            model = merge(graph, weights, others)
            return self._loss(model, *batch), split(graph, model)[1]

        traced, shapes = jax.make_jaxpr(whole, return_shape=True)(weights, others)

        def run(params: PyTree, look_up: LookUp, on_misuse: OnMisuse) -> Any:
            inputs = jax.tree.leaves(
                (_with_tables(params, {x: TablePlaceholder(x) for x in tables}), others)
            )
            outputs = zip(
                interpret(traced, inputs, look_up, on_misuse), traced.out_avals, strict=True
            )
            arrays = [
                jnp.asarray(as_array(x, like, Misuse("returned"), on_misuse), like.dtype)
                for x, like in outputs
            ]
            return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

        return run

    def _survey(
        self,
        graph: ModelGraph | None,
        weights: PyTree,
        others: PyTree,
        batch: Any,
        tables: list[str],
    ) -> tuple[dict[str, None], dict[str, Misuse]]:
        """The tables that are looked up, and what else is done with any."""
        named = {_key(path): x for path, x in jax.tree.leaves_with_path(weights)}
        called, misused = dict[str, None](), dict[str, Misuse]()

        def look_up(name: str, ids: jax.Array) -> jax.Array:
            called[name] = None
            return jnp.zeros((*ids.shape, named[name].shape[1]), named[name].dtype)

        def note(name: str, use: Misuse) -> None:
            misused[name] = use
            if use.may_hide_lookups:  # then it must not go dense unasked
                called[name] = None

        run = self._traced(graph, weights, others, batch, tables)
        jax.eval_shape(lambda: run(weights, look_up, note))
        return called, misused


def lazy_training(
    loss: Callable[..., Any],
    *,
    tables: Tables,
    dense: optax.GradientTransformation,
    has_aux: bool = False,
) -> LazyTraining:
    """Train an unchanged Linen or NNX model, at a cost that follows the rows that it looks up.

    Args:
        loss: `loss(params, *batch)`, where `params` is a Linen tree or an NNX model.
        tables: a lazy optimiser for every `Embed` that `loss` calls. Or a mapping from paths, such
            as `"encoder/words"` or its end `"words"`, to lazy optimisers; other tables stay dense.
        dense: any Optax optimiser, for the other weights. It sees None in the tables' places.
        has_aux: whether `loss` returns a pair, as in `jax.value_and_grad`.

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
    return LazyTraining(loss, tables, dense, has_aux)


def _key(path: jax.tree_util.KeyPath) -> str:
    return _dotted(leaf_name(path))


def _dotted(path: str | tuple[str, ...]) -> str:
    """With dots, since Orbax makes a folder of a key."""
    return (path if isinstance(path, str) else "/".join(map(str, path))).replace("/", ".")


def _names(path: str | tuple[str, ...], name: str) -> bool:
    return f".{name}".endswith((f".{_dotted(path)}", f".{_dotted(path)}.embedding"))


def _require_known(tables: Tables, named: dict[str, Any]) -> None:
    matrices = [name for name, x in named.items() if jnp.ndim(x) == 2]
    for path in tables if isinstance(tables, Mapping) else ():
        if not any(_names(path, name) for name in matrices):
            known = ", ".join(name for name in matrices if name.endswith("embedding"))
            raise ValueError(f"tables names {path!r}, but the model's tables are: {known}")


def _with_tables(params: PyTree, tables: Mapping[str, Any]) -> PyTree:
    return jax.tree.map_with_path(
        lambda path, x: tables.get(_key(path), x), params, is_leaf=is_none
    )


def _joined(
    table: LazyState, ids: list[jax.Array], grads: list[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The lookups of a step as one. With none, it is a round of padding."""
    pairs = zip(ids or [jnp.full(1, -1)], grads or [table.blank_row[None]], strict=True)
    flat = [
        (
            resharded(REPLICATED, i).ravel(),
            resharded(REPLICATED, g).reshape(i.size, *table.blank_row.shape),
        )
        for i, g in pairs
    ]
    return jnp.concatenate([i.astype(int) for i, _ in flat]), jnp.concatenate([g for _, g in flat])


def _refuse(name: str, use: Misuse) -> NoReturn:
    raise ValueError(
        f"the table {name} is {use.description}, which has no lazy form. To leave it dense, give "
        "`tables` as a mapping that names only the other tables; or move that use out of the loss"
    )
