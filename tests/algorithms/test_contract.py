"""What Optax and Flax expect of an optimiser, checked for every entry of the registry.

These are the clauses of `adaprox.extend.check`, and those that need Flax or known values.
Each test runs the optimiser in another setting, and must find the weights of its plain run.
The optimiser itself always runs under strict dtype and rank promotion.
"""

import contextlib
import functools
import inspect
import typing

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState

import adaprox
from adaprox.extend import optax_contract
from adaprox.extend.optax_contract import CLAUSES, OptimizerRun
from tests.registry import REGISTRY, Entry

# Exported transformations that are only parts of a chain.
PIECES = {
    "accumulate_kronecker_factors",
    "accumulate_moving_average",
    "accumulate_outer_products",
    "accumulate_squared_gradients",
    "accumulate_time",
    "constant_metric",
    "decay_weights",
    "keep_latent_copy",
    "momentum",
    "precondition",
    "project",
    "propose_with",
    "proximal_step",
    "solve_iteratively",
    "to_updates",
}


def proximal_adam(learning_rate, b1=0.9, b2=0.999):
    return optax.chain(
        adaprox.accumulate_moving_average(b2),
        adaprox.momentum(b1),
        adaprox.precondition(learning_rate),
        adaprox.proximal_step(adaprox.l2(0.05)),
        adaprox.to_updates(),
    )


ENTRIES = {**REGISTRY, "proximal_adam": Entry(proximal_adam, {"learning_rate": 0.1})}
MARKS = {
    "adagrad": [pytest.mark.quick, pytest.mark.integration],
    "proximal": pytest.mark.integration,
    "soap": pytest.mark.integration,
}
# A test below asks all that one of these does, and more.
OUTDONE = {
    optax_contract.runs_with_donated_buffers,
    optax_contract.runs_under_vmap_and_scan,
    optax_contract.keeps_its_state_in_single_precision,
    optax_contract.stays_finite_on_zero_tiny_and_large_gradients,
    optax_contract.forgets_earlier_weights_after_a_rebase,
}

# The start is on the simplex, and every number is exact in bfloat16.
START = {"kernel": np.float32([[1, 2], [4, 1], [3, 1]]) / 16, "scale": np.float32(0.25)}
STEPS = 4
GRADIENTS = jax.tree.map(
    lambda x: np.float32(np.random.default_rng(x.size).integers(-8, 9, (STEPS, *x.shape)) / 8),
    START,
)
# Two compilations round differently, and an inner solver stops within 1e-5.
assert_close = functools.partial(chex.assert_trees_all_close, rtol=0, atol=2e-5)


@contextlib.contextmanager
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def strict(optimizer):
    return optax.GradientTransformationExtraArgs(*map(strict_promotion(), optimizer))


def fresh(tree):
    return jax.tree.map(jnp.array, tree)


def at(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


def each_step(gradients):
    return [at(gradients, t) for t in range(STEPS)]


def scan(optimizer, extra, start, gradients):
    """The last weights and the last state."""
    return OptimizerRun(optimizer, start, [], extra).scan(start, each_step(gradients))


class Subject(OptimizerRun):
    def __init__(self, entry):
        super().__init__(strict(entry.build()), START, each_step(GRADIENTS), entry.extra)
        self.entry = entry

    def advance(self, carry, rounds):
        return functools.reduce(self.step, [self.gradients[t] for t in rounds], carry)

    def run(self, start, gradients):
        return jax.jit(self.scan)(start, each_step(gradients))


@pytest.fixture(scope="module", params=[pytest.param(x, marks=MARKS.get(x, ())) for x in ENTRIES])
def subject(request):
    subject = Subject(ENTRIES[request.param])
    chex.assert_tree_all_finite(subject.end)  # made now, before any test turns on float64
    yield subject
    jax.clear_caches()


@pytest.mark.quick
def test_every_exported_optimiser_is_registered():
    def gives_a_transformation(function):
        returned = typing.get_type_hints(function)["return"]
        return inspect.isclass(returned) and issubclass(returned, optax.GradientTransformation)

    exported = {name: getattr(adaprox, name) for name in adaprox.__all__}
    factories = {
        name for name, x in exported.items() if inspect.isfunction(x) and gives_a_transformation(x)
    }
    registered = {entry.factory.__name__ for entry in REGISTRY.values()}
    assert factories - registered == PIECES


@pytest.mark.integration
@pytest.mark.quick
def test_the_plain_run_moves_every_leaf(subject):
    assert isinstance(subject.entry.build(), optax.GradientTransformationExtraArgs)
    optax_contract.runs_with_donated_buffers(subject)
    for before, after in zip(*map(jax.tree.leaves, (START, subject.weights)), strict=True):
        assert abs(after - before).max() > 1e-3


def test_a_sweep_of_injected_numbers_runs_under_vmap_and_scan(subject):
    entry = subject.entry
    name, value = next(iter(entry.arguments.items()))
    injecting = optax.inject_hyperparams(entry.factory, entry.static_args)

    def run(number, gradients):
        optimizer = strict(injecting(**{**entry.arguments, name: number}))
        return scan(optimizer, subject.extra, fresh(START), gradients)[0]

    lanes = jax.tree.map(lambda g: np.stack([g / 2, g, g]), GRADIENTS)
    swept = jax.jit(jax.vmap(run))(np.float32([value, value, value / 2]), lanes)
    swept = jax.device_get(swept)
    assert_close(at(swept, 1), subject.weights)
    assert abs(swept["kernel"][2] - swept["kernel"][1]).max() > 1e-4


@pytest.mark.parametrize(
    "clause", [each for each in CLAUSES if each not in OUTDONE], ids=lambda clause: clause.__name__
)
def test_a_clause_holds(subject, clause):
    clause(subject)


def test_mixed_precision_with_none_and_empty_leaves(subject):
    def awkward(tree, *lead):
        halves = tree["kernel"].astype(jnp.bfloat16), tree["scale"].astype(jnp.float16)
        return [None, halves, np.zeros((*lead, 0, 2), np.float32), {}]

    (_, (kernel, scale), _, _), state = subject.run(awkward(START), awkward(GRADIENTS, STEPS))
    weights = optax.tree.cast({"kernel": kernel, "scale": scale}, jnp.float32)
    # Each step rounds an update and a weight to bfloat16.
    rounding = STEPS * float(jnp.finfo(jnp.bfloat16).eps) * abs(subject.weights["kernel"]).max()
    assert_close(weights, subject.weights, atol=float(rounding))
    assert not {x.dtype.name for x in jax.tree.leaves(state)} & {"bfloat16", "float16"}


def test_integer_gradients_count_as_numbers(subject):
    whole = jax.tree.map(lambda g: np.int32(8 * g[0]), GRADIENTS)
    params, state = subject.begin()
    updates, _ = jax.jit(functools.partial(subject.optimizer.update, **subject.extra))(
        whole, state, params
    )
    moved = optax.apply_updates(params, updates)
    assert_close(moved, subject.step((params, state), jax.tree.map(np.float32, whole))[0])


def test_gradients_of_any_size_leave_everything_finite(subject):
    rng, exponents = np.random.default_rng(0), [-np.inf, -38, -30, -20, 0, 0, 15, 19, 20, 30, 38]

    def draw(x, choices):
        return np.float32(rng.choice([-1, 1], x.shape) * 10.0 ** rng.choice(choices, x.shape))

    for choices in [exponents] * 10 + [[each] for each in exponents]:
        carry = subject.begin()
        for sizes in [choices] * 6 + [[0]]:
            carry = subject.step(carry, jax.tree.map(functools.partial(draw, choices=sizes), START))
            assert all(np.isfinite(x).all() for x in jax.tree.leaves(carry)), choices


def test_after_a_rebase_only_the_new_weights_matter(subject):
    def end(share):
        params = fresh({"kernel": share * START["kernel"], "scale": np.float32(1 - 0.75 * share)})
        state = adaprox.rebase(subject.advance(subject.begin(), [0, 1])[1], params)
        return subject.advance((params, state), [2])[0]

    assert optax.tree.norm(optax.tree.sub(end(1), end(0.5))) > 0.05
    optax_contract.forgets_earlier_weights_after_a_rebase(subject)


def test_master_weights_follow_the_plain_run_to_a_rounding(subject):
    optimizer = strict(adaprox.with_master_weights(subject.entry.build()))
    halves = jax.tree.map(lambda x: jnp.asarray(x, jnp.bfloat16), (START, GRADIENTS))
    weights, state = jax.jit(functools.partial(scan, optimizer, subject.extra))(*halves)
    assert_close(state.master, subject.weights)
    rounding = 2 * float(jnp.finfo(jnp.bfloat16).eps) * optax.tree.norm(subject.weights, jnp.inf)
    assert_close(optax.tree.cast(weights, jnp.float32), subject.weights, atol=float(rounding))


def test_float64(subject, x64):
    weights, state = subject.run(*jax.tree.map(np.float64, (START, GRADIENTS)))
    assert_close(weights, subject.weights)
    assert "float32" not in {x.dtype.name for x in jax.tree.leaves(state)}


def test_float32_keeps_its_dtypes_beside_float64(subject, x64):
    def mixed(tree):
        return {**tree, "scale": np.float64(tree["scale"])}

    jax.eval_shape(subject.run, mixed(START), mixed(GRADIENTS))


def test_complex_weights_turn_with_their_phase_or_are_refused(subject):
    def turned(tree):
        return jax.tree.map(lambda x: np.complex64(0.6 + 0.8j) * np.asarray(x), tree)

    if subject.entry.complex_weights:
        assert_close(subject.run(turned(START), turned(GRADIENTS))[0], turned(subject.weights))
    else:
        with pytest.raises(TypeError, match="complex weights"):
            subject.run(turned(START), turned(GRADIENTS))


@pytest.mark.quick
@pytest.mark.integration
def test_linen_train_state():
    """It never looks into an optimiser's state, so one stands for all."""
    subject = Subject(ENTRIES["ftrl_proximal"])
    state = TrainState.create(apply_fn=None, params=fresh(START), tx=subject.optimizer)
    apply = jax.jit(lambda state, gradients: state.apply_gradients(grads=gradients))
    state = state.replace(step=np.int32(0))
    for t in range(STEPS):
        state = apply(state, at(GRADIENTS, t))
    assert_close(state.params, subject.weights)


class Model(nnx.Module):
    def __init__(self, kernel, scale):
        self.kernel, self.scale = nnx.Param(jnp.array(kernel)), nnx.Param(jnp.array(scale))


def test_nnx_optimizer(subject):
    model = Model(**START)
    optimizer = nnx.Optimizer(model, subject.optimizer, wrt=nnx.Param)
    apply = nnx.jit(lambda optimizer, *arguments: optimizer.update(*arguments, **subject.extra))
    for t in range(STEPS):
        apply(optimizer, model, nnx.state(Model(**at(GRADIENTS, t))))
    assert_close(nnx.to_pure_dict(nnx.state(model)), subject.weights)


def through_orbax(tree, blank, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "checkpoint", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "checkpoint", blank)


def through_flax(tree, blank, folder):
    return serialization.from_bytes(blank, serialization.to_bytes(tree))


def test_a_checkpoint_resumes_bit_for_bit(subject, tmp_path):
    stopped = subject.advance(subject.begin(), range(1))
    for round_trip in (through_orbax, through_flax):
        restored = round_trip(stopped, subject.begin(), tmp_path)
        resumed = subject.advance(restored, range(1, STEPS))
        chex.assert_trees_all_equal(resumed, subject.end, strict=True)


@pytest.mark.parametrize("row", [(), (2,)])
@pytest.mark.parametrize("name", sorted({*filter(str.islower, adaprox.lazy.__all__)} - {"migrate"}))
def test_a_lazy_checkpoint_resumes_bit_for_bit(name, row, tmp_path):
    entry = REGISTRY.get(name, Entry(None, {"learning_rate": 0.1}))
    arguments = {key: value for key, value in entry.arguments.items() if key != "constraint"}
    optimizer = getattr(adaprox.lazy, name)(**arguments)
    update = jax.jit(strict_promotion()(functools.partial(optimizer.update, **entry.extra)))
    rng = np.random.default_rng(0)
    table, batches = np.float32(rng.normal(size=(5, *row))), rng.integers(5, size=(STEPS, 2))
    gradients = np.float32(rng.normal(size=(STEPS, 2, *row)))

    def advance(state, rounds):
        return functools.reduce(lambda s, t: update(s, batches[t], gradients[t]), rounds, state)

    halfway = advance(optimizer.init(table), range(2))
    whole = advance(halfway, range(2, STEPS))
    for round_trip in (through_orbax, through_flax):
        restored = round_trip(halfway, optimizer.init(np.zeros_like(table)), tmp_path)
        chex.assert_trees_all_equal(advance(restored, range(2, STEPS)), whole, strict=True)
