"""Gives the loss's layout to what cannot do without one, where a config has named no axes."""

import re
from dataclasses import replace

import jax.numpy as jnp

from adaprox.algorithms.by_name.family import Family
from adaprox.metrics.matrix.kronecker import MAX_SIZE, loses_a_side
from adaprox.tasks.named_arrays import Named

_SETS_ALONG_INPUTS = {"n_of_m", "quantized", "spectral_ball"}


def with_needed_layout(family: Family, weights: Named) -> Family:
    """`family`, with `layout: true` where a leaf of three axes or more would else be refused."""
    keys = {*dict(family.options), *family.number_keys}
    shapes = {name: jnp.shape(x) for name, x in weights.items()}
    added = []
    if family.name == "soap" and not keys & {"layout", "axis"}:
        max_size = family.option("max_size", MAX_SIZE)
        if any(loses_a_side(shape, max_size) for shape in shapes.values()):
            added.append(("layout", True))
    of_sets = {key.split(".")[1] for key in keys if key.startswith("constraint.")}
    if of_sets & _SETS_ALONG_INPUTS and not of_sets & {"layout", "axis"}:
        mask = family.option("constraint.mask", "")
        if any(len(shape) > 2 and re.search(mask, name) for name, shape in shapes.items()):
            added.append(("constraint.layout", True))
    return replace(family, options=(*family.options, *added))
