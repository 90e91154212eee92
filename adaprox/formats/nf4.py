"""NormalFloat4 (Dettmers and others, QLoRA, 2023): 16 quantiles of the normal distribution."""

import jax

from adaprox.formats.bits import bytes_of, nibble_pairs
from adaprox.formats.levels import LevelTable
from adaprox.formats.scaled import Scaled

# As the paper lists them. Worked out again, they would differ from a runtime's in the last digit.
BELOW = 1.0, 0.6961928, 0.52507305, 0.3949175, 0.28444138, 0.18477343, 0.091050036
ABOVE = 0.0795803, 0.1609302, 0.2461123, 0.33791524, 0.44070983, 0.562617, 0.72295684, 1.0


def _lay_out(codes: jax.Array, scale: jax.Array) -> list[jax.Array]:
    return [bytes_of(scale), nibble_pairs(codes)]


NF4 = Scaled("nf4", LevelTable((*(-x for x in BELOW), 0, *ABOVE)), _lay_out)
