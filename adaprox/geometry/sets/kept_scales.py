"""Refits the scales that an optimiser keeps, for all the leaves in one program."""

import functools
from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.sharding import REPLICATED, is_on_one_device, replicated, with_out_sharding
from adaprox.formats.format import Format, Scales
from adaprox.formats.groups import Groups

LEAST_METRIC = 1e-25  # so that no group's is all 0


class ToRefit(NamedTuple):
    v: jax.Array
    h: jax.Array
    last: Scales


def refitted(leaves: list[ToRefit], forms: list[tuple[Format, Groups]]) -> list[Scales]:
    """Joining them could move sharded leaves, so on a mesh they stay apart."""
    leaves, together = jax.lax.stop_gradient(leaves), defaultdict(list)
    for i, (leaf, (format, groups)) in enumerate(zip(leaves, forms, strict=True)):
        together[format, groups.size, leaf.v.dtype, is_on_one_device(leaves) or (i,)].append(i)
    found: dict[int, Scales] = {}
    for (format, *_), members in together.items():
        step = functools.partial(_as_one_matrix, format, tuple(forms[i][1] for i in members))
        scales = with_out_sharding(REPLICATED, step, [leaves[i] for i in members])
        found.update(zip(members, jax.tree.map(replicated, scales), strict=True))
    return [found[i] for i in range(len(leaves))]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _as_one_matrix(format: Format, groups: tuple[Groups, ...], leaves: list[ToRefit]) -> Scales:
    def columns(own: Groups, leaf: ToRefit) -> ToRefit:
        leaf = leaf._replace(h=jnp.broadcast_to(leaf.h, leaf.v.shape))
        return jax.tree.map(own.as_columns, leaf)

    v, h, last = jax.tree.map(lambda *x: jnp.concatenate(x, 1), *map(columns, groups, leaves))
    arrays, structure = jax.tree.flatten(format.refit(v, jnp.maximum(h, LEAST_METRIC), last))
    ends = np.cumsum([leaf.v.size // own.size for leaf, own in zip(leaves, groups, strict=True)])
    parts = zip(*(jnp.split(x, ends[:-1], 1) for x in arrays), strict=True)
    return [
        jax.tree.unflatten(structure, map(own.from_columns, each))
        for own, each in zip(groups, parts, strict=True)
    ]
