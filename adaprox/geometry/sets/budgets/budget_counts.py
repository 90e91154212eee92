"""How many a budget keeps: from a count or a share, and from how far its ramp has come."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from adaprox.core.precision import divide
from adaprox.core.validation import known_numbers, require_constant

Ramp: TypeAlias = ArrayLike | tuple[ArrayLike, ArrayLike] | None
TICKS = 10_000  # a share that is a whole number of these, up to rounding, is taken as that


def require_keep(name: str, keep: Any) -> None:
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


def count_of(keep: Any, total: int) -> jax.Array:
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


def is_share(keep: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(keep), jnp.floating))


def ramped_count(keep: Any, total: int, slack: jax.Array | None) -> jax.Array:
    """`count_of`, and the share `slack` of those that it would drop."""
    final = count_of(keep, total)
    if slack is None:
        return final
    if is_share(keep):
        eased = count_of(keep + (1 - keep) * slack, total)
    else:
        eased = final + ((total - final).astype(slack.dtype) * slack).astype(final.dtype)
    # Rounding must not move the two ends, which a float32 cannot count to in a large model.
    return jnp.where(slack == 0, final, jnp.where(slack == 1, total, jnp.clip(eased, final, total)))


def ends_of(name: str, ramp: Ramp) -> tuple[Any, Any] | None:
    if ramp is None:
        return None
    ends = tuple(ramp) if isinstance(ramp, tuple | list) else (0, ramp)
    if len(ends) != 2:
        raise ValueError(f"{name} must be a number of steps, or (first, last), got {ramp!r}")
    for end in ends:
        require_constant(**{name: end})
    known = list(known_numbers(name, ends))
    if len(known) == 2 and not (np.isfinite(known).all() and known[1] >= max(known[0], 0)):
        raise ValueError(f"{name} must end at a step from 0 on, not before it starts, got {ramp!r}")
    if not isinstance(ramp, tuple | list | jax.core.Tracer) and 0 < known[1] < 1:
        raise ValueError(f"{name} counts steps, and is no share of the run; got {ramp!r}")
    return ends[0], ends[1]


def slack_at(ends: tuple[Any, Any], count: jax.Array) -> jax.Array:
    """It falls from 1 at the first end to 0 at the last, as a cubic."""
    now, first, last = (jnp.asarray(x, float) for x in (count, *ends))
    progress = divide(now - first, last - first, by_zero=(now >= last).astype(float))
    return (1 - jnp.clip(progress, 0, 1)) ** 3
