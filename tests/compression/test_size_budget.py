import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import adaprox
from adaprox.solvers.knapsack import cheapest

compress = functools.partial(adaprox.compress, progress=False, encode=True, quick=True)
RNG = np.random.default_rng(0)
FORMATS = ["q4_0", "q8_0"]
PARAMS = {name: RNG.normal(size=(64, 64)).astype("f") / 8 for name in ("a", "b", "table")}
PARAMS |= {"odd": RNG.normal(size=(3, 64)).astype("f"), "bias": np.zeros(64, "f")}
BATCH = {"x": RNG.normal(size=(256, 64)).astype("f"), "ids": RNG.integers(64, size=256)}
FLOATS, Q4, Q8 = 4 * 4 * 64, 128 * 18, 128 * 34  # bytes


def outputs(params, batch, heavy):
    x = batch["x"]
    parts = {name: x @ params[name] for name in "ab"}
    parts["table"] = 8 * jnp.take(params["table"], batch["ids"], axis=0)
    rest = x[:, :3] @ params["odd"] + params["bias"]
    return sum(y * (1 if name == heavy else 0.2) for name, y in parts.items()) + rest


def loss(params, batch, heavy="a"):
    return jnp.sin(outputs(params, batch, heavy)).mean()


def formats_of(encoded):
    return {k: x.format.name for k, x in encoded.items() if isinstance(x, adaprox.QuantizedArray)}


@pytest.mark.quick
@pytest.mark.parametrize("largest", [50, 10**8])
@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_the_knapsack_is_as_good_as_an_integer_program(largest, share):
    sizes = np.sort(RNG.integers(largest, size=(20, 4)))
    costs = np.sort(RNG.lognormal(size=sizes.shape))[:, ::-1]
    room = int(sizes[:, 0].sum() + share * (sizes[:, -1] - sizes[:, 0]).sum())
    picks = np.arange(20), cheapest(list(costs), list(sizes), room)
    rules = [(np.eye(20).repeat(4, 1), 1, 1), (sizes.ravel() / largest, 0, room / largest + 1e-9)]
    best = optimize.milp(costs.ravel(), integrality=1, bounds=(0, 1), constraints=rules).fun
    assert sizes[picks].sum() <= room and costs[picks].sum() == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("heavy", ["b", "table"])
def test_the_bits_go_to_the_leaf_that_the_loss_depends_on(heavy, capsys):
    budget = adaprox.size_budget(FLOATS + 2 * Q4 + Q8, formats=FORMATS, overhead=0)
    found = compress(functools.partial(loss, heavy=heavy), PARAMS, [BATCH], budget, report=True)
    assert formats_of(found) == dict.fromkeys(["a", "b", "table"], "q4_0") | {heavy: "q8_0"}
    assert found["odd"] is PARAMS["odd"]
    assert re.search(rf"(?m)^{heavy} .* q8_0$", capsys.readouterr().out)


def test_the_least_size_is_named_and_a_packed_file_keeps_to_it(tmp_path):
    with pytest.raises(ValueError, match="the least size is") as refusal:
        compress(loss, PARAMS, [BATCH], adaprox.size_budget(1000, formats=FORMATS))
    least = int(str(refusal.value).split()[-1].replace(",", ""))
    with pytest.raises(ValueError, match="the least size is"):
        compress(loss, PARAMS, [BATCH], adaprox.size_budget(least - 1, formats=FORMATS))
    found = compress(loss, PARAMS, [BATCH], adaprox.size_budget(least, formats=FORMATS))
    np.savez(tmp_path / "model.npz", **adaprox.pack(found))
    assert FLOATS + 3 * Q4 < (tmp_path / "model.npz").stat().st_size <= least


def test_with_room_a_leaf_stays_in_floats_and_with_no_gradient_it_still_chooses():
    size = FLOATS + 2 * Q8 + 4 * 64 * 64
    budget = adaprox.size_budget(size, formats=FORMATS, overhead=0)
    found = compress(lambda *x: jax.lax.stop_gradient(loss(*x)), PARAMS, [BATCH], budget)
    assert list(formats_of(found).values()) == ["q8_0", "q8_0"]


BUDGET = adaprox.size_budget(1e6)
MISUSES = {
    "number of bytes, got '90MB'": lambda: adaprox.size_budget("90MB"),
    "number of bytes, got nan": lambda: adaprox.size_budget(np.nan),
    "a list of": lambda: adaprox.size_budget(1e6, formats="q4_0"),
    "no format 'q9'": lambda: adaprox.size_budget(1e6, formats=["q9"]),
    "encode=True": lambda: compress(loss, PARAMS, [BATCH], BUDGET, encode=False),
    "no other set": lambda: compress(loss, PARAMS, [BATCH], (BUDGET, adaprox.top_k(0.5))),
    "only adaprox.compress": lambda: adaprox.prox(PARAMS, 1.0, constraint=BUDGET),
}


@pytest.mark.quick
@pytest.mark.parametrize("message", MISUSES)
def test_misuse_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISUSES[message]()
