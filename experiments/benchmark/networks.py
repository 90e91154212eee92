"""A step on a transformer's tree under each geometry, beside `optax.adam`."""

import itertools
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import adaprox
from experiments.benchmark.timing import at_most, optax_step, race, show

RATE = 1e-3
OPTIMIZERS: dict[str, Callable[..., optax.GradientTransformation]] = {
    "adam": adaprox.adam,
    "adagrad": adaprox.adagrad,
    "ftrl_proximal": adaprox.ftrl_proximal,
}


def transformer(rng: np.random.Generator, scale: float, layers: int, width: int) -> dict[str, Any]:
    def normal(*shape: int) -> jax.Array:
        return jax.numpy.asarray(scale * rng.standard_normal(shape, np.float32))

    def layer() -> dict[str, Any]:
        sides = {"qkv": (1, 3), "out": (1, 1), "up": (1, 4), "down": (4, 1)}
        return {
            name: {"kernel": normal(i * width, o * width), "bias": normal(o * width)}
            for name, (i, o) in sides.items()
        } | {name: {"scale": normal(width), "bias": normal(width)} for name in ("norm1", "norm2")}

    return {
        "embedding": normal(width * 128 // 3, width),
        "layers": [layer() for _ in range(layers)],
    }


def matrices(params: Any) -> Any:
    return jax.tree.map(lambda x: x.ndim == 2, params)


def geometries(params: Any) -> dict[str, tuple[dict[str, Any], float, float]]:
    """Each one's arguments, and its targets for a step and for compilation. All the sets bind."""
    units: dict[str, Any] = {"axis": 0, "mask": matrices}
    l1_norm, l2_norm = (float(optax.tree.norm(params, order)) for order in (1, 2))
    return {
        "none": ({}, 1.1, 2),
        "l1": ({"penalty": adaprox.l1(1e-4)}, 1.5, 2),
        "box": ({"constraint": adaprox.box(-0.1, 0.1)}, 1.5, 2),
        "n_of_m": ({"constraint": adaprox.n_of_m(2, 4, mask=matrices)}, 4, 4),
        "group_l2": ({"penalty": adaprox.group_l2(1e-2, **units)}, 5, 4),
        "top_groups": ({"constraint": adaprox.top_groups(0.5, **units)}, 5, 4),
        "group_linf": ({"penalty": adaprox.group_linf(1e-2, **units)}, 8, 4),
        "l2_ball, each unit": ({"constraint": adaprox.l2_ball(0.5, **units)}, 8, 4),
        "l1_ball, each unit": ({"constraint": adaprox.l1_ball(5.0, **units)}, 8, 4),
        "top_k": ({"constraint": adaprox.top_k(0.1)}, 12, 4),
        "l2_ball": ({"constraint": adaprox.l2_ball(l2_norm / 2)}, 12, 4),
        "l1_ball": ({"constraint": adaprox.l1_ball(l1_norm / 2)}, 12, 4),
    }


class Compiled(NamedTuple):
    work: Callable[[], Any]
    seconds: float  # to trace and to compile
    copies: float  # of the weights, in temporaries


def compiled(optimizer: optax.GradientTransformation, params: Any, batches: list[Any]) -> Compiled:
    carry = jax.tree.map(jax.numpy.copy, (params, optimizer.init(params)))
    jax.clear_caches()
    began = time.perf_counter()
    step = jax.jit(optax_step(optimizer), donate_argnums=0).lower(carry, batches[0]).compile()
    seconds, gradients = time.perf_counter() - began, itertools.cycle(batches)

    def work() -> Any:
        nonlocal carry
        carry = step(carry, next(gradients))
        return carry

    memory: Any = step.memory_analysis()
    return Compiled(work, seconds, memory.temp_size_in_bytes / (4 * optax.tree.size(params)))


def measure(options: Namespace) -> None:
    rng, size = np.random.default_rng(0), (1, 12) if options.quick else (12, 192)
    params, batches = transformer(rng, 0.05, *size), [transformer(rng, 0.01, *size) for _ in "abc"]
    cases = dict(list(geometries(params).items())[: 2 if options.quick else None])
    for name in ["adam"] if options.quick else OPTIMIZERS:
        rows = []
        for geometry, (arguments, step_target, compile_target) in cases.items():
            theirs = compiled(optax.adam(RATE), params, batches)
            ours = compiled(OPTIMIZERS[name](RATE, **arguments), params, batches)
            their_step, our_step = race(theirs.work, ours.work, rounds=21)
            step = at_most(step_target, our_step / their_step)
            compilation = at_most(compile_target, ours.seconds / theirs.seconds)
            rows.append(
                (geometry, our_step * 1e3, step, ours.seconds, compilation, at_most(3, ours.copies))
            )
        show(
            f"{name} on {len(jax.tree.leaves(params))} leaves, {optax.tree.size(params):,} weights",
            [
                "geometry",
                "step, ms",
                "over optax.adam",
                "compiling, s",
                "over optax.adam",
                "copies",
            ],
            rows,
        )
