"""A step on each of a family of trees under each geometry, beside `optax.adam`."""

from argparse import Namespace
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import adaprox
from experiments.benchmark.compiled_step import compiled, streaming
from experiments.benchmark.timing import at_most, race, show
from experiments.benchmark.trees import TREES, Tree, looped

RATE = 1e-3
FIRST_STEPS = 20  # in which `top_k` also looks for layers that have had no gradient


def matrices(params: Any) -> Any:
    return jax.tree.map(lambda x: x.ndim == 2, params)


class Geometry(NamedTuple):
    terms: dict[str, Any]
    target: float  # for a step of `adam`, over one of `optax.adam`


def geometries(
    params: Any, axes: tuple[int, ...] = (0,), mask: Any = matrices
) -> dict[str, Geometry]:
    """All the sets bind. Those on units or runs take the kernels' inputs to lie along `axes`."""
    units: dict[str, Any] = {"axis": axes, "mask": mask}
    l1_norm, l2_norm = (float(optax.tree.norm(params, order)) for order in (1, 2))
    return {
        "none": Geometry({}, 1.1),
        "l1": Geometry({"penalty": adaprox.l1(1e-4)}, 1.5),
        "box": Geometry({"constraint": adaprox.box(-0.1, 0.1)}, 1.5),
        "n_of_m": Geometry({"constraint": adaprox.n_of_m(2, 4, axes[-1], mask=mask)}, 2),
        "top_groups": Geometry({"constraint": adaprox.top_groups(0.5, **units)}, 2),
        "group_l2": Geometry({"penalty": adaprox.group_l2(1e-2, **units)}, 2.5),
        "l2_ball, each unit": Geometry({"constraint": adaprox.l2_ball(0.5, **units)}, 2.5),
        "l1_ball, each unit": Geometry({"constraint": adaprox.l1_ball(5.0, **units)}, 3),
        "top_k": Geometry({"constraint": adaprox.top_k(0.1)}, 3),
        "l2_ball": Geometry({"constraint": adaprox.l2_ball(l2_norm / 2)}, 3),
        "l1_ball": Geometry({"constraint": adaprox.l1_ball(l1_norm / 2)}, 3),
    }


class Ratios(NamedTuple):
    target: float
    step: float
    over_memory: float
    compiling: float
    copies: float


def on_tree(tree: Tree, count: int | None) -> dict[str, Ratios]:
    rng = np.random.default_rng(0)
    params, *batches = (tree.drawn(rng, scale) for scale in (0.05, 0.01, 0.01))
    half = adaprox.top_units(0.5, adaprox.layout(tree.apply, params, tree.x))
    cases = {"top_units": Geometry({"constraint": half}, 2)}
    cases |= geometries(params, tree.inputs, tree.kernels)
    theirs, found = compiled(optax.adam(RATE), params, batches), {}
    for name, (terms, target) in list(cases.items())[:count]:
        ours = compiled(adaprox.adam(RATE, **terms), params, batches)
        for _ in range(FIRST_STEPS * (name == "top_k")):
            ours.work()
        their_step, step, limit = race(theirs.work, ours.work, streaming(ours.least_bytes))
        compiling = ours.seconds / theirs.seconds
        found[name] = Ratios(target, step / their_step, step / limit, compiling, ours.copies)
    return found


def measure(options: Namespace) -> None:
    trees = {"12": looped(1, 12)} if options.quick else TREES
    columns = [on_tree(tree, 2 if options.quick else None) for tree in trees.values()]
    rows = []
    for name in columns[0]:
        each = [column[name] for column in columns]
        worst = Ratios(*np.max(each, axis=0))
        bounds = at_most(worst.target, worst.step), worst.over_memory, at_most(3, worst.compiling)
        rows.append([name, *(own.step for own in each), *bounds, worst.copies])
    show(
        "A step of adam over one of optax.adam, on each tree and at the worst",
        ["geometry", *trees, "worst", "over the memory's", "compiling", "copies"],
        rows,
    )
