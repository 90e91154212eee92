"""Tag Reuters stories with an embedding bag: the table on the lazy path, and the head on Adam."""

import argparse
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.metrics import f1_score

import adaprox
from adaprox.data import DataConfig, Examples, load

WIDTH, BATCH, TOPICS = 16, 32, 10
HEAD_OPTIMIZER = optax.adam(0.01)


class Bags(NamedTuple):
    """Stories laid end to end, so that a batch is padded once, and not each story in it."""

    words: np.ndarray  # −1 is padding
    stories: np.ndarray  # for each word, the story that it is in
    topics: np.ndarray


def as_bags(examples: Examples, length: int = 0) -> Bags:
    stories, words = examples.features.nonzero()
    padding = 0, max(length - len(words), 0)
    return Bags(
        np.pad(words, padding, constant_values=-1), np.pad(stories, padding), examples.targets
    )


def batches(examples: Examples, epochs: int) -> list[Bags]:
    """Shuffled batches of one length, so that the step compiles once."""
    rng = np.random.default_rng(0)
    order = np.concatenate([rng.permutation(len(examples)) for _ in range(epochs)])
    parts = [examples.take(order[i : i + BATCH]) for i in range(0, len(order) - BATCH + 1, BATCH)]
    length = max(len(as_bags(part).words) for part in parts)
    return [as_bags(part, length) for part in parts]


class Head(nn.Module):
    """Everything but the table: it gets the rows of the words, already looked up."""

    @nn.compact
    def __call__(self, rows: jax.Array, bags: Bags) -> jax.Array:
        count = len(bags.topics)
        sums = jax.ops.segment_sum(rows, bags.stories, count)
        lengths = jax.ops.segment_sum(jnp.where(bags.words >= 0, 1.0, 0.0), bags.stories, count)
        pooled = sums / jnp.sqrt(jnp.maximum(lengths, 1))[:, None]
        return nn.Dense(TOPICS, param_dtype=rows.dtype)(nn.tanh(pooled))


def loss(rows: jax.Array, head: Any, bags: Bags) -> jax.Array:
    logits: Any = Head().apply(head, rows, bags)
    return optax.sigmoid_binary_cross_entropy(logits, bags.topics).sum(-1).mean()


def look_up(table: jax.Array, words: Any) -> jax.Array:
    return jnp.where(words[:, None] >= 0, table[words], 0)


class Weights(NamedTuple):
    table: Any
    head: Any

    def micro_f1(self, examples: Examples) -> float:
        bags = as_bags(examples)
        logits: Any = Head().apply(self.head, look_up(self.table, bags.words), bags)
        return f1_score(bags.topics, logits > 0, average="micro")


@dataclass(frozen=True)
class Trainer:
    vocabulary: int
    batches: list[Bags]

    def start(self) -> Weights:
        table, bags = jnp.zeros((self.vocabulary, WIDTH)), self.batches[0]
        return Weights(table, Head().init(jax.random.key(0), look_up(table, bags.words), bags))

    def lazily(self, rate: float, strength: float) -> Weights:
        lazy = adaprox.lazy.ftrl_proximal(rate, penalty=adaprox.group_l2(strength), shared_axes=1)
        step = jax.jit(lazy.step_with(HEAD_OPTIMIZER, loss), donate_argnums=0)
        table, head = self.start()
        carry = lazy.init(table), head, HEAD_OPTIMIZER.init(head)
        for bags in self.batches:
            carry, _ = step(carry, bags.words, bags)
        state, head, _ = carry
        return Weights(lazy.materialize(state), head)

    def densely(self, rate: float, strength: float) -> Weights:
        """The same training in plain Optax, which visits the whole table in every step."""
        dense = adaprox.ftrl_proximal(rate, penalty=adaprox.group_l2(strength), shared_axes=1)
        optimizer = optax.partition(
            {"table": dense, "head": HEAD_OPTIMIZER}, Weights("table", "head")
        )

        def step(weights: Any, state: Any, bags: Bags) -> tuple[Any, Any]:
            grads = jax.grad(lambda w: loss(look_up(w.table, bags.words), w.head, bags))(weights)
            updates, state = optimizer.update(grads, state, weights)
            return optax.apply_updates(weights, updates), state

        compiled = jax.jit(step, donate_argnums=(0, 1))
        weights = self.start()
        state = optimizer.init(weights)
        for bags in self.batches:
            weights, state = compiled(weights, state, bags)
        return weights


def describe(weights: Weights, examples: Examples) -> str:
    kept = jnp.any(weights.table != 0, axis=1).sum()
    return (
        f"micro-F1 {weights.micro_f1(examples):.2%}, {kept:,} of {len(weights.table):,} rows kept"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--examples", type=int, default=8_000, help="at most 8,000")
    parser.add_argument("--hash-bits", type=int, help="hash the words into a smaller table")
    parser.add_argument("--rates", type=float, nargs="+", default=[0.3, 1.0, 3.0])
    parser.add_argument("--strengths", type=float, nargs="+", default=[1e-5, 1e-4])
    options = parser.parse_args(arguments)

    source = {"name": "reuters", "topics": TOPICS, "hash_bits": options.hash_bits}
    data = load(DataConfig.model_validate(source))
    assert data.test is not None
    fitting, validation = data.train.take(slice(8_000)), data.train.take(slice(8_000, None))
    train = Trainer(
        data.encoder.width, batches(fitting.take(slice(options.examples)), options.epochs)
    )

    def score(setting: tuple[float, float]) -> float:
        weights = train.lazily(*setting)
        print(
            "rate {:g}, strength {:g}: validation".format(*setting), describe(weights, validation)
        )
        return weights.micro_f1(validation)

    chosen = max(itertools.product(options.rates, options.strengths), key=score)
    lazy, dense = train.lazily(*chosen), train.densely(*chosen)
    print("chosen: rate {:g}, strength {:g}".format(*chosen))
    print("lazy: test", describe(lazy, data.test))
    print("dense: test", describe(dense, data.test))
    gap = optax.tree.norm(optax.tree.sub(lazy, dense), jnp.inf)
    print(f"weights reach {optax.tree.norm(dense, jnp.inf):.1f}, and differ by at most {gap:.1e}")


if __name__ == "__main__":
    main()
