"""Formats whose scales are quantised too: each part of a group has a multiple of the group's."""

import itertools
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import divide
from adaprox.formats.exact_scales import exact_scales
from adaprox.formats.levels import Integers
from adaprox.formats.scale_search import Fitting, Line, chosen, in_float16, relative, within_reach
from adaprox.formats.scaled import OnLevels, times


class SuperScales(NamedTuple):
    """A weight is `d·s·level − m·t`."""

    d: jax.Array  # a float16 for the group
    s: jax.Array  # an integer for each part
    m: jax.Array | None = None
    t: jax.Array | None = None

    @property
    def lines(self) -> Line:
        """With the parts along the first axis."""
        scale = self.d.astype(np.float32) * self.s.astype(np.float32)
        if self.m is None or self.t is None:
            return Line(scale[:, None], jnp.zeros_like(scale)[:, None])
        shift = -self.m.astype(np.float32) * self.t.astype(np.float32)
        return Line(scale[:, None], shift[:, None])


@dataclass(frozen=True, repr=False)
class SuperBlocks(OnLevels):
    group_size: int = 256
    _: KW_ONLY
    part_size: int
    multiples: Integers

    @property
    def _fitting(self) -> Fitting:
        return Fitting(self.levels, 0 if self.has_shift else None)

    def expand(self, scales: SuperScales) -> Line:
        shape = self.group_size // self.part_size, self.part_size, scales.d.shape[1]
        return Line(*(jnp.broadcast_to(x, shape).reshape(-1, shape[2]) for x in scales.lines))

    def fit(self, v: jax.Array, h: jax.Array) -> SuperScales:
        """A multiple that is one more or less than the nearest may suit a part's weights better."""
        v, h = self._in_parts(within_reach(v)), self._in_parts(relative(h))
        d, s, m, t = self._stored(jax.vmap(self._fitting.search)(v, h))
        moves = itertools.product((0, -1, 1), (0, -1, 1) if self.has_shift else (0,))
        options = [
            SuperScales(d, self._moved(s, ds), m, None if t is None else self._moved(t, dt))
            for ds, dt in moves
        ]
        lines = jax.tree.map(lambda *x: jnp.stack(x, 1), *(each.lines for each in options))
        best = jax.vmap(self._fitting.best_of)(v, h, lines)[:, 0, 0]
        s, t = chosen(
            jax.tree.map(lambda *x: jnp.stack(x), *((x.s, x.t) for x in options)), best[None]
        )
        return SuperScales(d, s, m, t)

    def refit(self, v: jax.Array, h: jax.Array, scales: SuperScales) -> SuperScales:
        v, h = self._in_parts(within_reach(v)), self._in_parts(h.astype(np.float32))
        return self._stored(jax.vmap(self._fitting.follow)(v, h, scales.lines))

    def rescaled(self, scales: SuperScales, factors: jax.Array) -> SuperScales:
        d, m = jax.tree.map(lambda x: times(x, factors), (scales.d, scales.m))
        return scales._replace(d=d, m=m)

    def recover(self, x: np.ndarray) -> SuperScales:
        found = exact_scales(self._in_parts(np.asarray(x, "f4")), self._fitting, self.multiples)
        return SuperScales(*map(jnp.asarray, found[: 4 if self.has_shift else 2]))

    def _in_parts(self, x: Any) -> Any:
        return x.reshape(-1, self.part_size, x.shape[1])

    def _moved(self, multiples: jax.Array, by: int) -> jax.Array:
        return self.multiples.code_of(multiples.astype(float) + by)

    def _stored(self, lines: Line) -> SuperScales:
        def as_multiples(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            unit = in_float16(Fitting(self.multiples).covering(x).scale)
            return unit, self.multiples.code_of(divide(x, unit.astype(x.dtype)))

        of_shifts = as_multiples(-lines.shift[:, 0]) if self.has_shift else ()
        return SuperScales(*as_multiples(lines.scale[:, 0]), *of_shifts)
