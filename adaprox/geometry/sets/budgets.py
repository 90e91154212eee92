"""Sets with a fixed number of non-zeros. Each keeps the weights whose loss would cost the most."""

import functools
import math
from abc import abstractmethod
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from adaprox.core.precision import PyTree, divide, squared_modulus
from adaprox.core.trained_leaves import merge
from adaprox.core.validation import require_single_number, require_size
from adaprox.geometry.apply_terms import confine, shrink
from adaprox.geometry.centers import center_of, offsets, share_center
from adaprox.geometry.masks import Mask, leaf_name, map_selected, the_leaf, to_leaves
from adaprox.geometry.penalties import L1, Norm
from adaprox.geometry.solve_groups import require_axis, solve_leaf, solve_leaves, solve_whole
from adaprox.geometry.terms import Center, Constraint, Penalty
from adaprox.solvers.reductions import Axis
from adaprox.solvers.top_k import keep_groups, keep_in_runs, keep_weights

TICKS = 10_000  # a share that is a whole number of these, up to rounding, is taken as that


class Budget(Constraint):
    """A limit on the number of non-zeros, of single weights or of groups."""

    is_convex = False
    acts_on_modulus = True
    numbers = ("keep",)

    def __init__(self, keep: PyTree, axis: Axis, mask: Mask, center: Center) -> None:
        super().__init__(mask=mask, center=center)
        self.keep, self.axis = keep, axis
        for path, value in jax.tree.leaves_with_path(keep, lambda x: x is None):
            _require_keep(f"keep of {self.name}" + f" for {leaf_name(path)!r}" * bool(path), value)

    @abstractmethod
    def candidates(self, shape: tuple[int, ...], path: KeyPath) -> int:
        """How many compete for a place in a leaf of this shape."""

    def at_step(self, count: jax.Array) -> Self:
        def now(keep: Any) -> Any:
            return jnp.asarray(keep(count), float) if callable(keep) else keep

        return self.map_numbers(lambda keep: jax.tree.map(now, keep))

    def spread(self, value: PyTree, like: PyTree) -> PyTree:
        """The number to keep in each leaf."""

        def count(path: KeyPath, x: jax.Array, keep: Any) -> jax.Array:
            return _count(keep, self.candidates(x.shape, path))

        keeps = to_leaves(value, like, f"keep of {self.name}")
        return map_selected(count, self.select(like, like), keeps)

    def has_joint_step(self, penalty: Penalty) -> bool:
        return penalty.separable

    def joint_step(self, penalty: Penalty, point: PyTree, metric: PyTree) -> PyTree | None:
        """Keeps the weights whose step under the penalty saves the most on being dropped."""
        # After a norm's step to `p`, keeping a weight saves `½h·p²`, which `project` ranks by.
        if isinstance(penalty, L1 | Norm) and share_center(penalty, self):
            return None

        def costs(x: PyTree) -> PyTree:
            """Twice the objective, weight by weight."""
            zeros = jax.tree.map(jnp.zeros_like, metric)
            strength = jax.tree.map(
                jnp.add, penalty.spread(penalty.strength, point), penalty.select(zeros, point)
            )
            # The value is linear in the strengths, so its gradient in them is ψ of each weight.
            psi = jax.grad(lambda s: penalty.value(offsets(penalty, x), s))(strength)
            paid = merge(jax.tree.map(jnp.multiply, strength, psi), zeros)
            return jax.tree.map(
                lambda x, v, h, p: h * squared_modulus(x - v) + 2 * p, x, point, metric, paid
            )

        def as_metric(x: jax.Array, c: jax.Array, kept: jax.Array, dropped: jax.Array) -> jax.Array:
            return divide(jnp.maximum(dropped - kept, 0), squared_modulus(x - c))

        shrunk = shrink(penalty, point, metric)
        emptied = merge(center_of(self, point), point)
        ranking = jax.tree.map(as_metric, shrunk, emptied, costs(shrunk), costs(emptied))
        return confine(self, shrunk, ranking)


class TopKInEachLeaf(Budget):
    name = "top_k"

    def candidates(self, shape: tuple[int, ...], path: KeyPath) -> int:
        return math.prod(shape)

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        step = functools.partial(solve_leaf, keep_weights, axis=None, numbered=True)
        return solve_leaves(step, (point, metric), self.keep)


class TopK(TopKInEachLeaf):
    def spread(self, value: PyTree, like: PyTree) -> PyTree:
        return _count(value, sum(x.size for x in jax.tree.leaves(self.select(like, like))))

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        if not jax.tree.leaves(point):
            return point
        return solve_whole(keep_weights, (point, metric), self.keep, numbered=True)


class TopGroups(Budget):
    name = "top_groups"
    sees_only_lengths = True

    def has_joint_step(self, penalty: Penalty) -> bool:
        same_groups = isinstance(penalty, Norm) and penalty.axis == self.axis
        return penalty.separable or (same_groups and share_center(penalty, self))

    def candidates(self, shape: tuple[int, ...], path: KeyPath) -> int:
        axes = self.axes_in(shape, path)
        return math.prod(size for axis, size in enumerate(shape) if axis not in axes)

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        return solve_leaves(
            functools.partial(keep_groups, axis=self.axis), (point, metric), self.keep
        )


class NOfM(Budget):
    name = "n_of_m"

    def __init__(self, keep: PyTree, run: int, axis: int, mask: Mask, center: Center) -> None:
        super().__init__(keep, axis, mask, center)
        self.run = run

    def candidates(self, shape: tuple[int, ...], path: KeyPath) -> int:
        [axis] = self.axes_in(shape, path)
        if shape[axis] % self.run:
            raise ValueError(
                f"n_of_m has runs of {self.run}, which do not divide axis {self.axis} of "
                f"{the_leaf(path, shape)}; leave that leaf out with mask="
            )
        return self.run

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        step = functools.partial(keep_in_runs, length=self.run, axis=self.axis)
        return solve_leaves(step, (point, metric), self.keep)


def _require_keep(name: str, keep: Any) -> None:
    if callable(keep):
        first = keep(jnp.int32(0))
        if isinstance(first, jax.core.Tracer) or 0 <= first <= 1:
            return
        raise ValueError(f"{name} follows a schedule of a share from 0 to 1, but starts at {first}")
    kind = (keep if isinstance(keep, jax.Array) else np.asarray(keep)).dtype.kind
    if kind not in ("i", "u", "f") or np.ndim(keep):
        raise TypeError(f"{name} must be a count, a share or a schedule, got {keep!r}")
    if not isinstance(keep, jax.core.Tracer) and not 0 <= keep <= (1 if kind == "f" else math.inf):
        raise ValueError(
            f"{name} must be a count (an int, at least 0) or a share (a float from 0 to 1), "
            f"got {keep!r}"
        )


def _count(keep: Any, total: int) -> jax.Array:
    """A count, or a share of `total` rounded down."""
    whole = jnp.result_type(int)
    if total >= jnp.iinfo(whole).max:
        raise ValueError(f"a budget over {total:,} weights needs jax_enable_x64, or per_leaf=True")
    is_traced = isinstance(keep, jax.core.Tracer)
    xp: Any = jnp if is_traced else np
    keep = xp.asarray(keep)
    if keep.dtype.kind != "f":
        return jnp.asarray(xp.clip(keep.astype(int), 0, total), whole)
    rounding = xp.finfo(keep.dtype).eps
    share = xp.clip(jax.lax.stop_gradient(keep) if is_traced else keep, 0, 1).astype(float)
    # As floats, 0.29 × 100 and (1 − 0.9) × 10 fall just short of 29 and 1.
    ticks = xp.round(share * TICKS).astype(int)
    exact = ticks * (total // TICKS) + ticks * (total % TICKS) // TICKS
    is_round = (abs(share - ticks.astype(float) / TICKS) <= rounding) & (ticks > 0)
    return jnp.asarray(xp.where(is_round, exact, (share * total).astype(int)), whole)


def top_k(
    keep: PyTree, *, mask: Mask = None, per_leaf: bool = False, center: Center = None
) -> Constraint:
    """At most `keep` non-zeros. The projection keeps the largest `h·v²`; ties go to the earlier.

    Args:
        keep: a count (an int), a share (a float, rounded down), or a schedule of a share. With
            `per_leaf`, also a pytree of them.
        mask: which leaves to prune: a pytree of bools, or a function that gives one.
        per_leaf: give each leaf its own budget. By default the chosen leaves share one.
        center: as in `l1`. At most `keep` weights then differ from it.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> v, h = jnp.array([3.0, 2.0, 1.0]), jnp.array([1.0, 1.0, 16.0])
        >>> print(adaprox.prox(v, h, constraint=adaprox.top_k(2)))
        [3. 0. 1.]
    """
    if per_leaf:
        return TopKInEachLeaf(keep, None, mask, center)
    require_single_number(**{"keep of top_k, without per_leaf,": keep})
    return TopK(keep, None, mask, center)


def top_groups(
    keep: PyTree, axis: int | tuple[int, ...] = -1, *, mask: Mask = None, center: Center = None
) -> Constraint:
    """At most `keep` non-zero groups in each leaf: those with the largest `Σ h·v²`.

    Args:
        keep: as in `top_k`, or a pytree of such values.
        axis: the axes that a group runs along. With `0`, each unit of a Flax kernel is a group.
        mask: as in `top_k`.
        center: as in `top_k`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> rows = jnp.array([[3.0, 0.0], [2.0, 2.5]])
        >>> print(adaprox.prox(rows, 1.0, constraint=adaprox.top_groups(0.5)))
        [[0.  0. ]
         [2.  2.5]]
    """
    require_axis("top_groups", axis)
    return TopGroups(keep, axis, mask, center)


def n_of_m(
    n: PyTree, m: int, axis: int = 0, *, mask: Mask = None, center: Center = None
) -> Constraint:
    """At most `n` non-zeros in each run of `m` along `axis`: those with the largest `h·v²`.

    Args:
        n: a count, or a share of `m` or its schedule, as `keep` in `top_k`.
        m: the length of a run. It must divide the axis.
        axis: with `0`, runs lie along the inputs of a Flax kernel.
        mask: as in `top_k`.
        center: as in `top_k`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.arange(1.0, 9), 1.0, constraint=adaprox.n_of_m(2, 4)))
        [0. 0. 3. 4. 0. 0. 7. 8.]
    """
    require_size(**{"m of n_of_m": m})
    if not isinstance(axis, int):
        raise ValueError(f"the axis of n_of_m must be one integer, got {axis!r}")
    if isinstance(n, int | np.integer) and n > m:
        raise ValueError(f"n_of_m needs n <= m, got n={n} and m={m}")
    return NOfM(n, int(m), axis, mask, center)
