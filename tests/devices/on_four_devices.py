"""Tests that need four devices. JAX fixes their number at its start, so they get a new process."""

import functools
import re

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import adaprox
from adaprox.compression.one_shot.placement import DevicePlacement
from adaprox.compression.one_shot.plan import Plan
from adaprox.core.sharding import is_on_one_device
from adaprox.linear.engines.dense_engine import DenseEngine
from adaprox.metrics.matrix import eigenbases
from adaprox.rules.sample import SAMPLE_SIZE
from adaprox.runner import run
from tests import membership
from tests.registry import REGISTRY, Entry
from tests.synthetic import dataset

RNG = np.random.default_rng(0)
SPECS = {"kernel": P("x", None), "bias": P()}
START = {"kernel": np.full((8, 6), 1 / 50, np.float32), "bias": np.full(2, 1 / 50, np.float32)}
GRADIENTS = [jax.tree.map(lambda x: np.float32(RNG.normal(size=x.shape)), START) for _ in range(3)]


def with_geometry(**geometry):
    return Entry(adaprox.adagrad_da, {"learning_rate": 0.1, **geometry})


BLOCKS = {"learning_rate": 0.1, "delta": 0.1}
ENTRIES = {
    **REGISTRY,
    "adam_in_a_box": Entry(adaprox.adam, {"learning_rate": 0.1, "constraint": adaprox.box(0, 1)}),
    "rows": with_geometry(penalty=adaprox.group_l2(0.5), shared_axes=1),
    "row_peaks": with_geometry(penalty=adaprox.group_linf(0.5)),
    "columns": with_geometry(penalty=adaprox.group_l2(0.5, axis=0)),
    "linf": with_geometry(penalty=adaprox.linf(0.5), shared_axes="all"),
    "ragged_blocks": Entry(adaprox.full_matrix_adagrad, {**BLOCKS, "block_size": 5}),
    "blocks_by_device": Entry(adaprox.full_matrix_adagrad, {**BLOCKS, "block_size": 6}),
    "top_k_in_each_leaf": with_geometry(constraint=adaprox.top_k(0.5, per_leaf=True)),
    "top_rows": with_geometry(constraint=adaprox.top_groups(0.5)),
    "top_columns": with_geometry(constraint=adaprox.top_groups(0.5, axis=0)),
    "n_of_m": with_geometry(constraint=adaprox.n_of_m(1, 2)),
    "ball_about_the_start": with_geometry(constraint=adaprox.l2_ball(0.1, center="init")),
    "l1_ball": with_geometry(constraint=adaprox.l1_ball(0.5)),
    "simplex": with_geometry(constraint=adaprox.simplex(), penalty=adaprox.l1(0.1)),
}
COORDINATE_WISE = {
    "adam_in_a_box",
    "n_of_m",
    "adagrad",
    "ftrl_proximal",
    "ogd",
    "rda",
    "strongly_convex_adagrad",
    "averaged",
}
# A matrix's weights must meet.
ACROSS_DEVICES = {"full_matrix", "full_arow", "ragged_blocks", "soap", "soap_on_units"}
assert_close = functools.partial(chex.assert_trees_all_close, rtol=0, atol=2e-5)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((4,), ("x",), axis_types=(request.param,))


def exchanges(compiled):
    """Each collective in the program, with the most numbers that it carries in one array."""
    pattern = r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\("
    return {
        (name, max(int(np.prod(list(map(int, re.findall(r"\d+", s))))) for s in shapes))
        for result, name in re.findall(pattern, compiled.as_text())
        if (shapes := re.findall(r"\[(.*?)\]", result))
    }


def is_split(x):
    return x.addressable_shards[0].data.size * 4 == x.size


@functools.cache
def train(name, mesh=None):
    optimizer, extra = ENTRIES[name].build(), ENTRIES[name].extra

    def place(tree):
        shardings = mesh and jax.tree.map(lambda spec: NamedSharding(mesh, spec), SPECS)
        return jax.device_put(tree, shardings)

    def step(params, state, gradients):
        updates, state = optimizer.update(gradients, state, params, **extra)
        return optax.apply_updates(params, updates), state

    params = place(START)
    first = state = optimizer.init(params)
    compiled = jax.jit(step).lower(params, state, params).compile()
    for gradients in GRADIENTS:
        params, state = compiled(params, state, place(gradients))  # so no sharding may change
    return params, (first, state), compiled


@pytest.mark.parametrize("name", ENTRIES)
def test_sharded_weights_give_the_same_result_and_stay_apart(name, mesh):
    with jax.set_mesh(mesh):
        params, states, compiled = train(name, mesh)
    assert_close(*jax.device_get((params, train(name)[0])))
    assert is_split(params["kernel"])
    owned = [x for path, x in jax.tree.leaves_with_path(states) if "kernel" in str(path[-1])]
    assert all(map(is_split, owned)) or name in ACROSS_DEVICES

    found = exchanges(compiled)
    if name in COORDINATE_WISE:
        assert not found
    elif name not in ACROSS_DEVICES:
        # A number for each group; rank²; and the sample, which a later test holds to its size.
        most = {"columns": 6, "top_columns": 6, "sketch": 4, "proximal": SAMPLE_SIZE}.get(name, 1)
        assert all(kind == "all-reduce" and size <= most for kind, size in found), found


@pytest.mark.parametrize(
    "terms",
    [
        {"constraint": adaprox.top_k(0.3)},
        {"constraint": adaprox.l1_ball(100.0)},
        {"penalty": adaprox.group_l2(8.0, axis=0)},
    ],
    ids=["top_k", "l1_ball", "group_l2"],
)
def test_layers_share_a_solver_and_no_weight_moves(mesh, terms):
    def block(q, out, bias):
        return {"q": {"kernel": q, "bias": bias}, "out": {"kernel": out}}

    def compiled(count):
        # Whole numbers tie, and the earlier of two must win.
        drawn = np.float32(np.random.default_rng(0).normal(size=(count, 2, 64, 64)))
        layers = [block(np.round(q), np.round(out), q[0]) for q, out in drawn]
        with jax.set_mesh(mesh):
            split = jax.device_put(layers, [block(P(None, "x"), P("x"), P())] * count)
            return step.lower(split).compile(), split, layers

    step = jax.jit(lambda layers: adaprox.prox(layers, 1.0, **terms))
    (few, *_), (many, split, layers) = compiled(2), compiled(4)
    assert_close(*jax.device_get((many(split), step(layers))))
    assert few.as_text().count(" while(") == many.as_text().count(" while(")
    assert all(kind == "all-reduce" and size <= 4 * 64 for kind, size in exchanges(many))


def test_a_replicated_point_takes_a_sharded_metric(mesh):
    step = jax.jit(lambda v, h: adaprox.prox(v, h, penalty=adaprox.l2(1.0)))
    v, h = ([x, 2 * x] for x in np.float32(RNG.uniform(size=(2, 8, 4))))
    with jax.set_mesh(mesh):
        found = step(jax.device_put(v, P()), jax.device_put(h, P("x")))
    assert_close(*jax.device_get((found, step(v, h))))


def test_under_shard_map_a_replicated_leaf_stays_so(mesh):
    step = functools.partial(adaprox.prox, metric=1.0, constraint=adaprox.l2_ball(0.5, axis=1))
    v = [{"up": {"kernel": x}} for x in np.float32([RNG.normal(size=(8, 4))] * 2)]
    v[1]["up"]["kernel"], specs = v[1]["up"]["kernel"][:2], [P("x"), P()]
    with jax.set_mesh(mesh):
        found = jax.jit(jax.shard_map(step, in_specs=(specs,), out_specs=specs))(
            jax.device_put(v, specs)
        )
    assert_close(*jax.device_get((found, step(v))))


def test_units_that_span_devices_are_pruned_and_cut(mesh):
    def apply(params, x):
        hidden = jax.nn.relu(x @ params["up"])
        is_explicit = jax.typeof(hidden).sharding.spec[-1]
        return jnp.dot(hidden, params["down"], out_sharding=P() if is_explicit else None)

    shapes, specs = {"up": (3, 16), "down": (16, 2)}, {"up": P(None, "x"), "down": P("x")}
    params = {name: np.float32(RNG.normal(size=shape)) for name, shape in shapes.items()}
    half = adaprox.top_units(0.5, adaprox.layout(apply, params, x := np.ones((2, 3), np.float32)))
    step = jax.jit(lambda params: adaprox.prox(params, 1.0, constraint=half))
    wanted = step(params)
    outputs = jax.value_and_grad(lambda x: apply(wanted, x).sum())(x)
    with jax.set_mesh(mesh):
        pruned = step({k: jax.device_put(params[k], NamedSharding(mesh, specs[k])) for k in specs})
        small_apply, small = adaprox.shrink(apply, pruned, x)
        found = jax.value_and_grad(lambda x: small_apply(small, x).sum())(x)
    assert_close(*jax.device_get(((pruned, found), (wanted, outputs))))
    assert small["up"].shape == (3, 8) and all(map(is_split, [*pruned.values(), *small.values()]))


@pytest.mark.parametrize("width", [1, 4])
def test_units_that_the_devices_can_no_longer_share_evenly_are_cut(mesh, width):
    def apply(params, x):
        is_explicit = bool(mesh.explicit_axes)
        hidden = jnp.dot(x, params["up"], out_sharding=P(None, "x") if is_explicit else None)
        hidden = jax.device_put(jax.nn.relu(hidden), NamedSharding(mesh, P(None, "x")))
        hidden = hidden.reshape(len(x), 4, width).max(-1)
        return jnp.dot(hidden, params["down"], out_sharding=P() if is_explicit else None)

    params = {"up": RNG.normal(size=(3, 4 * width)), "down": RNG.normal(size=(4, 2))}
    params["down"][0], x = 0, np.ones((2, 3), np.float32)
    with jax.set_mesh(mesh):
        params = jax.device_put(params, {"up": P(None, "x"), "down": P("x")})
        small_apply, small = adaprox.shrink(apply, params, x)
        found = jax.value_and_grad(lambda x: small_apply(small, x).sum())(x)
        wanted = jax.jit(jax.value_and_grad(lambda x: apply(params, x).sum()))(x)
    assert_close(*jax.device_get((found, wanted)))
    assert small["up"].shape == (3, 3 * width)


def test_soap_gathers_a_stack_three_times_and_once_more_to_refresh(mesh):
    optimizer = adaprox.soap(0.1)
    with jax.set_mesh(mesh):
        params = jax.device_put([np.ones((16, 12), np.float32)] * 3, P("x"))
        step = jax.jit(optimizer.update).lower(params, optimizer.init(params), params).compile()
    assert len(re.findall(r" all-gather(?:-start)?\(", step.as_text())) <= 4
    assert not {kind for kind, _ in exchanges(step)} - {"all-gather", "all-reduce"}


def test_each_factor_is_decomposed_by_one_device(mesh, monkeypatch):
    sizes, decompose = [], eigenbases.decompose

    def counted(matrix):
        jax.debug.callback(lambda matrix: sizes.append(len(matrix)), matrix)
        return decompose(matrix)

    monkeypatch.setattr(eigenbases, "decompose", counted)
    jax.clear_caches()
    optimizer = adaprox.soap(0.1)
    with jax.set_mesh(mesh):
        params = jax.device_put(list(np.float32(RNG.normal(size=(3, 16, 12)))), P("x"))
        step, state = jax.jit(optimizer.update), optimizer.init(params)
        for _ in range(3):  # only the second step refreshes
            _, state = jax.block_until_ready(step(params, state, params))
    jax.effects_barrier()
    assert sorted(sizes) == [12] * 3 + [16] * 3


def test_latent_weights_exchange_only_a_sample_of_a_large_leaf(mesh):
    optimizer = adaprox.adam(0.1, constraint=adaprox.quantized(4))
    with jax.set_mesh(mesh):
        w = jax.device_put(np.ones((256, 256), np.float32), P(None, "x"))
        found = exchanges(jax.jit(optimizer.update).lower(w, optimizer.init(w), w).compile())
    assert found and all(size <= SAMPLE_SIZE for _, size in found), found


def test_a_format_trains_and_is_encoded_as_on_one_device(mesh):
    q4_0, start = adaprox.quantized(format="q4_0"), np.float32(RNG.normal(size=(64, 8)))
    optimizer = adaprox.adam(0.1, constraint=q4_0)

    @jax.jit
    def step(w, state):
        updates, state = optimizer.update(jnp.sin(w), state, w)
        return optax.apply_updates(w, updates), state

    def trained(w):
        w, state = step(*step(*step(w, optimizer.init(w))))
        return w, adaprox.encode(w, q4_0, state).blocks()

    wanted = trained(start)
    with jax.set_mesh(mesh):
        found = trained(jax.device_put(start, P("x")))
    assert is_split(found[0]) and np.mean(found[1] == wanted[1]) > 0.95


@pytest.mark.parametrize("of_weights", [P(), P("x")])
def test_sharded_batches_are_compressed_as_on_one_device(mesh, of_weights):
    def loss(params, x):
        return jnp.mean((x + jnp.tanh(x @ params["a"]).sum(1, keepdims=True) @ params["b"]) ** 2)

    def compressed(params, x):
        return adaprox.compress(loss, params, [x], adaprox.quantized(4), quick=True, progress=False)

    a, b, x = (np.float32(RNG.normal(size=shape)) for shape in [(8, 8), (1, 8), (64, 8)])
    wanted = compressed({"a": a, "b": b}, x)
    with jax.set_mesh(mesh):
        params = {"a": jax.device_put(a, of_weights), "b": jax.device_put(b, P())}
        found = compressed(params, jax.device_put(x, P("x")))
    assert_close(*jax.device_get((found, wanted)))


def test_compress_splits_its_work_and_gives_the_codes_of_one_device(mesh, monkeypatch):
    def loss(ws, x):
        return jnp.sin(functools.reduce(lambda x, w: x + jnp.tanh(x @ w), ws, x)).mean()

    def compressed():
        budget = adaprox.size_budget(1700, formats=["q4_0", "q8_0"], overhead=0)
        return adaprox.compress(loss, weights, batches, budget, encode=True, progress=False)

    def noting(plan, matrix, problem, effort, step=Plan.step):
        shards.append(problem.target.addressable_shards[0].data.shape)
        return step(plan, matrix, problem, effort)

    rng, shards = np.random.default_rng(0), []
    weights = list(np.float32(rng.normal(size=(2, 32, 32)) / 6))
    batches = list(np.float32(rng.normal(size=(2, 128, 32))))
    wanted = compressed()
    monkeypatch.setattr(Plan, "step", noting)
    with jax.set_mesh(mesh):
        found = compressed()
        rows = DevicePlacement([]).of_batch(batches[0]).addressable_shards[0].data.shape
    assert shards == [(1, 32, 8)] * 2 and rows == (128 if mesh.explicit_axes else 32, 32)
    for x, y in zip(found, wanted, strict=True):
        assert x.format == y.format and np.array_equal(x.blocks(), y.blocks())


def test_a_gather_would_be_seen(mesh):
    x = jax.device_put(np.ones(8), NamedSharding(mesh, P("x")))
    whole = jax.jit(jnp.negative, out_shardings=NamedSharding(mesh, P()))
    assert exchanges(whole.lower(x).compile()) == {("all-gather", 8)}


@pytest.mark.parametrize(("name", "batch"), [("adagrad", P()), ("ftrl_proximal", P("x"))])
def test_a_lazy_table_is_sharded_by_rows(name, batch, mesh):
    lazy = getattr(adaprox.lazy, name)(0.1, penalty=adaprox.l1(0.01), delta=0.1)
    table = np.float32(RNG.normal(size=(4000, 2)))
    batches = list(np.int32([[5, 3999, 5, 7], [-1, 5, 2000, 1]]))

    def step(state, indices):
        return lazy.update(state, indices, 1 + lazy.gather(state, indices))

    expected = lazy.materialize(functools.reduce(jax.jit(step), batches, lazy.init(table)))
    with jax.set_mesh(mesh):
        state = lazy.init(jax.device_put(table, P("x", None)))
        batches = jax.device_put(batches, batch)
        compiled = jax.jit(step).lower(state, batches[0]).compile()
        state = functools.reduce(compiled, batches, state)
        weights = lazy.materialize(state)
    assert is_split(state.table) and is_split(weights)
    assert all(size < 100 for _, size in exchanges(compiled))
    assert_close(*jax.device_get((weights, expected)))


def test_a_flax_table_is_sharded_by_rows():
    model, ids = nn.Embed(4000, 2), np.int32([[5, 3999, 5, 7], [1, 5, 2000, 1]])
    params, lazy = model.init(jax.random.key(0), ids), adaprox.lazy.adagrad(0.1)
    training = adaprox.flax.lazy_training(
        lambda p, ids: (model.apply(p, ids).sum(1) ** 2).sum(), tables=lazy, dense=optax.sgd(1)
    )
    expected = training.params(training.step(training.init(params, ids), ids)[0])
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    state = training.init(jax.device_put(params, NamedSharding(mesh, P("x"))), ids)
    compiled = jax.jit(training.step).lower(state, ids).compile()
    state, _ = compiled(state, ids)
    assert is_split(state.tables["params.embedding"].table)
    assert all(size < 100 for _, size in exchanges(compiled))
    assert_close(*jax.device_get((training.params(state), expected)))


def test_a_sweep_spreads_over_the_devices_when_they_do_not_divide_it(monkeypatch):
    config = {"algorithms": [{"name": "adagrad", "learning_rate": np.geomspace(0.1, 1, 7)}]}
    data, used, finish = dataset("binary", dense=True), set(), DenseEngine.finish

    def noting_the_device(engine, state, numbers):
        used.update(jax.tree.leaves(state)[0].devices())
        return finish(engine, state, numbers)

    monkeypatch.setattr(DenseEngine, "finish", noting_the_device)
    spread = run(config, data)
    assert len(used) == 4
    monkeypatch.setattr("adaprox.runner.devices.workers", lambda _: jax.devices()[:1])
    alone = run(config, data)
    assert spread.rows == alone.rows
    assert_close(spread.model.weights.toarray(), alone.model.weights.toarray())


def test_an_array_is_on_one_device_whatever_the_machine_has(mesh):
    def is_seen_alone(x):
        return jax.jit(is_on_one_device)({"other": jnp.ones(2), "x": x})

    assert is_seen_alone(jnp.ones(8)) and is_seen_alone(
        jax.device_put(np.ones(8), jax.devices()[3])
    )
    assert not is_seen_alone(jax.device_put(np.ones(8), NamedSharding(mesh, P("x"))))
    with jax.set_mesh(mesh):
        assert not is_seen_alone(np.ones(8))


@pytest.mark.parametrize(
    "build",
    [
        lambda layout: adaprox.soap(0.1, layout=layout, refresh_every=2),
        lambda layout: adaprox.adam(0.1, constraint=adaprox.n_of_m(2, 4, layout=layout, ramp=2)),
        lambda layout: adaprox.adam(
            0.1, constraint=adaprox.top_k(0.5, layout=layout, per_leaf=True)
        ),
        lambda layout: adaprox.adam(0.1, penalty=adaprox.group_l2(1.0, layout=layout)),
    ],
    ids=["soap", "n_of_m", "top_k", "group_l2"],
)
@pytest.mark.parametrize("spec", [P("x"), P(None, None, "x")], ids=["layers", "inputs"])
def test_a_sharded_stack_steps_as_on_one_device(mesh, build, spec):
    def apply(w, x):
        # The second leaf is the head, which is not trained.
        return jax.lax.scan(lambda x, w: (x @ w.T, None), x, w[0])[0] @ w[1]

    start, *steps = np.float32(RNG.normal(size=(4, 4, 8, 8)))
    optimizer = build(adaprox.layout(apply, (start, start[0]), start[0]))

    @jax.jit
    def train(w, *steps):
        params = (w,)
        state = optimizer.init(params)
        for gradients in steps:
            updates, state = optimizer.update((gradients,), state, params)
            params = optax.apply_updates(params, updates)
        return params[0]

    expected = train(start, *steps)
    with jax.set_mesh(mesh):
        assert_close(train(*jax.device_put([start, *steps], spec)), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("mesh", "optimizer", "dtype", "spec"),
    [
        (AxisType.Auto, "muon", jnp.bfloat16, P("x")),  # Optax's Muon takes no explicit axes
        (AxisType.Explicit, "lion", np.float32, P(None, "x")),
        (AxisType.Explicit, "adafactor", jnp.bfloat16, P("x")),
    ],
    indirect=["mesh"],
)
def test_every_set_holds_on_sharded_weights(mesh, optimizer, dtype, spec):
    with jax.set_mesh(mesh):
        path = membership.paths_in_every_set(optimizer, dtype, lambda x: jax.device_put(x, spec))
    membership.assert_every_set_holds(path)
