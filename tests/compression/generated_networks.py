"""Random networks, chained from blocks that tie, split, mix and loop over their units.

A block takes `(net, x)`, where `x` has the axes (examples, places, features).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

STACK = 3


class Net:
    """Makes the same choices and names the same leaves in each run. It draws any that it lacks."""

    def __init__(self, seed, params):
        self.rng, self.params, self.used = np.random.default_rng(seed), params, 0

    def leaf(self, *shape):
        self.used += 1
        name, rng = f"{self.used:02}", np.random.default_rng(self.used)
        if name not in self.params:
            self.params[name] = rng.normal(size=shape) / np.sqrt(shape[-2] if shape[1:] else 1)
        return self.params[name]

    def choice(self, *options):
        return options[self.rng.integers(len(options))]

    def width(self):
        return self.choice(4, 6, 8, 12)

    def dense(self, x, width=None):
        width = width or self.width()
        return x @ self.leaf(x.shape[-1], width) + self.leaf(width)

    def conv(self, x, width, groups=1):
        kernel, axes = self.leaf(3, x.shape[-1] // groups, width), ("NHC", "HIO", "NHC")
        return lax.conv_general_dilated(
            x, kernel, (1,), "SAME", dimension_numbers=axes, feature_group_count=groups
        )

    def activation(self):
        return self.choice(jax.nn.relu, jax.nn.gelu, jax.nn.softplus, jnp.cos, steep_backwards)


@jax.custom_vjp
def steep_backwards(x):
    return jnp.tanh(x)


steep_backwards.defvjp(lambda x: (jnp.tanh(x), x), lambda x, g: (3 * g * jnp.cos(x),))


@jax.custom_jvp
def gate_with_own_rule(x):
    first, second = jnp.split(x, 2, -1)
    return first * jnp.tanh(second)


gate_with_own_rule.defjvp(lambda x, t: (gate_with_own_rule(*x), sum(jnp.split(x[0] * t[0], 2, -1))))


def dense(net, x):
    return net.activation()(net.dense(x))


def gated(net, x):
    fused, width = net.dense(x, 12), 6
    return net.choice(
        lambda: fused[..., :width] * jax.nn.silu(fused[..., width:]),
        lambda: jax.nn.glu(fused),
        lambda: jnp.multiply(*jnp.unstack(fused.reshape(*x.shape[:2], 2, width), axis=2)),
        lambda: fused.reshape(*x.shape[:2], width, 2).max(-1),
        lambda: fused * jax.nn.sigmoid(net.dense(x, 12)),
        lambda: gate_with_own_rule(fused),
    )()


def residual(net, x):
    return x + net.dense(dense(net, x), x.shape[-1])


def concatenated(net, x):
    return jnp.concatenate([x, dense(net, x), *net.choice([], [x])], -1)


def padded_shortcut(net, x):
    return jnp.pad(x, [(0, 0), (0, 0), (2, 4)]) + net.dense(x, x.shape[-1] + 6)


def sliced(net, x):
    y = net.dense(x, 12)
    return net.choice(
        lambda: y[..., 3:9],
        lambda: y[..., :8] + y[..., 4:],
        lambda: y[..., 1:-1] * y[..., 2:],
        lambda: jnp.roll(y, 4, -1) + y,
        lambda: y[..., ::2],
        lambda: jnp.tile(y, 2),
        lambda: jnp.repeat(y, 2, -1),
    )()


def normed_convolution(net, x):
    y, statistics = net.conv(x, width := net.width()), net.rng.uniform(1, 2, (2, width))
    mean, variance = net.choice(statistics, (y.mean((0, 1)), y.var((0, 1))))
    return net.activation()((y - mean) * lax.rsqrt(variance + 0.1) * net.leaf(width))


def grouped_convolution(net, x):
    y = net.conv(net.conv(x, 12), net.choice(12, 24), groups=net.choice(3, 4, 12))
    shuffled = y.reshape(*y.shape[:2], 3, -1).swapaxes(2, 3).reshape(y.shape)
    return net.choice(y, shuffled)


def along_places(net, x):
    return net.choice(
        lambda: lax.reduce_window(x, -np.inf, lax.max, (1, 2, 1), (1, 1, 1), "SAME"),
        lambda: x.cumsum(1)[:, ::-1] / 3,
        lambda: x.at[:, np.array([0, 0])].add(x[:, np.array([2, 1])]),
        lambda: lax.dynamic_update_slice_in_dim(x, lax.dynamic_slice_in_dim(x, 1, 2, 1), 0, 1),
        lambda: x * jax.nn.sigmoid(net.dense(dense(net, x.mean(1, keepdims=True)), x.shape[-1])),
        lambda: x + net.dense(x.reshape(len(x), 1, -1), x.shape[-1]),
        lambda: x + net.dense(x.swapaxes(1, 2).reshape(len(x), 1, -1), x.shape[-1]),
        lambda: x + net.dense(dense(net, x.swapaxes(1, 2)), x.shape[1]).swapaxes(1, 2),
    )()


def mixed(net, x):
    y = net.dense(x, 12)
    return net.choice(
        lambda: jax.nn.standardize(y),
        lambda: jax.nn.standardize(y.reshape(*y.shape[:2], 4, 3)).reshape(y.shape),
        lambda: jax.nn.softmax(y),
        lambda: y + y.cumsum(-1),
        lambda: y + y[..., ::-1],
        lambda: y + jnp.sort(y),
        lambda: y + jnp.fft.fft(y).real,
        lambda: y + y[..., net.rng.permutation(12)],
        lambda: y + y @ net.rng.normal(size=(12, 12)),
        lambda: y + y @ jnp.cos(net.leaf(12, 12)),
        lambda: y + y @ (net.leaf(12, 12) + net.leaf(12)),
        lambda: y + y @ y.swapaxes(1, 2) @ y / 50,
        lambda: y + lax.reduce_window(y, 0.0, lax.add, (1, 1, 3), (1, 1, 1), "SAME"),
    )()


def by_place_of_unit(net, x):
    y = dense(net, x)
    return net.choice(
        lambda: y * jnp.arange(y.shape[-1]) / 4,
        lambda: y * jax.random.bernoulli(jax.random.key(0), 0.8, y.shape),
        lambda: y @ (net.leaf(y.shape[-1], 6) + net.leaf(y.shape[-1], 2) @ net.leaf(2, 6)),
    )()


def attention(net, x):
    heads, size, front = 4, net.choice(2, 3), x.shape[:2]

    def in_heads(y):
        return y.reshape(*front, -1, size)

    q, k, v = net.choice(
        lambda: [in_heads(net.dense(x, heads * size)) for _ in range(3)],
        lambda: map(in_heads, jnp.split(net.dense(x, 3 * heads * size), 3, -1)),
        lambda: jnp.moveaxis(net.dense(x, 3 * heads * size).reshape(*front, 3, heads, size), 2, 0),
        lambda: jnp.split(net.dense(x, 3 * heads * size).reshape(*front, heads, -1), 3, -1),
        lambda: jnp.split(in_heads(net.dense(x, 2 * heads * size)), [4, 6], 2),
    )()
    if k.shape == q.shape and net.choice(True, False):  # with heads folded into the batch
        q, k, v = (y.swapaxes(1, 2).reshape(-1, front[1], size) for y in (q, k, v))
        y = (jax.nn.softmax(q @ k.mT / size**0.5) @ v).reshape(-1, heads, front[1], size)
        return net.dense(y.swapaxes(1, 2).reshape(*front, -1))
    k, v = (y.repeat(heads // y.shape[2], 2) for y in (k, v))
    weights = jax.nn.softmax(jnp.einsum("bqhd,bkhd->bhqk", q, k) + net.leaf(heads)[:, None, None])
    return net.dense(jnp.einsum("bhqk,bkhd->bqhd", weights, v).reshape(*front, -1))


def stacked(net, x):
    width, act = x.shape[-1], net.activation()
    ups, downs, shared = net.leaf(STACK, width, 8), net.leaf(STACK, 8, width), net.leaf(8)
    scales, keys = net.rng.uniform(1, 2, (STACK, 8)), jax.random.split(jax.random.key(1), STACK)
    extra = net.choice(
        lambda h, key: h,
        lambda h, key: h + shared,
        lambda h, key: h * jnp.arange(8) / 4,
        lambda h, key: h * jax.random.bernoulli(key, 0.8, h.shape),
        lambda h, key: jnp.concatenate([gate_with_own_rule(h)] * 2, -1),
    )

    def hidden(x, up, scale, key):
        return extra(act(x @ up * scale), key)

    def layer(x, own):
        return x + hidden(x, *own[1:]) @ own[0] / 2, None

    def with_hidden_carried(carry, own):
        h = hidden(carry[0], *own[1:]) + carry[1]
        return (carry[0] + h @ own[0] / 2, h), None

    def experts(between):
        h = jax.vmap(hidden, (None, 0, 0, 0))(x, ups, scales, keys)
        return jax.vmap(jnp.matmul)(between(h), downs).sum(0)

    stacks = downs, ups, scales, keys
    return net.choice(
        lambda: lax.scan(layer, x, stacks)[0],
        lambda: lax.scan(jax.checkpoint(layer), x, stacks, reverse=True)[0],
        lambda: lax.scan(with_hidden_carried, (x, jnp.zeros((*x.shape[:2], 8))), stacks)[0][0],
        lambda: layer(layer(x, [a[0] for a in stacks])[0], [a[2] for a in stacks])[0],
        lambda: experts(lambda h: h),
        lambda: experts(lambda h: h + h.cumsum(0)),
        lambda: experts(lambda h: h + h[::-1]),
        lambda: experts(lambda h: h - h.mean(0)),
    )()


def branched(net, x):
    first, second = net.leaf(x.shape[-1], 8), net.leaf(x.shape[-1], 8)
    other = net.choice(jnp.tanh, jax.nn.softmax)
    return lax.cond(net.choice(True, False), lambda: x @ first, lambda: other(x @ second))


def recurrent(net, x):
    inputs, kernel = net.dense(x, 6).swapaxes(0, 1), net.leaf(6, 6)
    _, states = lax.scan(lambda h, y: (jnp.tanh(h @ kernel + y),) * 2, 0 * inputs[0], inputs)
    return states.swapaxes(0, 1)


def by_unit(function):
    """It is given the places of one unit in one example."""
    return jax.vmap(jax.vmap(function, 1, 1))


def until_small(y):
    """JAX takes no reverse derivative through such a loop."""
    return y + lax.while_loop(lambda y: abs(y).max() > 0.1, lambda y: y / 2, lax.stop_gradient(y))


def halved(y, times):
    return y + lax.fori_loop(0, times, lambda _, y: y / 2, lax.stop_gradient(y))


ENDS = np.array([3, 0, 0, 2])
# Of an array with the axes (examples, places, 6 units). These treat each unit apart.
APART = {
    "gather by unit": lambda y: y + jnp.take_along_axis(y, y.argmax(1, keepdims=True), 1),
    "gather places": lambda y: y[:, ENDS],
    "gather, mapped": by_unit(lambda y: y * y[y.argmin()]),
    "gather a range, mapped": by_unit(lambda y: y + lax.dynamic_slice(y, [y.argmax()], [2]).sum()),
    "scatter add": lambda y: y.at[:, ENDS].add(jnp.sin(y)),
    "scatter max": lambda y: y.at[:, ENDS[:2]].max(y[:, 1:3] / 2),
    "scatter set": lambda y: y.at[:, 1].set(jnp.cos(y[:, 0])),
    "segment sum": lambda y: jax.ops.segment_sum(y.swapaxes(0, 1), ENDS, 4).swapaxes(0, 1),
    "sort": lambda y: jnp.sort(y, 1),
    "argsort": lambda y: jnp.take_along_axis(jnp.sin(y), jnp.argsort(y, 1), 1),
    "top_k": lambda y: y + lax.top_k(y.mT, 2)[0].sum(-1)[:, None],
    "while, by example": lambda y: jax.vmap(halved)(y, jnp.arange(len(y))),
    "while, by unit": by_unit(until_small),
    "fori": lambda y: lax.fori_loop(0, 3, lambda i, y: jnp.sin(y) + y[:, i, None], y),
    "scan, by unit": by_unit(lambda y: lax.scan(lambda c, a: (c / 2 + a,) * 2, y[0], y)[1]),
    "cond, by unit": by_unit(lambda y: lax.cond(y[0] > 0, jnp.sin, jnp.cumsum, y)),
    "pad places": lambda y: jnp.pad(y, [(0, 0), (2, 1), (0, 0)])[:, 1:5],
    "pad between places": lambda y: lax.pad(y, 1.0, [(0, 0, 0), (-1, -2, 1), (0, 0, 0)]),
    "pad units": lambda y: jnp.pad(y, [(0, 0), (0, 0), (2, 3)], constant_values=0.5),
    "named": lambda y: checkpoint_name(jax.device_put(y), "hidden"),
    "remat": lambda y: jax.checkpoint(jnp.multiply, prevent_cse=(True, False))(y, jnp.cos(y)),
}
# These must leave whole at least the units that they mix.
ACROSS = {
    "gather units": lambda y: jnp.take_along_axis(y, jnp.argsort(y), -1),
    "gather a unit, mapped": jax.vmap(jax.vmap(lambda y: y * y[y.argmax()])),
    "scatter units": lambda y: y.at[..., ENDS].add(y[..., :4]),
    "scatter, mapped": by_unit(lambda y: y.at[y.argmax()].set(0.0)),
    "update a range": lambda y: lax.dynamic_update_slice_in_dim(y, 2 * y[..., :2], 3, 2),
    "sort units": lambda y: jnp.sort(y),
    "while, of all units": until_small,
    "scan over units": lambda y: lax.scan(lambda c, a: (c + a,) * 2, y.T[0], y.T)[1].T,
    "pad between units": lambda y: lax.pad(y, 1.0, [(0, 0, 0), (0, 0, 0), (0, 0, 1)]),
    "crop units": lambda y: lax.pad(y, 1.0, [(0, 0, 0), (0, 0, 0), (-1, 1, 0)]),
    "reflect units": lambda y: jnp.pad(y, [(0, 0), (0, 0), (2, 2)], "reflect"),
}


def indexed(net, x):
    return net.choice(*APART.values(), *ACROSS.values())(net.dense(x, 6))


BLOCKS = [
    *(dense, gated, residual, concatenated, padded_shortcut, sliced, normed_convolution),
    *(grouped_convolution, along_places, mixed, by_place_of_unit, attention, stacked, stacked),
    *(branched, recurrent, indexed, indexed, indexed),
]


def generated(seed, blocks=BLOCKS, depth=3):
    """`apply`, and parameters for inputs of the shape (any, 4, 5)."""

    def apply(params, x):
        net = Net(seed, params)
        x = net.dense(x)
        for _ in range(depth):
            x = net.choice(*blocks)(net, x)
        return net.dense(x, 3)

    params = {}
    jax.eval_shape(lambda x: apply(params, x), np.zeros((2, 4, 5)))
    return apply, params
