"""What `compress` compiles, what it holds, and how it goes on after a stop."""

import functools
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from adaprox.compression.one_shot.plan import Plan
from adaprox.solvers.full_metric import matrix_steps

compress = functools.partial(adaprox.compress, progress=False)
RNG = np.random.default_rng
Q4_0, HALF = adaprox.quantized(format="q4_0"), adaprox.n_of_m(2, 4)


def drawn(*shape, seed=0):
    return RNG(seed).normal(size=shape).astype("f") / 4


def layer(x, w):
    return x + jnp.tanh(x @ w)


def looped(ws, x):
    return jnp.sin(functools.reduce(layer, ws, x)).mean()


def scanned(w, x):
    return jnp.sin(jax.lax.scan(lambda x, w: (layer(x, w.T), None), x, w)[0]).mean()


@pytest.fixture
def programs(caplog):
    def compiled_by(*arguments):
        jax.clear_caches()
        caplog.clear()
        with jax.log_compiles():
            compress(*arguments, HALF, quick=True, mend=True)
        return caplog.text.count("Finished XLA compilation")

    return compiled_by


@pytest.mark.integration
@pytest.mark.parametrize(("loss", "form"), [(looped, list), (scanned, np.array)])
def test_thirty_layers_compile_no_more_programs_than_three(loss, form, programs):
    few, many = (programs(loss, form(drawn(n, 8, 8)), [drawn(16, 8)]) for n in (3, 30))
    assert 0 < many <= few


def test_forty_lengths_compile_at_most_twice_the_programs_of_one(programs):
    weights, batches = list(drawn(2, 8, 8)), [drawn(2, n, 8, seed=n) for n in range(4, 44)]
    assert 0 < programs(looped, weights, batches) <= 2 * programs(looped, weights, batches[-1:])


LOSSES = {
    "centred": lambda ws, x: looped(ws, x - x.mean(0)),
    "of unit rows": lambda ws, x: jnp.sin(
        (y := x @ ws[0]) / jnp.sqrt((y * y).sum(1))[:, None]
    ).sum(),
    "cut to the length": lambda ws, x: jnp.sin(x[:, : len(x) - 22] @ ws[0][: len(x) - 22]).sum(),
}


@pytest.mark.parametrize("name", LOSSES)
def test_padding_changes_nothing(name, monkeypatch):
    given = LOSSES[name], list(drawn(2, 8, 8)), [drawn(n, 8, seed=n) for n in (30, 24, 27)]
    found = compress(*given, HALF, quick=True, mend=True)
    monkeypatch.setattr("adaprox.compression.one_shot.batch_groups.FEW_SHAPES", 3)
    assert_allclose(found, compress(*given, HALF, quick=True, mend=True), atol=1e-4)


WEIGHTS, BATCHES = list(drawn(4, 32, 32)), list(drawn(2, 128, 32, seed=1))


def assert_same(found, wanted):
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert_array_equal(x, y, strict=True)


@pytest.fixture
def steps(monkeypatch):
    """The names of the matrices that take a step."""
    names, step = [], Plan.step

    def noted(plan, matrix, *others):
        names.append(matrix.name)
        return step(plan, matrix, *others)

    monkeypatch.setattr(Plan, "step", noted)
    return names


def sized(folder):
    budget = adaprox.size_budget(3000, formats=["q4_0", "q8_0"], overhead=0)
    return compress(looped, WEIGHTS, BATCHES, budget, encode=True, resume=folder)


KILLED = """
import os, signal, sys
from tests.compression.test_large_models import Plan, sized
step = Plan.step
Plan.step = lambda plan, x, *others: (
    os.kill(os.getpid(), signal.SIGKILL) if x.name == "2" else step(plan, x, *others)
)
sized(sys.argv[1])
"""


def test_a_killed_run_goes_on_to_the_same_bits(tmp_path, steps):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path]).returncode == -signal.SIGKILL
    resumed = sized(tmp_path)
    assert steps == ["2", "3"]
    assert_same(resumed, sized(None))


def test_a_stopped_run_keeps_the_units_that_it_chose(tmp_path, monkeypatch):
    def loss(ws, x):
        return jnp.sin(functools.reduce(lambda x, w: jax.nn.relu(x @ w), ws, x)).mean()

    weights = [x.astype(jnp.bfloat16) for x in drawn(4, 8, 8)]
    sets = adaprox.top_units(0.5, adaprox.layout(loss, weights, drawn(64, 8)))
    run = functools.partial(compress, loss, weights, [drawn(64, 8)], sets, quick=True)
    wanted, step = run(), Plan.step
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Plan, "step", lambda *x: sys.exit() if x[1].name == "2" else step(*x))
        run(resume=tmp_path)
    assert_same(run(resume=tmp_path), wanted)


def test_the_work_of_another_model_or_setting_is_not_taken_up(tmp_path, steps):
    w, x = WEIGHTS[:1], BATCHES[0]
    first = {"loss": looped, "params": w, "batches": [x], "constraint": HALF, "quick": True}
    changes = [
        {},
        {"params": [np.nextafter(w[0], 1)]},
        {"batches": [x[::-1]]},
        {"loss": lambda ws, x: looped(ws, x * 1.000001)},
        {"loss": lambda ws, x: jax.lax.stop_gradient(looped(ws, x))},
        {"loss": lambda ws, x: looped(ws, x[0]), "batches": [tuple(BATCHES)]},
        {"loss": lambda ws, x: looped(ws, x[1]), "batches": [tuple(BATCHES)]},
        {"constraint": adaprox.n_of_m(1, 4)},
        {"constraint": adaprox.n_of_m(4, 8)},
        {"mend": True},
    ]
    for change in changes * 2:
        compress(**first | change, resume=tmp_path)
    assert len(steps) == len(changes)


def test_mapped_weights_and_finished_kernels_are_not_held_as_floats(tmp_path, monkeypatch):
    def counting(*arguments, step=Plan.step):
        held.append(sum(x.shape == (32, 32) and x.dtype == "f2" for x in jax.live_arrays()))
        return step(*arguments)

    np.save(tmp_path / "weights.npy", np.float16(WEIGHTS))
    mapped, held = list(np.load(tmp_path / "weights.npy", mmap_mode="r")), []
    monkeypatch.setattr(Plan, "step", counting)
    options = {"quick": True, "mend": True, "encode": True}
    found = compress(looped, mapped, BATCHES, Q4_0, **options)
    assert held == [0] * 4
    assert_same(found, compress(looped, list(map(jnp.array, mapped)), BATCHES, Q4_0, **options))
    assert held[-1] >= 4


def test_a_leaf_that_is_encoded_already_stays_so():
    first = adaprox.encode(adaprox.prox(WEIGHTS[0], 1.0, constraint=Q4_0), Q4_0)

    def loss(ws, x):
        return looped(ws[1:], x + adaprox.decode(ws[0]).mean())

    found = compress(loss, [first, WEIGHTS[1]], BATCHES, HALF, quick=True)
    assert found[0].codes is first.codes and np.mean(found[1] == 0) == 0.5


def test_a_wide_kernel_is_solved_some_columns_at_a_time(monkeypatch):
    given = (lambda w, x: jnp.sin(x @ w).mean()), drawn(32, 101), BATCHES, Q4_0
    wanted = compress(*given, quick=True)
    monkeypatch.setattr(matrix_steps, "WEIGHTS_AT_ONCE", 32 * 40)
    jax.clear_caches()
    assert np.mean(compress(*given, quick=True) == wanted) > 0.99


@pytest.mark.quick
@pytest.mark.parametrize(
    ("batches", "cause"),
    [([drawn(64, 32)] * 200, "fewer tokens"), ([drawn(4000, 32)], "smaller batches")],
)
def test_a_run_that_cannot_fit_says_so_at_once(batches, cause, monkeypatch, capsys):
    monkeypatch.setattr("adaprox.compression.one_shot.room.device_memory", lambda: 10**6)
    with pytest.raises(ValueError, match=f"needs at least .* {cause}"):
        adaprox.compress(looped, WEIGHTS, batches, Q4_0)
    assert not capsys.readouterr().err
