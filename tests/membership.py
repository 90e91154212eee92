"""Whether weights are in a set, decided in NumPy from the weights alone. A column is a group."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adaprox


def is_on_a_grid(columns, levels, symmetric=True):
    """Whether each column is exactly one scale times whole numbers in the set's range."""

    def fits(column):
        largest = abs(column).max()
        for top in range(1, levels):  # the whole number of the largest weight
            scale = largest / top
            codes = np.round(column / scale)
            if not np.array_equal(codes * scale, column):
                continue
            if not symmetric:
                if max(codes.max(), 0) - min(codes.min(), 0) < levels:
                    return True
            elif top <= levels // 2 if levels % 2 else np.all(codes % 2 == 1):
                return True
        return False

    return all(not column.any() or fits(column) for column in np.float64(columns).T)


def is_two_of_four(columns):
    return bool(((columns != 0).reshape(-1, 4, columns.shape[1]).sum(1) <= 2).all())


def norms(columns, order=2):
    return np.linalg.norm(columns, order, axis=0)


def _near_1(x, eps):
    return bool(abs(x - 1).max() <= max(eps, 1e-6))


# For a matrix of 16 by 8: each set, and its test, which also gets the dtype's rounding.
SETS = {
    "box": (adaprox.box(-0.1, 0.1), lambda w, _: abs(w).max() <= float(np.float32(0.1))),
    "l2_ball": (adaprox.l2_ball(0.5, axis=0), lambda w, _: norms(w).max() <= 0.5),
    "l1_ball": (adaprox.l1_ball(4.0), lambda w, _: abs(w).sum() <= 4),
    "simplex": (adaprox.simplex(0), lambda w, eps: w.min() >= 0 and _near_1(w.sum(0), eps)),
    "sphere": (adaprox.sphere(axis=0), lambda w, eps: _near_1(norms(w), eps)),
    "spectral_ball": (adaprox.spectral_ball(0.5), lambda w, _: np.linalg.norm(w, 2) <= 0.5),
    "euclidean": (
        adaprox.euclidean(optax.projections.projection_l1_sphere),
        lambda w, eps: _near_1(abs(w).sum(), 4 * eps),
    ),
    "top_k": (adaprox.top_k(0.25), lambda w, _: np.count_nonzero(w) <= 32),
    "top_groups": (adaprox.top_groups(0.5, axis=0), lambda w, _: w.any(0).sum() <= 4),
    "n_of_m": (adaprox.n_of_m(2, 4), lambda w, _: is_two_of_four(w)),
    "4 bits": (adaprox.quantized(4), lambda w, _: is_on_a_grid(w, 15)),
    "8 bits": (adaprox.quantized(8), lambda w, _: is_on_a_grid(w, 255)),
    "binary": (adaprox.quantized(levels=2), lambda w, _: is_on_a_grid(w, 2)),
    "3 bits in groups, with an offset": (
        adaprox.quantized(3, group_size=8, symmetric=False),
        lambda w, _: is_on_a_grid(np.hstack(np.split(w, 2)), 8, symmetric=False),
    ),
    "ternary 2:4": (
        (adaprox.quantized(levels=3), adaprox.n_of_m(2, 4)),
        lambda w, _: is_on_a_grid(w, 3) and is_two_of_four(w),
    ),
}

OPTIMIZERS = {
    "muon": optax.contrib.muon(0.05),
    "lion": optax.lion(0.02),
    "adafactor": optax.adafactor(0.1, min_dim_size_to_factor=4),
}


def paths_in_every_set(optimizer, dtype, place=lambda x: x, steps=12):
    """The weights after each step, with a leaf for each set. All share one compiled step."""
    rng = np.random.default_rng(0)

    def draw():
        return {name: place((rng.normal(size=(16, 8)) / 4).astype(dtype)) for name in SETS}

    def wrapped(name):
        terms = SETS[name][0]
        metric = "euclidean" if name in ("spectral_ball", "euclidean") else "adam"
        return adaprox.proximal(OPTIMIZERS[optimizer], constraint=terms, metric=metric)

    each = {name: wrapped(name) for name in SETS}

    @jax.jit
    def step(params, states, gradients):
        stepped = {k: each[k].update(gradients[k], states[k], params[k]) for k in SETS}
        updates, states = ({k: x[i] for k, x in stepped.items()} for i in (0, 1))
        return optax.apply_updates(params, updates), states

    params = jax.tree.map(jnp.asarray, draw())
    states, path = jax.jit(lambda params: {k: each[k].init(params[k]) for k in SETS})(params), []
    for _ in range(steps):
        params, states = step(params, states, draw())
        path.append(params)
    return path


def assert_every_set_holds(path):
    for name, (terms, holds) in SETS.items():
        eps = float(jnp.finfo(path[0][name].dtype).eps)
        iterates = [np.asarray(params[name]).astype(np.float64) for params in path]
        if any(each.is_grid for each in jax.tree.leaves(terms)):
            # From an arbitrary float32 across 0, no float32 update need reach a level's last bit.
            fraction, exponent = np.frexp(iterates[0])
            iterates[0] = np.ldexp(np.round(fraction * 2**21), exponent - 21)
        assert [t for t, w in enumerate(iterates) if not holds(w, eps)] == [], name
        assert abs(iterates[-1] - iterates[0]).max() > 0.01, name
