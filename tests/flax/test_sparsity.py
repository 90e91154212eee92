import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import adaprox

pytestmark = [pytest.mark.quick, pytest.mark.integration]


def test_counts_for_each_leaf_and_in_all():
    kernel = np.float32([[0, 1, 0], [0, 2, 3]])
    params = {"dense": {"kernel": kernel, "bias": jnp.zeros(3)}, "t": 0.0, "step": jnp.array(0)}
    report = adaprox.sparsity(params, axis=0)
    assert report.leaves == {
        "dense/bias": (3, 3, 1, 1),
        "dense/kernel": (6, 3, 3, 1),
        "t": (1, 1, 0, 0),
    }
    assert report.total == (10, 7, 4, 2) and report.total.zero_share == 0.7
    assert str(report).splitlines()[-1].split() == ["all", "10", "7", "70.0%", "4", "2"]


def test_an_nnx_model_beside_its_start():
    model = nnx.Linear(4, 3, rngs=nnx.Rngs(0))
    start = nnx.state(nnx.clone(model))
    model.kernel[...] = model.kernel[...].at[0, 0].add(1)
    assert adaprox.sparsity(nnx.state(model), center=start).leaves["kernel"] == (12, 11, 4, 3)
    assert adaprox.sparsity(model).leaves.keys() == {"bias", "kernel"}


def test_names_stay_text():
    assert "\x1b" not in str(adaprox.sparsity({"\x1b[2Jw": jnp.ones(1)}))


def test_a_tree_with_no_weights_is_refused():
    with pytest.raises(ValueError, match="no weights"):
        adaprox.sparsity(object())
