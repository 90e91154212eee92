"""Worked examples from the theory: where adaptivity pays, and how regret grows with curvature.

python experiments/worked_examples.py --out docs/img
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table

import adaprox
from adaprox import regret

BOX = adaprox.box(-1, 1)
Row = tuple[str, str, str]  # what was measured, its value, and what theory says


class Sizes(NamedTuple):
    features: int
    rotated_features: int
    power_law_rounds: int
    curvature_rounds: int


FULL, QUICK = Sizes(10_000, 32, 2**15, 10**6), Sizes(100, 8, 2**13, 10**5)


def hinge(margin: jax.Array) -> jax.Array:
    # Without the cut, a margin that misses 1 by a rounding error would trigger a whole step.
    return jnp.where(1 - margin > 1e-9, 1 - margin, 0)


def opposing(x: jax.Array) -> jax.Array:
    """The gradient that costs `x` the most."""
    return jnp.where(x >= 0, 1.0, -1.0)


def growth_rate(sizes: Any, values: Any) -> float:
    """The exponent of the power law that fits best."""
    return np.polyfit(np.log(sizes), np.log(values), 1)[0]


@functools.partial(jax.jit, static_argnums=(0, 2))
def unit_vector_losses(name: str, learning_rate: float, d: int, order: jax.Array) -> jax.Array:
    """The hinge losses on the unit vectors in this order, in the box ±1, on the lazy path."""
    options = {"delta": 0} if name == "adagrad" else {}
    optimizer = getattr(adaprox.lazy, name)(learning_rate, constraint=BOX, **options)

    def one_round(state: Any, index: jax.Array) -> tuple[Any, jax.Array]:
        loss, gradient = jax.value_and_grad(hinge)(optimizer.gather(state, index))
        return optimizer.update(state, index, gradient), loss

    return jax.lax.scan(one_round, optimizer.init(jnp.zeros(d)), order)[1]


def cycles(d: int, count: int = 101) -> np.ndarray:
    return np.tile(np.arange(d), count)


def stalled_loss(name: str, learning_rate: float, d: int, epsilon: float) -> float:
    """The total loss when `e_1` is first repeated until the steps of `ogd` are below `epsilon`."""
    stall = np.zeros(round((learning_rate / epsilon) ** 2), int)
    order = np.concatenate([stall, cycles(d, round(4 / epsilon))])
    return float(unit_vector_losses(name, learning_rate, d, order).sum())


@functools.partial(jax.jit, static_argnums=(0, 1))
def rotated_loss(factory: Callable[..., Any], d: int) -> jax.Array:
    """The total loss on a random orthonormal basis, in the ball of radius `√d`."""
    basis, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))
    optimizer = factory(1.0, constraint=adaprox.l2_ball(d**0.5), delta=0)
    game = regret.Game(lambda x, z: hinge(z @ x))
    return game.play(optimizer, jnp.zeros(d), basis[cycles(d)]).losses.sum()


def unit_vectors(axes: Axes, sizes: Sizes) -> list[Row]:
    d, rows = sizes.features, []
    for name, theory in ("adagrad", f"d = {d:,}"), ("ogd", "of the order of d√d"):
        per_cycle = unit_vector_losses(name, 1.0, d, cycles(d)).reshape(-1, d).sum(axis=1)
        axes.plot(np.arange(1, len(per_cycle) + 1), np.cumsum(per_cycle), label=name)
        rows.append((f"{name}, d = {d:,}", f"{per_cycle.sum():,.0f}", theory))
    axes.set(xlabel=f"cycles through {d:,} unit vectors", ylabel="total hinge loss", yscale="log")
    d = sizes.rotated_features
    for factory, theory in (adaprox.full_matrix_adagrad, f"d = {d}"), (adaprox.adagrad, "more"):
        rows.append((f"{factory.__name__}, rotated", f"{rotated_loss(factory, d):.1f}", theory))
    for name, rate in ("ogd", 1.0), ("ogd", 10.0), ("adagrad", 1.0):
        theory = "d = 100" if name == "adagrad" else "d/(2ε) = 1,000 or more"
        loss = stalled_loss(name, rate, d=100, epsilon=0.05)
        rows.append((f"{name}, η = {rate:g}, stalled", f"{loss:,.0f}", theory))
    return rows


DIMENSIONS = np.array([8, 16, 32, 64, 128])


def presence(alpha: float, d: Any) -> jax.Array:
    """The probability of each feature: `i^−α` for the first `d`, and 0 for the others."""
    rank = jnp.arange(1.0, DIMENSIONS[-1] + 1)
    return jnp.where(rank <= d, rank**-alpha, 0)


@functools.partial(jax.jit, static_argnums=(0, 3))
def power_law_regret(name: str, alpha: float, d: Any, rounds: int) -> jax.Array:
    """The regret in the box ±1, when each feature that is present pulls against its weight."""
    chance = presence(alpha, d)
    if name == "adagrad":
        optimizer = adaprox.adagrad(2**0.5, constraint=BOX, delta=0)
    else:
        sizes = {"radius": 2 * jnp.sqrt(d), "gradient_bound": jnp.sqrt(chance.sum())}
        rate = regret.tuning("ogd", horizon=rounds, **sizes).learning_rate
        optimizer = adaprox.ogd(rate, constraint=BOX)

    def adversary(t: jax.Array, x: jax.Array) -> jax.Array:
        return opposing(x) * jax.random.bernoulli(jax.random.fold_in(jax.random.key(0), t), chance)

    game = regret.Game(jnp.vdot)
    record = game.play_against(optimizer, jnp.zeros_like(chance), adversary, rounds)
    return game.regret(record, -jnp.sign(record.examples.sum(axis=0)))[-1]


def power_law(axes: Axes, sizes: Sizes) -> list[Row]:
    rounds, rows = sizes.power_law_rounds, []
    for alpha, style in (1.5, "--"), (2.0, "-"):
        # Σ i^(−α/2) is what max(log d, d^(1 − α/2)) stands for.
        theories = {
            "adagrad": [jnp.sqrt(presence(alpha, d)).sum() for d in DIMENSIONS],
            "ogd": [jnp.sqrt(d * presence(alpha, d).sum()) for d in DIMENSIONS],
        }
        for colour, (name, theory) in enumerate(theories.items()):
            regrets = np.array([power_law_regret(name, alpha, d, rounds) for d in DIMENSIONS])
            label = f"{name}, α = {alpha:g}"
            axes.plot(DIMENSIONS, regrets / rounds**0.5, f"C{colour}o{style}", label=label)
            rates = (f"d^{growth_rate(DIMENSIONS, y):.2f}" for y in (regrets, theory))
            rows.append((label, next(rates), next(rates)))
    axes.set(xlabel="features d", ylabel="regret / √T", ylim=0)
    axes.set_xscale("log", base=2)
    return rows


@functools.partial(jax.jit, static_argnums=(0, 1))
def swings(factory: Callable[..., Any], rounds: int = 16) -> jax.Array:
    """`x_2, x_3, …` on gradients that alternate, under an ℓ1 penalty."""
    gradients = (-11.0 * (-1) ** jnp.arange(rounds + 1)).at[0].set(-5.75)
    optimizer = factory(0.5, penalty=adaprox.l1(0.5), anytime=False)
    return regret.Game(jnp.multiply).play(optimizer, 0.0, gradients).iterates[1:]


def sparsity(axes: Axes, sizes: Sizes) -> list[Row]:
    mirror, dual = swings(adaprox.ogd), swings(adaprox.rda)
    for path, label in (mirror, "mirror descent (ogd)"), (dual, "dual averaging (rda)"):
        axes.plot(np.arange(1, len(path) + 1), path, "o-", label=label)
    axes.set(xlabel="update", ylabel="weight", ylim=(-3, 4.2))
    return [
        ("mirror descent swings by", f"±{abs(mirror[-1]):g}", "±2.625"),
        ("dual averaging is 0 from update", str(np.flatnonzero(dual)[-1] + 2), "12"),
    ]


@functools.partial(jax.jit, static_argnums=1)
def curvature_regret(alpha: float, rounds: int) -> tuple[jax.Array, jax.Array]:
    """The regret of `adaptive_ogd` and its bound, on `±x + c_t x²/2` with `c_t = t^−α`."""
    game = regret.Game(lambda x, z: z[0] * x + z[1] * x**2 / 2, curvature=lambda z: z[1])
    record = game.play_against(
        adaprox.adaptive_ogd(1.0), 0.0, lambda t, x: (opposing(x), (t + 1.0) ** -alpha), rounds
    )
    best = jnp.clip(-record.examples[0].sum() / record.examples[1].sum(), -1, 1)
    return game.regret(record, best), regret.bounds.adaptive_ogd(record, radius=1.0)


def last_decade(curve: jax.Array) -> tuple[np.ndarray, np.ndarray]:
    rounds = np.geomspace(len(curve) / 10, len(curve), 20).astype(int)
    return rounds, np.asarray(curve)[rounds - 1]


def curvature(axes: Axes, sizes: Sizes) -> list[Row]:
    shown, rows = np.unique(np.geomspace(10, sizes.curvature_rounds, 60).astype(int)), []
    for colour, alpha in enumerate([0, 0.125, 0.25, 0.5, 0.75, 1]):
        curve, bound = curvature_regret(float(alpha), sizes.curvature_rounds)
        rounds, values = last_decade(curve)
        if alpha == 0:
            fitted, theory = f"{np.polyfit(np.log(rounds), values, 1)[0]:.2f}·log T", "log T"
        else:
            fitted, theory = f"T^{growth_rate(rounds, values):.3f}", f"T^{min(alpha, 0.5):g}"
        label = f"α = {alpha:g}: {fitted} (theory {theory})"
        axes.loglog(shown, curve[shown - 1], f"C{colour}", label=label)
        axes.loglog(shown, bound[shown - 1], f"C{colour}:", linewidth=1)
        rows.append((f"α = {alpha:g}", fitted, theory))
    axes.set(xlabel="rounds T", ylabel="regret (dotted: its bound)")
    return rows


EXAMPLES = {
    "unit_vectors": ("Rare features", unit_vectors),
    "power_law": ("Power-law features", power_law),
    "sparsity": ("Why dual averaging is sparser", sparsity),
    "curvature": ("adaptive_ogd under curvature t^−α", curvature),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/worked_examples"))
    parser.add_argument("--quick", action="store_true", help="fewer features and rounds")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)

    for name, (title, example) in EXAMPLES.items():
        figure = Figure(figsize=(6.4, 4), layout="constrained")
        axes = figure.subplots()
        table = Table("", "measured", "theory", title=title)
        with jax.enable_x64(True):
            for row in example(axes, QUICK if options.quick else FULL):
                table.add_row(*row)
        Console().print(table)
        axes.set_title(title)
        axes.legend(fontsize="small")
        figure.savefig(options.out / f"{name}.png", dpi=90)
    print(f"The plots are in {options.out}")


if __name__ == "__main__":
    main()
