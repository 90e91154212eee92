"""What Optax and Flax expect of an optimiser. Each clause raises if the optimiser breaks it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adaprox.core.masks import leaf_name
from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import is_none
from adaprox.rules.rebasing import rebase

TOLERANCE = 2e-5  # two compilations round differently, and an inner solver stops within 1e-5


@dataclass(frozen=True)
class OptimizerRun:
    """A few steps of an optimiser. A clause takes them in another setting, for the same weights."""

    optimizer: optax.GradientTransformationExtraArgs
    start: PyTree
    gradients: list[PyTree]  # for each step, with entries of at most 1
    extra: dict[str, Any]

    def update(self, gradients: PyTree, state: Any, params: PyTree) -> tuple[PyTree, Any]:
        updates, new_state = self.optimizer.update(gradients, state, params=params, **self.extra)
        require(_types(new_state) == _types(state), "the state changes its shapes or its dtypes")
        return updates, new_state

    def apply(self, carry: Any, gradients: PyTree) -> tuple[PyTree, Any]:
        params, state = carry
        updates, state = self.update(gradients, state, params)
        require(_types(updates) == _types(params), "the updates differ in type from the weights")
        return optax.apply_updates(params, updates), state

    @functools.cached_property
    def step(self) -> Callable[[Any, PyTree], Any]:
        return jax.jit(self.apply, donate_argnums=0)

    def begin(self) -> tuple[PyTree, Any]:
        params = jax.tree.map(jnp.array, self.start)
        return params, self.optimizer.init(params)

    @functools.cached_property
    def end(self) -> tuple[PyTree, Any]:
        return functools.reduce(self.step, self.gradients, self.begin())

    @property
    def weights(self) -> PyTree:
        return self.end[0]

    def scan(self, start: PyTree, gradients: list[PyTree]) -> tuple[PyTree, Any]:
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *gradients)
        carry = start, self.optimizer.init(start)
        return jax.lax.scan(lambda *x: (self.apply(*x), None), carry, stacked)[0]


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)


def require_close(found: PyTree, expected: PyTree, fault: str) -> None:
    gaps = jax.tree.map(lambda x, y: np.max(abs(x - y), initial=0), found, expected)
    gap = np.max(jax.tree.leaves(gaps), initial=0)
    require(gap <= TOLERANCE, f"{fault}, by {gap:.2g}")


def is_finite(tree: PyTree) -> bool:
    return all(np.isfinite(x).all() for x in jax.tree.leaves(tree))


def _types(tree: PyTree) -> PyTree:
    return jax.tree.map(jax.typeof, tree)


def runs_with_donated_buffers(run: OptimizerRun) -> None:
    params, state = run.begin()
    own = {id(x) for x in jax.tree.leaves(params)}
    is_aliased = any(id(x) in own for x in jax.tree.leaves(state))
    require(not is_aliased, "the state holds the weights themselves; init must copy them")
    require(is_finite(run.end), "the weights or the state are not finite")


def has_a_state_that_checkpoints_can_hold(run: OptimizerRun) -> None:
    def is_unknown(node: object) -> bool:
        return not isinstance(node, tuple | list | dict | None)

    for path, x in jax.tree.leaves_with_path(run.end[1], is_unknown):
        is_array = isinstance(x, jax.Array) and x.size > 0
        require(is_array, f"the state's {leaf_name(path)} is neither a NamedTuple nor a full array")


def has_a_state_that_optax_can_search(run: OptimizerRun) -> None:
    state = run.end[1]
    names = jax.tree.map_with_path(lambda path, _: leaf_name(path), run.start)
    labels = optax.tree_map_params(
        run.optimizer, lambda _, name: name, state, names, transform_non_params=lambda _: ""
    )
    for path, label in jax.tree.leaves_with_path(labels):
        owners = [name for name in jax.tree.leaves(names) if leaf_name(path).endswith(f"/{name}")]
        require(label == max(owners, key=len, default=""), f"Optax misreads {leaf_name(path)}")
    counts = optax.tree.get_all_with_path(state, "count")
    require(len(counts) <= 1, "two fields of the state are named count, as only a rule's may be")


def runs_under_vmap_and_scan(run: OptimizerRun) -> None:
    def weights(share: jax.Array) -> PyTree:
        return run.scan(run.start, optax.tree.scale(share, run.gradients))[0]

    swept = jax.jit(jax.vmap(weights))(np.array([0.5, 1], np.float32))
    require_close(jax.tree.map(lambda x: x[1], swept), run.weights, "vmapped weights differ")


def nests_in_optax_wrappers(run: OptimizerRun) -> None:
    """Each wrapper gets a fault to undo, so that the optimiser sees the plain run's gradients."""
    inner = optax.masked(run.optimizer, {"ours": True, "masked": False, "frozen": True})
    parts: Any = {"train": inner, "freeze": optax.set_to_zero()}
    labels = {"ours": "train", "masked": "train", "frozen": "freeze"}
    pairs = optax.MultiSteps(optax.chain(optax.clip(1.0), optax.partition(parts, labels)), 2)
    # Its gradient_transformation() would drop the keyword arguments.
    nested = optax.apply_if_finite(
        optax.GradientTransformationExtraArgs(pairs.init, pairs.update), 1
    )

    def micro_batch(gradients: PyTree, noise: float) -> PyTree:
        ours = jax.tree.map(
            lambda g: np.where(abs(g) == 1, 3 * g, g) + np.float32(noise), gradients
        )
        return {"ours": ours, "masked": np.float32(1), "frozen": np.float32(1)}

    start = {"ours": run.start, "masked": np.float32(0), "frozen": np.float32(0)}
    batches = [micro_batch(g, noise) for g in run.gradients for noise in (1, np.nan, -1)]
    extra = {**run.extra, "meant_for_another_transformation": 1.0}
    wrapped = OptimizerRun(optax.with_extra_args_support(nested), start, batches, extra)
    expected = {"ours": run.weights, "masked": len(run.gradients), "frozen": 0}
    require_close(jax.jit(wrapped.scan)(start, batches)[0], expected, "the weights differ")


def keeps_its_state_in_single_precision(run: OptimizerRun) -> None:
    halves = jax.tree.map(lambda x: jnp.asarray(x, jnp.bfloat16), (run.start, run.gradients))
    state = jax.eval_shape(run.scan, *halves)[1]
    is_narrow = any(x.dtype == jnp.bfloat16 for x in jax.tree.leaves(state))
    require(not is_narrow, "the state of bfloat16 weights is in bfloat16, which cannot hold a sum")


def leaves_integers_keys_and_frozen_leaves_alone(run: OptimizerRun) -> None:
    others = {"n": jnp.array(7), "flag": jnp.array([True]), "key": jax.random.key(0)}
    params = {"ours": run.start, "frozen": jnp.full(2, 0.5), **others}
    first = state = run.optimizer.init(params)

    @jax.jit
    def advance(params: PyTree, state: Any, ours: PyTree) -> tuple[PyTree, Any]:
        gradients = jax.grad(lambda p: optax.tree.vdot(p["ours"], ours), allow_int=True)(params)
        return run.update(gradients | {"frozen": None}, state, params)

    for gradients in run.gradients:
        updates, state = advance(params, state, gradients)
        params["ours"] = optax.apply_updates(params["ours"], updates.pop("ours"))
        require(is_none(updates["frozen"]), "a leaf with no gradient gets an update")
        require(
            not any(map(np.any, jax.tree.leaves(updates))), "an integer or a key gets an update"
        )
    require_close(params["ours"], run.weights, "the other leaves' weights differ")
    for (path, old), new in zip(
        jax.tree.leaves_with_path(first), jax.tree.leaves(state), strict=True
    ):
        is_still = "frozen" not in leaf_name(path) or np.allclose(old, new, rtol=0, atol=1e-7)
        require(is_still, "the state of a leaf with no gradient changes")


def stays_finite_on_zero_tiny_and_large_gradients(run: OptimizerRun) -> None:
    for size in 0, 1e-30, 1e15:
        scaled = jax.tree.map(functools.partial(np.multiply, np.float32(size)), run.gradients)
        end = functools.reduce(run.step, [*scaled, *run.gradients], run.begin())
        require(is_finite(end), f"gradients of size {size:g} give weights or a state that are not")


def forgets_earlier_weights_after_a_rebase(run: OptimizerRun) -> None:
    def moved(carry: Any, share: float) -> tuple[PyTree, Any]:
        params = jax.tree.map(lambda x: jnp.array(share * np.flip(x), x.dtype), run.start)
        return params, rebase(carry[1], params)

    def end(detour: float) -> PyTree:
        carry = run.step(moved(run.step(run.begin(), run.gradients[0]), detour), run.gradients[1])
        return run.step(moved(carry, 1), run.gradients[2])[0]

    require_close(end(0.25), end(0.75), "its state holds weights and has no `rebased`: they differ")


def takes_a_tree_with_no_weights(run: OptimizerRun) -> None:
    """`optax.partition` makes one of a label that no parameter has."""
    jax.eval_shape(lambda: run.apply(({}, run.optimizer.init({})), {}))


CLAUSES = (
    runs_with_donated_buffers,
    has_a_state_that_checkpoints_can_hold,
    has_a_state_that_optax_can_search,
    runs_under_vmap_and_scan,
    nests_in_optax_wrappers,
    keeps_its_state_in_single_precision,
    leaves_integers_keys_and_frozen_leaves_alone,
    stays_finite_on_zero_tiny_and_large_gradients,
    forgets_earlier_weights_after_a_rebase,
    takes_a_tree_with_no_weights,
)
