"""The base classes of penalties and constraints."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from adaprox.core.layout import Layout, LeafLayout, require_layout
from adaprox.core.masks import (
    Mask,
    by_name,
    chooses_nothing,
    chosen,
    flags_of,
    is_pattern,
    map_selected,
    some_of,
    the_leaf,
    to_leaves,
)
from adaprox.core.precision import PyTree, narrowest_dtype, real_dtype
from adaprox.core.validation import require_non_negative
from adaprox.geometry.solve_groups import Grouping
from adaprox.solvers.reductions import Axis

Center: TypeAlias = PyTree | Literal["init"] | None


class Term:
    """A penalty or a constraint, on the leaves that its mask selects."""

    separable = False  # it is a sum of convex functions of single coordinates
    acts_on_modulus = False  # it sees only |x|, so it has a meaning for complex weights
    sees_only_lengths = False  # rotating one of its groups changes nothing
    axis: Axis = None  # the axes of its groups; None if it has none, and () if a layout gives them
    spares_heads = False  # under a layout, it leaves the kernels of the model's own outputs alone
    takes_tables = False  # under a layout, it treats a table that its mask names as a kernel
    spares_vectors = False  # with no layout, it leaves biases and scales beside matrices alone
    numbers: tuple[str, ...] = ()  # the attributes that may be arrays or pytrees
    # Private, since a user's subclass may have a `center` that it applies by itself.
    _center: Center = None
    _layout: Layout | None = None
    _start: PyTree = None  # what the centre "init" stands for, once that is known

    def __init__(
        self, *, mask: Mask = None, center: Center = None, layout: Layout | None = None
    ) -> None:
        require_layout(layout, self.name)
        if not (center is None or (isinstance(center, str) and center == "init")):
            for leaf in jax.tree.leaves(center):
                if isinstance(leaf, str) or callable(leaf):
                    raise TypeError(f'center must be "init" or a pytree of numbers, got {leaf!r}')
                if not (isinstance(leaf, jax.core.Tracer) or np.isfinite(leaf).all()):
                    raise ValueError(f"the center of {self.name} must be finite")
        self.mask, self._center = mask, center
        self._layout = self._own_view_of(layout)

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def is_isotropic(self) -> bool:
        """Whether rotating the whole tree leaves it unchanged."""
        return False

    def surely_meets(self, other: "Term") -> bool:
        """Whether it is known, without the parameters, to apply to the leaves of `other`."""
        has_its_mask = self.mask is other.mask or (
            is_pattern(self.mask) and self.mask == other.mask
        )
        return (self.mask is None or has_its_mask) and self._layout in (None, other._layout)

    @property
    def couples_leaves(self) -> bool:
        """Whether its step on one leaf may depend on another."""
        return not self.separable and self.axis is None

    def map_numbers(self, function: Callable[[Any], Any]) -> Self:
        """A copy with `function` applied to its strength or bounds."""
        clone = copy.copy(self)
        for attribute in self.numbers:
            setattr(clone, attribute, function(getattr(self, attribute)))
        return clone

    def with_fixed_mask(self, like: PyTree) -> Self:
        """A copy whose mask is the bools that it gives for the parameters `like`."""
        clone = copy.copy(self)
        if not isinstance(self.mask, bool | None):
            clone.mask = flags_of(self.mask, like, self.name)
        return clone

    def under(self, layout: Layout | None) -> Self:
        """A copy that takes its kernels and axes from `layout`, unless it has one already."""
        clone = copy.copy(self)
        if self._layout is None:
            clone._layout, clone.axis = self._own_view_of(layout), None if self.axis is None else ()
        return clone

    def _own_view_of(self, layout: Layout | None) -> Layout | None:
        takes_tables = self.takes_tables and self.mask is not None
        return layout.with_tables_as_kernels() if layout and takes_tables else layout

    def suits(self, leaf: LeafLayout) -> bool:
        """Whether, under a layout, it applies to this leaf."""
        return leaf.role == "kernel" and not self._obstacle_in(leaf)

    def _obstacle_in(self, leaf: LeafLayout) -> str | None:
        """Why it cannot apply to this kernel. None if it can."""
        return "gives the model's own outputs" if leaf.is_head and self.spares_heads else None

    def axes_of(self, leaf: LeafLayout) -> tuple[int, ...]:
        """The axes of its groups in a kernel. By default a group is the inputs of one output."""
        return leaf.inputs

    def select(self, tree: PyTree, like: PyTree) -> PyTree:
        """`tree`, with None for each leaf of the parameters `like` that it does not apply to."""
        if self.mask is None and self._layout is None and not self.spares_vectors:
            return tree
        flags = flags_of(self.mask, like, self.name)
        if self._layout:
            self._layout.require_known(flags, self.name)
            flags = jax.tree.map_with_path(self._takes, flags, self._layout.like(like))
        elif self.spares_vectors:
            matrices = jax.tree.map(lambda flag, x: flag and jnp.ndim(x) > 1, flags, like)
            flags = flags if chooses_nothing(matrices) else matrices
        if chooses_nothing(flags) and self.mask is not False:
            advice = "print the layout, to see its kernels" if self._layout else "check its mask"
            raise ValueError(
                f"{self.name} applies to none of the leaves: {some_of(by_name(flags))}; {advice}"
            )
        return chosen(flags, tree)

    def _takes(self, path: KeyPath, is_chosen: bool, leaf: LeafLayout) -> bool:
        """Under a layout. A mask may take in a layer's vectors, but no matrix that would stay."""
        is_suited = self.suits(leaf)
        is_named = is_chosen and self.mask is not None
        if is_named and not is_suited and leaf.role in ("kernel", "table"):
            obstacle = "is a table" if leaf.role == "table" else self._obstacle_in(leaf)
            raise ValueError(
                f"the mask of {self.name} chooses {the_leaf(path, leaf.shape)}, which "
                f"{obstacle or 'does not suit it'}, and so would stay as it is. Leave it out of "
                f"the mask, or give it its own {self.name} with no layout"
            )
        return is_chosen and is_suited

    def check_fit(self, params: PyTree) -> None:
        """Raises now what a pattern or a layout would raise in the first step."""
        if self._layout or is_pattern(self.mask):
            self.select(params, params)

    def has_groups_of(self, other: "Term") -> bool:
        return self.axis == other.axis and self._layout == other._layout

    def grouping(self, selected: PyTree) -> Grouping:
        """The axes of its groups in each of these leaves; None if they are one group."""
        if self.axis is None:
            return None
        leaves = jax.tree.leaves_with_path(selected)
        return tuple(tuple(self.axes_in(x.shape, path)) for path, x in leaves)

    def stack_in(self, shape: tuple[int, ...], path: KeyPath) -> tuple[int, ...]:
        """The axes of a leaf that count layers. Only a layout knows of any."""
        return self._layout.of(path, shape).stack if self._layout else ()

    def spread(self, value: PyTree, like: PyTree) -> PyTree:
        """A number, array or prefix tree, as one array for each leaf of `like`."""
        arrays: dict[Any, jax.Array] = {}  # most often all the leaves share one number

        def fit(path: KeyPath, x: jax.Array, number: Any) -> jax.Array:
            if (key := (id(number), real_dtype(x))) not in arrays:
                arrays[key] = jnp.asarray(number, key[1])
            return self.aligned(arrays[key], x.shape, path)

        numbers = to_leaves(value, like, f"the strength or bounds of {self.name}")
        return map_selected(fit, self.select(like, like), numbers)

    def axes_in(self, shape: tuple[int, ...], path: KeyPath = ()) -> list[int]:
        """The axes of its groups in a leaf of this shape."""
        if self._layout and self.axis is not None:
            return list(self.axes_of(self._layout.of(path, shape)))
        axes = jax.tree.leaves(self.axis)
        if not all(-len(shape) <= axis < len(shape) for axis in axes):
            raise ValueError(
                f"{self.name} has axis={self.axis}, which {the_leaf(path, shape)} lacks; "
                "leave that leaf out with mask="
            )
        return [axis % len(shape) for axis in axes]

    def aligned(self, given: jax.Array, shape: tuple[int, ...], path: KeyPath = ()) -> jax.Array:
        """`given`, ready to broadcast against a leaf of this shape, or against its groups."""
        axes = self.axes_in(shape, path)
        if given.ndim == 0:
            return given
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
                f"which does not fit {the_leaf(path, shape)}"
            )
        return array


class Penalty(Term, ABC):
    """A convex penalty, `strength·ψ(x)`. Subclass it to add your own.

    Both methods get pytrees shaped like the parameters, with None for leaves that are masked
    out. Set `separable = True` if `ψ` is a sum over coordinates: it then combines with a box,
    and runs on the lazy path under dual averaging and FTRL-Proximal.

    Args:
        strength: a number, an array, a schedule, or a pytree of them.
        mask: as in `adaprox.l1`.
        center: as in `adaprox.l1`. The methods then get `x − center`.
        layout: from `adaprox.layout`. The methods then get kernels alone.

    Examples:
        >>> import adaprox, jax, jax.numpy as jnp
        >>> class Sum(adaprox.Penalty):
        ...     def prox(self, point, metric, strength):
        ...         return jax.tree.map(lambda v, h, s: v - s / h, point, metric, strength)
        >>> print(adaprox.prox(jnp.ones(2), jnp.array([1.0, 2.0]), penalty=Sum(1.0)))
        [0.  0.5]
    """

    numbers = ("strength",)
    _spared: PyTree = None  # weights that it leaves alone, where no strength can say so

    def __init__(
        self,
        strength: PyTree,
        *,
        mask: Mask = None,
        center: Center = None,
        layout: Layout | None = None,
    ) -> None:
        super().__init__(mask=mask, center=center, layout=layout)
        require_non_negative(**{f"the strength of {self.name}": strength})
        self.strength = strength

    @abstractmethod
    def prox(self, point: PyTree, metric: PyTree, strength: PyTree) -> PyTree:
        """`argmin ½ Σ metric·(x − point)² + strength·ψ(x)`. The metric may hold zeros."""

    def value(self, point: PyTree, strength: PyTree) -> jax.Array:
        """`strength·ψ(point)`. It is optional.

        Regret and a step with a budget need it. Without it, under Adam or SOAP, the penalty can
        erase a weight that has had no gradient.
        """
        raise NotImplementedError(f"{self.name} does not define value(point, strength)")


class Constraint(Term, ABC):
    """A closed set. Subclass it to add your own.

    Its methods get pytrees shaped like the parameters, with None for leaves that are masked out.
    Set `separable = True` if the set is a product of intervals, and `is_convex = False` if it is
    not convex: the solvers that need convexity then refuse it.

    With `is_discrete = True` it is a choice of zeros or levels, for which `proximal` takes Adam's
    preconditioner by default. With `is_grid = True` it gets latent weights, and updates in at least
    float32. With `needs_euclidean_metric = True` it is refused under any preconditioner.

    Args:
        mask: as in `adaprox.l1`.
        center: as in `adaprox.l1`. The methods then get `x − center`.
        layout: from `adaprox.layout`. The methods then get kernels alone.

    Examples:
        >>> import adaprox, jax, jax.numpy as jnp
        >>> class Positive(adaprox.Constraint):
        ...     def project(self, point, metric):
        ...         return jax.tree.map(jax.nn.relu, point)
        >>> print(adaprox.prox(jnp.array([-1.0, 2.0]), 1.0, constraint=Positive()))
        [0. 2.]
    """

    is_convex = True
    is_discrete = False  # it is a choice of zeros or of levels, which any metric can guide
    is_grid = False  # a small step leaves a weight where it is, and a rounding takes it off the set
    needs_euclidean_metric = False

    @abstractmethod
    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        """`argmin ½ Σ metric·(x − point)²` over the set. The metric may hold zeros."""

    def safe_range(self, point: PyTree) -> tuple[PyTree, PyTree] | None:
        """The corners of a box inside the set that holds the feasible `point`. Optional.

        The rounding in `optax.apply_updates` is steered to stay within it.
        """
        return None

    def at_step(self, count: jax.Array) -> Self:
        """The set in the step that follows `count` others, if it changes with time. Optional."""
        return self

    def for_dtype(self, dtype: np.dtype) -> Self:
        """The set for weights that are stored in `dtype`, if that matters to it. Optional."""
        return self

    def for_leaves(self, stored: PyTree) -> Self:
        """The set for these weights, which are its own. By default, that of the narrowest dtype."""
        return self.for_dtype(narrowest_dtype(stored))

    def cold_start(self, params: PyTree) -> PyTree:
        """What an optimiser's state first holds for it, if each step starts from the last one's."""
        return None

    def warm_started(
        self, last: PyTree, aim: Callable[[], tuple[PyTree, PyTree]], is_due: jax.Array
    ) -> tuple[Self, PyTree]:
        """The set for this step, and the state's next value. `aim` gives the point and metric."""
        return self, last

    def has_joint_step(self, penalty: Penalty) -> bool:
        """Whether it is solved exactly with this penalty. Optional; `l2_squared` always is."""
        return penalty.separable and self.separable

    def joint_step(self, penalty: Penalty, point: PyTree, metric: PyTree) -> PyTree | None:
        """That solution, on the whole tree. None if it is the penalty's step, then `project`."""
        return None


Constraints: TypeAlias = Constraint | tuple[Constraint, ...] | None
"""A set, or a tuple of sets that all hold."""
