"""Our reader and writer beside Orbax's own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

from adaprox.tasks.saving.orbax_format import read_header, read_tree, write_tree

TREE = {
    "list": [np.ones(2, jnp.bfloat16), None, {}, (np.zeros((3, 2), np.int8), ())],
    "numbered": {0: np.array(3.0), 2: np.eye(2, dtype=bool)},
    "record": optax.TraceState(np.full(1, 1j, np.complex64)),
    "a/b c.é": np.arange(2**21, dtype=np.uint32).reshape(2**10, -1).T,
}


def save_with_orbax(path, tree):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, tree, custom_metadata={"note": 1})


def test_each_reads_what_the_other_wrote(tmp_path):
    save_with_orbax(tmp_path / "theirs", TREE)
    write_tree(tmp_path / "ours", TREE, {"note": 1})
    with ocp.StandardCheckpointer() as orbax:
        expected = orbax.restore(tmp_path / "theirs")
        for path in (tmp_path / "ours", tmp_path / "theirs"):
            for found in (read_tree(path), orbax.restore(path)):
                assert jax.tree.structure(found) == jax.tree.structure(expected)
                chex.assert_trees_all_equal(found, expected, strict=True)
            assert read_header(path) == orbax.metadata(path).custom_metadata == {"note": 1}
        chex.assert_trees_all_equal(orbax.restore(tmp_path / "ours", TREE), TREE)


def test_an_array_that_was_overwritten_by_its_namesake_is_named(tmp_path):
    save_with_orbax(tmp_path / "w", {"a.b": np.ones(1), "a": {"b": np.zeros(1)}})
    with pytest.raises(ValueError, match=r"stored as 'a\.b', and one of them is lost"):
        read_tree(tmp_path / "w")
