"""MXFP4, of the Open Compute Project's Microscaling Formats: FP4 numbers times a power of two."""

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.formats.bits import fields
from adaprox.formats.levels import LevelTable
from adaprox.formats.scale_search import Fitting, Line, chosen, relative
from adaprox.formats.scaled import OnLevels

# As in ggml, the numbers are doubled, and an exponent `e` stands for the scale 2^(e − 128).
DOUBLED = LevelTable((-12, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 12))
ZERO, SIGN = 7, 8  # the code of 0, and the bit of a negative number
LEAST, MOST, NAN = 2, 252, 255  # exponents. Between the first two, every level is a normal float32
MANTISSA_BITS = 23


class PowersOfTwo(OnLevels):
    def expand(self, scales: jax.Array) -> Line:
        power = jax.lax.bitcast_convert_type((scales.astype(np.int32) - 1) << MANTISSA_BITS, "f4")
        return Line(jnp.where(scales == NAN, jnp.nan, power), jnp.zeros_like(power))

    def fit(self, v: jax.Array, h: jax.Array) -> jax.Array:
        """It tries the exponent that puts the furthest weight at 8 or more, and its neighbours."""
        peak = abs(v := v.astype(np.float32)).max(0, keepdims=True)
        usual = (jax.lax.bitcast_convert_type(peak, np.int32) >> MANTISSA_BITS) - 2
        options = jnp.clip(jnp.stack([usual, usual + 1, usual - 1]), LEAST, MOST).astype(np.uint8)
        best = chosen(options, Fitting(self.levels).best_of(v, relative(h), self.expand(options)))
        return jnp.where(jnp.isfinite(peak), best, NAN)


def _lay_out(codes: jax.Array, exponents: jax.Array) -> list[jax.Array]:
    return [exponents, fields(jnp.where(codes < ZERO, SIGN + ZERO - codes, codes - ZERO), 4, 16)]


MXFP4 = PowersOfTwo("mxfp4", DOUBLED, _lay_out, 32)
