"""The base classes of penalties and constraints."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree, real_dtype
from adaprox.core.validation import require_non_negative
from adaprox.solvers.group import Axis

Mask: TypeAlias = PyTree | Callable[[PyTree], PyTree] | None


class Term:
    """A penalty or a constraint, on the leaves that its mask selects."""

    separable = False  # it is a sum of convex functions of single coordinates
    acts_on_modulus = False  # it sees only |x|, so it has a meaning for complex weights
    axis: Axis = None  # the axes of its groups; None if it has none
    numbers: tuple[str, ...] = ()  # the attributes that may be arrays or pytrees

    def __init__(self, *, mask: Mask = None) -> None:
        self.mask = mask

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def is_isotropic(self) -> bool:
        """Whether rotating the whole tree leaves it unchanged."""
        return False

    def map_numbers(self, function: Callable[[Any], Any]) -> Self:
        """A copy with `function` applied to its strength or bounds."""
        twin = copy.copy(self)
        for attribute in self.numbers:
            setattr(twin, attribute, function(getattr(self, attribute)))
        return twin

    def select(self, tree: PyTree, like: PyTree) -> PyTree:
        """`tree`, with None for each leaf of the parameters `like` that the mask leaves out."""
        if self.mask is None:
            return tree
        flags = self._to_leaves(self.mask(like) if callable(self.mask) else self.mask, like, "mask")
        if any(isinstance(f, jax.core.Tracer) or jnp.ndim(f) for f in jax.tree.leaves(flags)):
            raise TypeError(
                f"the mask of {self.name} takes one Python bool for each leaf; "
                "for single weights, give the strength or bounds as arrays"
            )
        return jax.tree.map(lambda keep, x: x if keep else None, flags, tree)

    def spread(self, value: PyTree, like: PyTree) -> PyTree:
        """A number, array or prefix tree, as one array for each leaf of `like`."""

        def fit(x: jax.Array | None, number: Any) -> jax.Array | None:
            return x if x is None else self.aligned(jnp.asarray(number, real_dtype(x)), x.shape)

        numbers = self._to_leaves(value, like, "strength or bounds")
        return jax.tree.map(fit, self.select(like, like), numbers, is_leaf=lambda x: x is None)

    def aligned(self, given: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """`given`, ready to broadcast against a leaf of this shape, or against its groups."""
        axes = jax.tree.leaves(self.axis)
        if not all(-len(shape) <= axis < len(shape) for axis in axes):
            raise ValueError(
                f"{self.name} has axis={self.axis}, which a leaf of shape {shape} lacks; "
                "leave that leaf out with mask="
            )
        if given.ndim == 0:
            return given
        axes = [axis % len(shape) for axis in axes]
        array = given
        if given.ndim < len(shape):
            leading = range(len(shape) - len(axes) - given.ndim)
            array = jnp.expand_dims(jnp.expand_dims(given, leading), axes)
        wanted = [1 if axis in axes else size for axis, size in enumerate(shape)]
        if array.ndim != len(shape) or any(
            n not in (1, wanted[i]) for i, n in enumerate(array.shape)
        ):
            raise ValueError(
                f"{self.name} has a strength or bound of shape {given.shape}, "
                f"which does not fit a leaf of shape {shape}"
            )
        return array

    def _to_leaves(self, prefix: PyTree, like: PyTree, what: str) -> PyTree:
        try:
            return jax.tree.broadcast(prefix, like)
        except ValueError as error:
            raise ValueError(
                f"the {what} of {self.name} must be shaped like the parameters, or a prefix of "
                f"them: got {jax.tree.structure(prefix)} for {jax.tree.structure(like)}"
            ) from error


class Penalty(Term, ABC):
    """A convex penalty, `strength·ψ(x)`. Subclass it to add your own.

    Both methods get pytrees shaped like the parameters, with None for leaves that are masked
    out. Set `separable = True` if `ψ` is a sum over coordinates: it then combines with a box,
    and runs on the lazy path under dual averaging and FTRL-Proximal.

    Args:
        strength: a number, an array, a schedule, or a pytree of them.
        mask: a pytree of bools that is a prefix of the parameters, or a function that gives one.
    """

    numbers = ("strength",)

    def __init__(self, strength: PyTree, *, mask: Mask = None) -> None:
        super().__init__(mask=mask)
        require_non_negative(**{f"the strength of {self.name}": strength})
        self.strength = strength

    @abstractmethod
    def prox(self, point: PyTree, metric: PyTree, strength: PyTree) -> PyTree:
        """`argmin ½ Σ metric·(x − point)² + strength·ψ(x)`. The metric may hold zeros."""

    def value(self, point: PyTree, strength: PyTree) -> jax.Array:
        """`strength·ψ(point)`. Optional: only the measurement of regret needs it."""
        raise NotImplementedError(f"{self.name} does not define value(point, strength)")


class Constraint(Term, ABC):
    """A closed convex set. Subclass it to add your own.

    Its methods get pytrees shaped like the parameters, with None for leaves that are masked out.
    Set `separable = True` if the set is a product of intervals.

    Args:
        mask: a pytree of bools that is a prefix of the parameters, or a function that gives one.
    """

    @abstractmethod
    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        """`argmin ½ Σ metric·(x − point)²` over the set. The metric may hold zeros."""

    def safe_range(self, point: PyTree) -> tuple[PyTree, PyTree] | None:
        """The corners of a box inside the set that holds the feasible `point`. Optional.

        The rounding in `optax.apply_updates` is steered to stay within it.
        """
        return None
