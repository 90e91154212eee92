"""No matrix that a mask chooses is skipped in silence, and no vector is taken for a matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import adaprox

pytestmark = pytest.mark.quick

SHAPES = {"words": (8, 8), "up": (8, 6), "gate": (8, 6), "bias": (6,), "head": (6, 4)}
PARAMS = {k: np.random.default_rng(0).standard_normal(shape, "f") for k, shape in SHAPES.items()}
IDS = np.arange(8)


def apply(params, ids):
    x = params["words"][ids]
    return (jnp.tanh(x @ params["up"] + params["bias"]) * (x @ params["gate"])) @ params["head"]


LAYOUT = adaprox.layout(apply, PARAMS, IDS)
TERMS = {
    "n_of_m": functools.partial(adaprox.n_of_m, 2, 4),
    "quantized": functools.partial(adaprox.quantized, 4),
    **{
        name: functools.partial(getattr(adaprox, name), 0.5)
        for name in (
            "top_k",
            "top_groups",
            "top_units",
            "group_l2",
            "group_linf",
            "sphere",
            "l1_ball",
            "l2_ball",
            "spectral_ball",
        )
    },
}


def assert_refused(term, cause):
    kind = "penalty" if isinstance(term, adaprox.Penalty) else "constraint"
    with pytest.raises(ValueError, match=cause):
        adaprox.prox(PARAMS, 1.0, **{kind: term})
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(adaprox.ogd(0.1, **{kind: term}).init, PARAMS)


@pytest.mark.parametrize("name", TERMS)
def test_a_table_that_a_mask_chooses_is_not_skipped_and_a_mask_needs_a_kernel(name):
    term = TERMS[name](layout=LAYOUT, mask="words|up|gate")
    if name in ("n_of_m", "quantized", "top_k"):
        assert (adaprox.prox(PARAMS, 1.0, constraint=term)["words"] != PARAMS["words"]).any()
    else:
        assert_refused(term, f"of {name} chooses .*'words'")
    assert_refused(TERMS[name](layout=LAYOUT, mask="bias"), f"{name} applies to no")


@pytest.mark.parametrize(
    ("name", "mask", "cause"),
    [
        ("n_of_m", "up|head", "'head' .* has inputs that 4 does not divide"),
        ("top_groups", "up|head", "'head' .* gives the model's own outputs"),
        ("group_l2", "up|head", "'head' .* gives the model's own outputs"),
        ("top_units", "up", "'up', but not all of 'gate', which make the same units"),
    ],
)
def test_a_mask_that_chooses_a_kernel_which_would_stay_is_refused(name, mask, cause):
    assert_refused(TERMS[name](layout=LAYOUT, mask=mask), cause)


def test_compress_and_pack_refuse_such_a_mask_too():
    units = adaprox.top_groups(2, mask="w|up")
    with pytest.raises(ValueError, match=r"'words' .* is a table"):
        adaprox.compress(lambda *x: apply(*x).sum(), PARAMS, [IDS], units)
    with pytest.raises(ValueError, match=r"'head' .* does not divide"):
        adaprox.pack(PARAMS, adaprox.n_of_m(2, 4, layout=LAYOUT, mask="head"))


@pytest.mark.parametrize("mask", [None, "up|gate|bias"])
def test_what_no_mask_chooses_stays_and_so_do_vectors(mask):
    found = adaprox.prox(PARAMS, 1.0, constraint=adaprox.n_of_m(2, 4, layout=LAYOUT, mask=mask))
    zeros = {name: np.mean(np.asarray(x) == 0) for name, x in found.items()}
    assert zeros == {"words": 0, "up": 0.5, "gate": 0.5, "bias": 0, "head": 0}


@pytest.mark.parametrize("name", ["n_of_m", "spectral_ball"])
def test_with_no_layout_a_vector_is_spared_unless_it_is_chosen_alone(name):
    params = {"scale": np.ones(8, "f"), "up": PARAMS["up"], "count": np.float32(3)}
    both = adaprox.prox(params, 1.0, constraint=TERMS[name]())
    assert_array_equal(both["scale"], 1)
    assert both["count"] == 3
    assert_array_equal(both["up"], adaprox.prox(params["up"], 1.0, constraint=TERMS[name]()))
    alone = adaprox.prox(params, 1.0, constraint=TERMS[name](mask="scale"))
    assert_array_equal(alone["scale"], adaprox.prox(params["scale"], 1.0, constraint=TERMS[name]()))
    assert np.sum(alone["scale"]) <= 4
