"""Checkpoints name each array by its path, so a change here makes users' checkpoints unreadable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization, traverse_util

import adaprox
from tests.release.cases import RELEASES

pytestmark = pytest.mark.quick

RECORD = RELEASES["0.1.0"] / "state_layouts.txt"

# A lazy table's columns have no names. These are the row's values after the step below.
COLUMNS = {
    "adagrad": [2.375, 16, 0.5, 0],  # weight, sum of squares, the clock's dose at the last visit
    "adagrad_da": [16, 3, 2],  # sum of squares, start, gradient sum
    "ftrl_proximal": [16, 2.5],  # sum of squares, the point before the penalty
    "ogd": [0.5, 0.5, 0],  # weight, the clock's dose at the last visit
    "rda": [3, 2],  # start, gradient sum
}


def paths(optimizer):
    """Those of empty nodes too: Flax refuses a checkpoint whose fields differ in any way."""
    state = serialization.to_state_dict(jax.eval_shape(optimizer.init, jnp.zeros(3)))
    flat = traverse_util.flatten_dict(state, keep_empty_nodes=True, sep="/")
    return sorted(f"{path}:{x.dtype}" if hasattr(x, "dtype") else path for path, x in flat.items())


def layouts():
    for name in COLUMNS:
        for form, module in {"dense": adaprox, "lazy": adaprox.lazy}.items():
            for penalty in (None, adaprox.l1(lambda count: 1.0)):
                title = f"{name}, {form}, {'scheduled l1' if penalty else 'no penalty'}"
                yield " ".join([f"{title}:", *paths(getattr(module, name)(0.5, penalty=penalty))])


def test_key_paths_never_change():
    """The one change is a lazy state's `skipped`, which `adaprox.lazy.migrate` fills in."""
    released = RECORD.read_text().splitlines()
    assert list(layouts()) == [
        line.replace(" table:", " skipped:int32 table:") for line in released
    ]


@pytest.mark.parametrize("name", COLUMNS)
def test_the_columns_of_a_lazy_table_never_change(name):
    optimizer = getattr(adaprox.lazy, name)(0.5, penalty=adaprox.l1(1.0))
    state = jax.jit(optimizer.update)(optimizer.init(jnp.array([3.0])), jnp.array(0), 4.0)
    np.testing.assert_allclose(state.table[0], COLUMNS[name], rtol=1e-6)
