"""Terms whose leaves do not meet are each solved on their own."""

import chex
import jax
import numpy as np
import optax
import pytest

import adaprox
from tests.reference import run

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
START = {name: np.float32(RNG.normal(size=(8, 4))) for name in "abc"}
GRADIENTS = jax.tree.map(lambda x: np.float32(RNG.normal(size=(5, *x.shape))), START)


def group_l2(**where):
    return adaprox.group_l2(0.5, **where)


def box(**where):
    return adaprox.box(-0.1, 0.1, **where)


CASES = {
    "group_l2_and_box": (
        {"penalty": group_l2(mask="a"), "constraint": box(mask="b|c")},
        {"a": {"penalty": group_l2()}, "bc": {"constraint": box()}},
    ),
    "two_n_of_m": (
        {"constraint": (adaprox.n_of_m(2, 4, mask="a"), adaprox.n_of_m(1, 8, mask="b"))},
        {
            "a": {"constraint": adaprox.n_of_m(2, 4)},
            "b": {"constraint": adaprox.n_of_m(1, 8)},
            "c": {},
        },
    ),
    "l1_across_two_sets": (
        {
            "penalty": adaprox.l1(0.2),
            "constraint": (adaprox.top_k(9, mask="a|b"), adaprox.simplex(mask="c")),
        },
        {
            "ab": {"penalty": adaprox.l1(0.2), "constraint": adaprox.top_k(9)},
            "c": {"penalty": adaprox.l1(0.2), "constraint": adaprox.simplex()},
        },
    ),
    "a_box_across_two_penalties": (
        {
            "penalty": (adaprox.l1(0.2, mask="a"), adaprox.l1(0.5, mask="b", center=0.05)),
            "constraint": box(),
        },
        {
            "a": {"penalty": adaprox.l1(0.2), "constraint": box()},
            "b": {"penalty": adaprox.l1(0.5, center=0.05), "constraint": box()},
            "c": {"constraint": box()},
        },
    ),
    "a_latent_copy_for_the_quantised_alone": (
        {
            "constraint": (
                adaprox.quantized(4, mask="a"),
                adaprox.l2_ball(0.2, mask="b|c", center="init"),
            )
        },
        {
            "a": {"constraint": adaprox.quantized(4)},
            "bc": {"constraint": adaprox.l2_ball(0.2, center="init")},
        },
    ),
}


@pytest.mark.parametrize(("together", "apart"), CASES.values(), ids=CASES)
def test_each_is_solved_on_its_own_leaves(together, apart):
    labels = {name: label for label in apart for name in label}
    each = optax.partition({label: adaprox.adam(0.1, **x) for label, x in apart.items()}, labels)
    found, expected = (run(x, START, GRADIENTS)[0] for x in (adaprox.adam(0.1, **together), each))
    chex.assert_trees_all_close(found, expected, rtol=0, atol=1e-6)


def test_a_mask_that_is_a_function_sees_the_whole_tree():
    def all_but_the_last(params):
        return {name: x.ndim == 2 and name != max(params) for name, x in params.items()}

    found, expected = (
        adaprox.prox(START, 1.0, penalty=adaprox.l1(0.1), constraint=adaprox.n_of_m(2, 4, mask=x))
        for x in (all_but_the_last, "a|b")
    )
    chex.assert_trees_all_equal(found, expected)
    assert np.count_nonzero(found["b"]) <= 16 < np.count_nonzero(found["c"])


def test_strongly_convex_adagrad_with_a_strength_for_each_part():
    apart = adaprox.l2_squared(0.1, mask="a"), adaprox.l2_squared(0.2, mask="b")
    as_a_tree = adaprox.l2_squared({"a": 0.1, "b": 0.2, "c": 0.0}, mask="a|b")
    found, expected = (
        run(adaprox.strongly_convex_adagrad(0.1, penalty=x), START, GRADIENTS)[0]
        for x in (apart, as_a_tree)
    )
    chex.assert_trees_all_close(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("mask", ["a", {"a": True, "b": False}, lambda params: True])
def test_a_bad_pair_with_one_mask_is_refused_when_it_is_built(mask):
    with pytest.raises(ValueError, match="group_l2 with box"):
        adaprox.adagrad(0.1, penalty=group_l2(mask=mask), constraint=box(mask=mask))


def test_two_boxes_both_hold_after_rounding():
    boxes = adaprox.box(-0.1, 0.1, mask="a"), adaprox.box(-0.3, 0.3, mask="b")
    path = run(adaprox.ftrl_proximal(1.0, constraint=boxes), START, GRADIENTS)[0]
    assert 0.09 < abs(path["a"][1:]).max() <= np.float32(0.1)
    assert 0.29 < abs(path["b"][1:]).max() <= np.float32(0.3)


@pytest.mark.parametrize(
    ("terms", "pair"),
    [
        ({"penalty": group_l2(mask="a|b"), "constraint": box(mask="b|c")}, "group_l2 with box"),
        ({"constraint": (adaprox.top_k(3, mask="a|b"), box(mask="b"))}, "top_k with box"),
    ],
)
def test_those_that_meet_on_one_leaf_are_refused(terms, pair):
    with pytest.raises(ValueError, match=f"{pair} has no exact joint step .* mask="):
        run(adaprox.adam(0.1, **terms), START, GRADIENTS)
