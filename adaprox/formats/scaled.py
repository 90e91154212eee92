"""Formats in which a group has one float16 scale, and perhaps a float16 shift."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.formats.exact_scales import exact_scales
from adaprox.formats.format import Format, Scales
from adaprox.formats.levels import Integers, Levels
from adaprox.formats.scale_search import Fitting, Line, chosen, in_float16, relative, within_reach

ByteLayout = Callable[[jax.Array, Scales], list[jax.Array]]  # the fields of a group, in order


@dataclass(frozen=True, repr=False)
class OnLevels(Format):
    """A weight is `scale·level + shift`. `expand` gives those two as a `Line`."""

    name: str
    levels: Levels
    lay_out: ByteLayout
    group_size: int | None = None
    has_shift: bool = False

    @property
    def has_zero(self) -> bool:  # type: ignore[override]
        return 0 in self.levels.values and not self.has_shift

    def round(self, v: jax.Array, scales: Line) -> jax.Array:
        return self.levels.code_of(scales.position(v))

    def decode(self, codes: jax.Array, scales: Line) -> jax.Array:
        return _with_unsigned_zeros(scales.at(self.levels.value_of(codes)))

    def nearest(self, v: jax.Array, scales: Line) -> jax.Array:
        return _with_unsigned_zeros(scales.at(self.levels.nearest(scales.position(v)))).astype(
            v.dtype
        )

    def to_bytes(self, codes: jax.Array, scales: Scales) -> jax.Array:
        return jnp.concatenate(self.lay_out(codes, scales))


def times(scale: jax.Array, factors: jax.Array) -> jax.Array:
    return in_float16(scale.astype(factors.dtype) * factors)


def _with_unsigned_zeros(x: jax.Array) -> jax.Array:
    """As after `optax.apply_updates`, though a scale may be negative."""
    return jnp.where(x == 0, 0, x)


class Scaled(OnLevels):
    """Its scales are one array, or with a shift a `Line` of two."""

    @property
    def is_uniform(self) -> bool:  # type: ignore[override]
        return isinstance(self.levels, Integers) and not self.has_shift

    @property
    def _fitting(self) -> Fitting:
        return Fitting(self.levels, np.inf if self.has_shift else None)

    def expand(self, scales: Scales) -> Line:
        line = scales if self.has_shift else Line(scales, jnp.zeros_like(scales))
        return Line(*(x.astype(np.float32) for x in line))

    def fit(self, v: jax.Array, h: jax.Array) -> Scales:
        fitting, v, h = self._fitting, within_reach(v), relative(h)
        lines = fitting.search(v, h), fitting.covering(v)
        both = self._stored(jax.tree.map(lambda *x: jnp.stack(x), *lines))
        return chosen(both, fitting.best_of(v, h, self.expand(both)))

    def refit(self, v: jax.Array, h: jax.Array, scales: Scales) -> Scales:
        line = self._fitting.follow(within_reach(v), h.astype(np.float32), self.expand(scales))
        return self._stored(line)

    def rescaled(self, scales: Scales, factors: jax.Array) -> Scales:
        return jax.tree.map(lambda x: times(x, factors), scales)

    def recover(self, x: np.ndarray) -> Scales:
        one_part = np.asarray(x, np.float32)[None]
        scale, _, less, _ = exact_scales(one_part, self._fitting, Integers(1, 1))
        return Line(jnp.asarray(scale), jnp.asarray(-less)) if self.has_shift else scale

    def _stored(self, line: Line) -> Scales:
        return Line(*map(in_float16, line)) if self.has_shift else in_float16(line.scale)
